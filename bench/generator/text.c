/* Reading and writing messages, without printf's cost. */
#include "load.h"

#define MOST_COUNTERS 8 /* in one pattern, so that a datagram's size has a bound */

/* A line includes its CRLF. False at the end of the headers. */
bool next_line(Text *rest, Text *line) {
    const char *end = memchr(rest->start, '\n', rest->length);
    if (!end) return false;
    *line = (Text){rest->start, end + 1 - rest->start};
    *rest = (Text){end + 1, rest->length - line->length};
    return line->length > 2;
}

char *put_number(char *out, unsigned long number) {
    if (number >= 10) out = put_number(out, number / 10);
    *out++ = '0' + number % 10;
    return out;
}

char *put_address(char *out, uint32_t address, int port) {
    for (int shift = 24; shift >= 0; shift -= 8) {
        out = put_number(out, address >> shift & 255);
        *out++ = shift ? '.' : ':';
    }
    return put_number(out, port);
}

char *put_counted(char *out, const char *pattern, long number) {
    const char *mark;
    for (int i = 0; i < MOST_COUNTERS && (mark = strchr(pattern, '#')); i++) {
        out = put_number(mempcpy(out, pattern, mark - pattern), number);
        pattern = mark + 1;
    }
    return put(out, pattern);
}

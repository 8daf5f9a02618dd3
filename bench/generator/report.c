/* The result, as JSON on standard output. */
#include "load.h"
#include <stddef.h>

static int ascending(const void *one, const void *other) {
    int64_t a = *(const int64_t *)one, b = *(const int64_t *)other;
    return (a > b) - (a < b);
}

static void print_delays(const Stream *stream) {
    long count = stream->answered;
    int64_t *delays = allocate(count, sizeof *delays);
    for (long i = 0; i < count; i++) {
        const Call *call = &stream->calls[stream->answer_order[i]];
        delays[i] = call->answered - call->invited;
    }
    qsort(delays, count, sizeof *delays, ascending);
    printf("\"median_delay_ms\": %.3f, \"p99_delay_ms\": %.3f, ",
           delays[count / 2] / 1e3, delays[count * 99 / 100] / 1e3);
    free(delays);
}

static void print_timeline(const Stream *stream, const char *name, size_t field) {
    printf(", \"%s\": [", name);
    for (long i = 0; i <= run.end / SLOT; i++)
        printf("%s%ld", i ? "," : "", *(const long *)((const char *)&stream->slots[i] + field));
    printf("]");
}

static void print_stream(const Stream *stream) {
    printf("\"%s\": {\"planned\": %ld, \"late\": %ld, \"answered\": %ld, \"requests\": %ld, "
           "\"responses\": %ld, \"drops\": %ld, \"held_back\": %ld, ",
           stream->name, stream->planned, stream->late, stream->answered, stream->requests,
           stream->responses, drops(stream->socket), stream->held_back);
    print_delays(stream);
    printf("\"refusals\": {");
    for (int code = 300, printed = 0; code < 700; code++)
        if (stream->refusals[code])
            printf("%s\"%d\": %ld", printed++ ? ", " : "", code, stream->refusals[code]);
    printf("}");
    print_timeline(stream, "offered", offsetof(Slot, offered));
    print_timeline(stream, "timely", offsetof(Slot, timely));
    print_timeline(stream, "refused", offsetof(Slot, refused));
    print_timeline(stream, "completed", offsetof(Slot, completed));
    printf("}");
}

void print_report(const Socket *callee) {
    printf("{\"callee_drops\": %ld, \"streams\": {", drops(callee));
    for (int i = 0; i < run.stream_count; i++) {
        printf("%s\n", i ? "," : "");
        print_stream(&run.streams[i]);
    }
    printf("}}\n");
}

/* The command line. */
#include "load.h"
#include <arpa/inet.h>
#include <unistd.h>

#define MOST_SECONDS 3600
#define MOST_CALLS 50e6

static const char USAGE[] =
    "generator proxy=ADDRESS:PORT callee=PORT [linger=SECONDS] STREAM...\n"
    "STREAM: stream=NAME rate=N seconds=N [start=SECONDS] [hold=SECONDS] [source=ADDRESS]\n"
    "        [sources=N] [user=TEXT] [headers=LINES] [forged_route=LINE] [retransmits=1]\n"
    "        [window=CALLS] [obeys=loss|rate] [uri=URI]...\n"
    "A # in user, uri or headers stands for the call's number.\n"
    "Addresses are in 127.0.0.0/8.";

void fail(const char *problem, const char *detail) {
    fprintf(stderr, "generator: %s: %s\n", problem, detail);
    exit(2);
}

void *allocate(size_t count, size_t size) {
    void *memory = calloc(count + 1, size);
    if (!memory) fail("out of memory", "offer fewer calls");
    return memory;
}

static double number(const char *text, double least, double most) {
    char *end;
    double value = strtod(text, &end);
    if (end == text || *end || !(value >= least && value <= most)) fail("bad number", text);
    return value;
}

static int64_t duration(const char *text) { return number(text, 0, MOST_SECONDS) * SECOND; }

static uint32_t loopback(const char *text) {
    struct in_addr address;
    if (!inet_aton(text, &address) || ntohl(address.s_addr) >> 24 != 127)
        fail("not a loopback address", text);
    return ntohl(address.s_addr);
}

static const char *algorithm(const char *text) {
    if (*text && strcmp(text, "loss") && strcmp(text, "rate")) fail("unknown algorithm", text);
    return text;
}

static void read_proxy(char *value) {
    char *port = strchr(value, ':');
    if (!port) fail("the proxy has no port", value);
    *port++ = 0;
    run.proxy.sin_family = AF_INET;
    run.proxy.sin_addr.s_addr = htonl(loopback(value));
    run.proxy.sin_port = htons(number(port, 1, 65535));
}

static Stream *add_stream(const char *name) {
    if (run.stream_count == MOST_STREAMS) fail("too many streams", name);
    Stream *stream = &run.streams[run.stream_count++];
    *stream = (Stream){.name = name, .user = "callee", .headers = "", .forged_route = "",
                       .first_source = INADDR_LOOPBACK, .sources = 1,
                       .throttle.algorithm = ""};
    return stream;
}

static void add_uri(Stream *stream, const char *uri) {
    if (stream->uri_count == MOST_URIS) fail("too many URIs", uri);
    stream->uris[stream->uri_count++] = uri;
}

static void read_stream_option(Stream *stream, const char *key, const char *value) {
    if (!strcmp(key, "rate")) stream->rate = number(value, 0.1, 1e6);
    else if (!strcmp(key, "seconds")) stream->duration = duration(value);
    else if (!strcmp(key, "start")) stream->start = duration(value);
    else if (!strcmp(key, "hold")) stream->hold = duration(value);
    else if (!strcmp(key, "source")) stream->first_source = loopback(value);
    else if (!strcmp(key, "sources")) stream->sources = number(value, 1, 1 << 20);
    else if (!strcmp(key, "user")) stream->user = value;
    else if (!strcmp(key, "uri")) add_uri(stream, value);
    else if (!strcmp(key, "headers")) stream->headers = value;
    else if (!strcmp(key, "forged_route")) stream->forged_route = value;
    else if (!strcmp(key, "retransmits")) stream->retransmits = number(value, 0, 1);
    else if (!strcmp(key, "window")) stream->window = number(value, 0, 1e4);
    else if (!strcmp(key, "obeys")) stream->throttle.algorithm = algorithm(value);
    else fail("unknown option", key);
}

static void plan(Stream *stream) {
    double calls = stream->rate * stream->duration / SECOND;
    if (calls < 1 || calls > MOST_CALLS) fail("no calls, or too many", stream->name);
    if ((stream->first_source + stream->sources) >> 24 != 127)
        fail("the sources run past loopback", stream->name);
    stream->planned = calls + 0.5;
    if (stream->start + stream->duration > run.end) run.end = stream->start + stream->duration;
}

void read_options(int count, char **words) {
    Stream *stream = NULL;
    int64_t linger = SECOND;
    for (int i = 1; i < count; i++) {
        char *key = words[i], *value = strchr(key, '=');
        if (!value) fail("usage", USAGE);
        *value++ = 0;
        if (strlen(value) > LONGEST_OPTION) fail("too long", key);
        if (!strcmp(key, "proxy")) read_proxy(value);
        else if (!strcmp(key, "callee")) run.callee_port = number(value, 1, 65535);
        else if (!strcmp(key, "linger")) linger = duration(value);
        else if (!strcmp(key, "stream")) stream = add_stream(value);
        else if (stream) read_stream_option(stream, key, value);
        else fail("usage", USAGE);
    }
    if (!stream || !run.proxy.sin_port || !run.callee_port) fail("usage", USAGE);
    for (int i = 0; i < run.stream_count; i++) plan(&run.streams[i]);
    run.end += linger;
    run.id = getpid();
}

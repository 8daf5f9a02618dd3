/* A SIP load generator that is also the callee. It speaks UDP, on loopback only. */
#define _GNU_SOURCE
#include <netinet/in.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define SECOND 1000000LL /* every time is in microseconds since the start */
#define SLOT (SECOND / 10)
#define BATCH 64
#define LARGEST_DATAGRAM 4096
#define LONGEST_OPTION 768
#define MOST_STREAMS 16
#define MOST_URIS 16
#define MOST_SENDS 7 /* of one request, the first included */

#define SDP_TAIL                                                                                   \
    "Content-Type: application/sdp\r\nContent-Length: 122\r\n\r\n"                                 \
    "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n"                    \
    "m=audio 49170 RTP/AVP 0\r\na=rtpmap:0 PCMU/8000\r\na=ptime:20\r\n"
#define EMPTY_TAIL "Content-Length: 0\r\n\r\n"

typedef struct {
    const char *start;
    size_t length;
} Text;

typedef struct {
    int descriptor, port, waiting;
    long unsent;
    struct mmsghdr headers[BATCH];
    struct iovec vectors[BATCH];
    _Alignas(struct cmsghdr) char sources[BATCH][CMSG_SPACE(sizeof(struct in_pktinfo))];
    char datagrams[BATCH][2 * LARGEST_DATAGRAM]; /* room for what is copied from a received one */
} Socket;

typedef enum { CALLING, PROCEEDING, ANSWERED, COMPLETED, FAILED } State;

typedef struct {
    int64_t invited, answered;
    char *route; /* the dialog's Route line, from its answer to its end */
    State state;
} Call;

/* All but `completed` are filed under the time at which the call began. */
typedef struct {
    long offered, timely, refused, completed;
} Slot;

/* What the proxy has asked of a stream that obeys it. */
typedef struct {
    const char *algorithm; /* "loss" or "rate"; empty if the stream offers none */
    double value, sequence, excess;
    int64_t until, drained;
} Throttle;

/* One class of traffic. */
typedef struct {
    const char *name, *user, *headers, *forged_route;
    const char *uris[MOST_URIS]; /* if there are any, the calls take them in turn and not `user` */
    int uri_count;
    double rate;
    int64_t start, duration, hold;
    uint32_t first_source, sources;
    bool retransmits;
    long window; /* if not 0, the most calls that are being set up or hung up at once */
    Throttle throttle;

    Socket *socket;
    Call *calls;
    long *answer_order;
    long invite_cursors[MOST_SENDS], bye_cursors[MOST_SENDS];
    long planned, offered, late, answered, ended, held_back, requests, responses, refusals[700];
    Slot *slots;
} Stream;

typedef struct {
    struct sockaddr_in proxy;
    int callee_port, stream_count;
    unsigned id; /* keeps Call-IDs apart between runs against one server */
    int64_t now, end;
    Stream streams[MOST_STREAMS];
} Run;

extern Run run;

/* options.c */
_Noreturn void fail(const char *problem, const char *detail);
void *allocate(size_t count, size_t size);
void read_options(int count, char **words);

/* udp.c */
Socket *open_socket(int port);
char *begin_datagram(Socket *socket);
void end_datagram(Socket *socket, const char *end, uint32_t source);
void flush(Socket *socket);
int receive(Socket *socket, Text received[BATCH]);
long drops(const Socket *socket);

/* text.c */
bool next_line(Text *rest, Text *line);
char *put_number(char *out, unsigned long number);
char *put_address(char *out, uint32_t address, int port);
char *put_counted(char *out, const char *pattern, long number);

static inline bool starts(Text text, const char *prefix) {
    return text.length >= strlen(prefix) && !memcmp(text.start, prefix, strlen(prefix));
}
static inline char *put(char *out, const char *text) { return mempcpy(out, text, strlen(text)); }
static inline char *put_text(char *out, Text text) { return mempcpy(out, text.start, text.length); }

/* caller.c */
void open_stream(Stream *stream);
int64_t send_due(Stream *stream);
void take_response(Stream *stream, Text response);

/* throttle.c */
void take_feedback(Throttle *throttle, Text via);
void count_request(Throttle *throttle);
bool holds_back(Throttle *throttle);

/* callee.c */
void answer(Socket *socket, Text request);

/* report.c */
void print_report(const Socket *callee);

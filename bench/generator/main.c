/* The event loop. It ends when every call has, or when its time is up. */
#include "load.h"
#include <poll.h>
#include <time.h>

Run run;

static int64_t clock_now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * SECOND + time.tv_nsec / 1000;
}

int main(int count, char **words) {
    read_options(count, words);
    int streams = run.stream_count;
    Socket *callee = open_socket(run.callee_port);
    struct pollfd watched[MOST_STREAMS + 1];
    for (int i = 0; i < streams; i++) {
        open_stream(&run.streams[i]);
        watched[i] = (struct pollfd){.fd = run.streams[i].socket->descriptor, .events = POLLIN};
    }
    watched[streams] = (struct pollfd){.fd = callee->descriptor, .events = POLLIN};

    Text received[BATCH];
    int64_t started = clock_now(), next = 0;
    for (bool calls_left = true; calls_left;) {
        int64_t wait = next - (clock_now() - started);
        if (wait < 0) wait = 0;
        ppoll(watched, streams + 1, &(struct timespec){wait / SECOND, wait % SECOND * 1000}, NULL);
        if ((run.now = clock_now() - started) >= run.end) break;
        next = run.end;
        calls_left = false;
        for (int more = watched[streams].revents; more;) {
            int requests = receive(callee, received);
            for (int i = 0; i < requests; i++) answer(callee, received[i]);
            flush(callee);
            more = requests == BATCH;
        }
        for (int i = 0; i < streams; i++) {
            Stream *stream = &run.streams[i];
            for (int more = watched[i].revents; more;) {
                int responses = receive(stream->socket, received);
                for (int j = 0; j < responses; j++) take_response(stream, received[j]);
                more = responses == BATCH;
            }
            int64_t due = send_due(stream);
            if (due < next) next = due;
            calls_left |= stream->ended < stream->planned;
        }
    }
    print_report(callee);
    return 0;
}

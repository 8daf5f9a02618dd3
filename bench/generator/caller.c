/* Whole calls: INVITE, then ACK and BYE along the recorded route, or the ACK of a failure. */
#include "load.h"

#define LATE (SECOND / 20)
#define NEVER INT64_MAX

/* RFC 3261 timers A and E, as milliseconds after the first send. */
static const int64_t INVITE_SENDS[MOST_SENDS] = {0, 500, 1500, 3500, 7500, 15500, 31500};
static const int64_t BYE_SENDS[MOST_SENDS] = {0, 500, 1500, 3500, 7500, 11500, 15500};

void open_stream(Stream *stream) {
    stream->socket = open_socket(0);
    stream->calls = allocate(stream->planned, sizeof(Call));
    stream->answer_order = allocate(stream->planned, sizeof(long));
    stream->slots = allocate(run.end / SLOT + 1, sizeof(Slot));
    /* Page faults now, rather than in the middle of a storm. */
    explicit_bzero(stream->calls, stream->planned * sizeof(Call));
}

static uint32_t source_of(const Stream *stream, long number) {
    return stream->first_source + number % stream->sources;
}

static char *put_call_name(char *out, const Stream *stream, long number) {
    out = put(put_number(out, number), "-");
    return put_number(put(put_number(out, stream - run.streams), "-"), run.id);
}

static char *put_callee(char *out, const char *user, long number) {
    out = put(put_counted(put(out, "sip:"), user, number), "@");
    return put_address(out, INADDR_LOOPBACK, run.callee_port);
}

static char *put_dialled(char *out, const Stream *stream, long number) {
    if (!stream->uri_count) return put_callee(out, stream->user, number);
    return put_counted(out, stream->uris[number % stream->uri_count], number);
}

/* Up to the To line. `branch` tells a call's transactions apart. */
static char *begin_request(Stream *stream, long number, const char *method, bool in_dialog,
                           const char *branch, const char *cseq, const char *route) {
    char *out = put(put(begin_datagram(stream->socket), method), " ");
    out = in_dialog ? put_callee(out, "callee", number) : put_dialled(out, stream, number);
    out = put(out, " SIP/2.0\r\nVia: SIP/2.0/UDP ");
    out = put_address(out, source_of(stream, number), stream->socket->port);
    out = put_call_name(put(put(out, ";branch=z9hG4bK"), branch), stream, number);
    if (*stream->throttle.algorithm) /* only one: Kamailio 5.6 cannot parse a list */
        out = put(put(put(out, ";oc;oc-algo=\""), stream->throttle.algorithm), "\"");
    out = put(put(out, "\r\nMax-Forwards: 70\r\n"), route);
    out = put_number(put(out, "From: <sip:caller@example.com>;tag=f"), number);
    out = put_call_name(put(out, "\r\nCall-ID: "), stream, number);
    return put(put(put(put(out, "@example.com\r\nCSeq: "), cseq), method), "\r\n");
}

static void end_request(Stream *stream, long number, char *end) {
    stream->requests++;
    count_request(&stream->throttle);
    end_datagram(stream->socket, end, source_of(stream, number));
}

static void send_invite(Stream *stream, long number) {
    char *out = begin_request(stream, number, "INVITE", false, "i", "1 ", stream->forged_route);
    out = put_dialled(put(out, "To: <"), stream, number);
    out = put(out, *stream->forged_route ? ">;tag=forged\r\n" : ">\r\n");
    out = put(out, "Contact: <sip:caller@");
    out = put(put_address(out, source_of(stream, number), stream->socket->port), ">\r\n");
    end_request(stream, number, put(put_counted(out, stream->headers, number), SDP_TAIL));
}

static void send_in_dialog(Stream *stream, long number, const char *method, const char *cseq,
                           const char *route) {
    char *out = begin_request(stream, number, method, true, method, cseq, route);
    out = put_dialled(put(out, "To: <"), stream, number);
    end_request(stream, number, put(out, ">;tag=callee\r\n" EMPTY_TAIL));
}

static void acknowledge_failure(Stream *stream, long number, Text to) {
    char *out = begin_request(stream, number, "ACK", false, "i", "1 ", stream->forged_route);
    end_request(stream, number, put(put_text(out, to), EMPTY_TAIL));
}

/* Each call falls anywhere in its own interval, so that two generators never run in step. */
static int64_t planned_time(const Stream *stream, long number) {
    uint64_t hash = (number + ((uint64_t)run.id << 32)) * 0x9E3779B97F4A7C15;
    hash = (hash ^ hash >> 31) * 0xBF58476D1CE4E5B9;
    return stream->start + (number + (hash >> 40) / (double)(1 << 24)) * SECOND / stream->rate;
}

/* This and the next two send at most a batch, and return when they have more to send. */
static int64_t begin_calls(Stream *stream) {
    if (run.now > stream->start + stream->duration + LATE) return NEVER;
    for (int turn = 0; stream->offered < stream->planned; turn++) {
        long held = stream->hold ? stream->answered - stream->bye_cursors[0] : 0;
        if (stream->window && stream->offered - stream->ended - held >= stream->window) break;
        int64_t due = planned_time(stream, stream->offered);
        if (due > run.now || turn == BATCH) return due;
        stream->late += run.now - due > LATE;
        stream->slots[run.now / SLOT].offered++;
        stream->calls[stream->offered].invited = run.now;
        if (holds_back(&stream->throttle)) {
            stream->calls[stream->offered++].state = FAILED;
            stream->held_back++;
            stream->ended++;
        } else {
            send_invite(stream, stream->offered++);
        }
    }
    return NEVER;
}

/* Calls are in the order of time, so a cursor for each retransmission does for their timers. */
static int64_t repeat_invites(Stream *stream, int send) {
    long *cursor = &stream->invite_cursors[send];
    for (int sent = 0; *cursor < stream->offered; ++*cursor) {
        const Call *call = &stream->calls[*cursor];
        if (call->state != CALLING) continue;
        int64_t due = call->invited + INVITE_SENDS[send] * 1000;
        if (due > run.now || sent++ == BATCH) return due;
        send_invite(stream, *cursor);
    }
    return NEVER;
}

static int64_t hang_up(Stream *stream, int send) {
    long *cursor = &stream->bye_cursors[send];
    for (int sent = 0; *cursor < stream->answered; ++*cursor) {
        long number = stream->answer_order[*cursor];
        const Call *call = &stream->calls[number];
        if (call->state != ANSWERED) continue;
        int64_t due = call->answered + stream->hold + BYE_SENDS[send] * 1000;
        if (due > run.now || sent++ == BATCH) return due;
        send_in_dialog(stream, number, "BYE", "2 ", call->route);
    }
    return NEVER;
}

static int64_t earlier(int64_t one, int64_t other) { return one < other ? one : other; }

int64_t send_due(Stream *stream) {
    int64_t next = earlier(begin_calls(stream), hang_up(stream, 0));
    for (int send = 1; stream->retransmits && send < MOST_SENDS; send++)
        next = earlier(next, earlier(repeat_invites(stream, send), hang_up(stream, send)));
    flush(stream->socket);
    return next;
}

static void end_call(Stream *stream, Call *call, State state) {
    free(call->route);
    call->route = NULL;
    call->state = state;
    stream->ended++;
}

/* One proxy on one socket records one route. */
static void take_answer(Stream *stream, long number, Text record_route) {
    Call *call = &stream->calls[number];
    if (record_route.length > LONGEST_OPTION || !record_route.length) return;
    char *route = strndup(record_route.start + strlen("Record-"),
                          record_route.length - strlen("Record-"));
    send_in_dialog(stream, number, "ACK", "1 ", route);
    if (call->state >= ANSWERED) {
        free(route);
        return;
    }
    *call = (Call){call->invited, run.now, route, ANSWERED};
    stream->answer_order[stream->answered++] = number;
    stream->slots[call->invited / SLOT].timely += run.now - call->invited <= SECOND;
}

/* -1 if the call is an earlier run's, which happened to have this port. */
static long number_in(const Stream *stream, Text call_id) {
    long number = atol(call_id.start + strlen("Call-ID:"));
    char ours[80];
    *put_call_name(put(ours, "Call-ID: "), stream, number) = 0;
    return starts(call_id, ours) ? number : -1;
}

void take_response(Stream *stream, Text response) {
    if (!starts(response, "SIP/2.0 ")) return;
    long code = atol(response.start + strlen("SIP/2.0 ")), number = -1;
    Text to = {0}, record_route = {0};
    bool to_bye = false;
    for (Text line; next_line(&response, &line);) {
        if (starts(line, "To:")) to = line;
        else if (*stream->throttle.algorithm && starts(line, "Via:"))
            take_feedback(&stream->throttle, line);
        else if (starts(line, "Record-Route:")) record_route = line;
        else if (starts(line, "CSeq:")) to_bye = starts(line, "CSeq: 2");
        else if (starts(line, "Call-ID:")) number = number_in(stream, line);
    }
    if (number < 0 || number >= stream->offered || code < 100 || code > 699 || !to.length) return;
    stream->responses++;
    Call *call = &stream->calls[number];
    if (code < 200) {
        if (call->state == CALLING) call->state = PROCEEDING;
    } else if (to_bye) {
        if (call->state != ANSWERED) return;
        stream->slots[run.now / SLOT].completed += code < 300;
        end_call(stream, call, code < 300 ? COMPLETED : FAILED);
    } else if (code < 300) {
        take_answer(stream, number, record_route);
    } else {
        acknowledge_failure(stream, number, to);
        if (call->state >= ANSWERED) return;
        stream->refusals[code]++;
        stream->slots[call->invited / SLOT].refused++;
        end_call(stream, call, FAILED);
    }
}

/* Answers at once and keeps no state. It sends no 180, so if its 200 is lost the proxy repeats
 * the INVITE, on the same timer on which a phone would repeat the 200. */
#include "load.h"

void answer(Socket *socket, Text request) {
    bool invite = starts(request, "INVITE ");
    if (!invite && !starts(request, "BYE ") && !starts(request, "CANCEL ")) return;
    char *status = put(begin_datagram(socket), "SIP/2.0 "), *out = put(status, "200 OK\r\n");
    bool tagged = false, has_to = false, has_cseq = false;
    /* Callers write these two last, and a proxy adds its own lines above. */
    for (Text line; !(has_to && has_cseq) && next_line(&request, &line);) {
        has_cseq |= starts(line, "CSeq:");
        if (starts(line, "To:")) {
            tagged = memmem(line.start, line.length, ";tag=", 5);
            out = put_text(out, line);
            if (!tagged) out = put(out - 2, ";tag=callee\r\n");
            has_to = true;
        }
        if (starts(line, "Via:") || starts(line, "Record-Route:") || starts(line, "From:") ||
            starts(line, "Call-ID:") || starts(line, "CSeq:"))
            out = put_text(out, line);
    }
    if (invite && tagged) put(status, "481 No"); /* callers never re-INVITE: the tag is forged */
    if (invite && !tagged) {
        out = put_address(put(out, "Contact: <sip:callee@"), INADDR_LOOPBACK, run.callee_port);
        out = put(out, ">\r\n" SDP_TAIL);
    } else {
        out = put(out, EMPTY_TAIL);
    }
    end_datagram(socket, out, INADDR_LOOPBACK);
}

"""A KEMI script with do-not-disturb that only a PSAP's callback gets past."""

import KSR
import resource_priority as rp


def mod_init():
    """For app_python3, which calls the methods of an object."""
    router = Router()
    rp.attach(router)
    return router


def script_init():
    """For app_python3s, which calls the script's functions."""
    router = Router()
    for name in ("ksr_request_route", "outgoing", "voicemail"):
        globals()[name] = getattr(router, name)
    rp.attach(globals())
    return 1


class Router:
    def child_init(self, rank):
        return 0

    def ksr_request_route(self, msg=None):
        if not rp.screen():
            return 1
        KSR.force_rport()
        if KSR.maxfwd.process_maxfwd(70) < 0:
            return KSR.sl.sl_send_reply(483, "Too Many Hops")
        if KSR.is_CANCEL():
            return self.relay() if KSR.tm.t_check_trans() > 0 else 1
        if not KSR.is_ACK() and KSR.tmx.t_precheck_trans() > 0:
            return KSR.tm.t_check_trans()
        if KSR.tm.t_check_trans() == 0:
            return 1
        if KSR.siputils.has_totag() > 0:
            return (
                self.relay() if KSR.rr.loose_route() > 0 else KSR.sl.sl_send_reply(404, "Not Here")
            )

        KSR.hdr.remove("Route")
        KSR.rr.record_route()
        judgement = rp.judge()
        if judgement is None:
            return 1
        if judgement.routed:
            return self.relay()
        call_id = KSR.kx.get_callid()
        KSR.notice(f"cdr {call_id} {judgement.outcome} {judgement.value} {judgement.rank}\n")

        # A callback skips barring, forwarding and voicemail (RFC 7090 section 3.3).
        if not judgement.callback:
            if KSR.kx.get_ruser() == "do-not-disturb":
                return KSR.sl.sl_send_reply(480, "Do Not Disturb")
            if KSR.kx.get_ruser() == "forwarded":
                KSR.setuser("elsewhere")
        self.use_next_hop()
        return self.relay()

    def use_next_hop(self):
        KSR.pv.sets("$du", KSR.kx.get_def("NEXT_HOP").strip('"'))

    def relay(self):
        KSR.tm.t_on_branch("outgoing")
        KSR.tm.t_on_failure("voicemail")
        if rp.enforce() and KSR.tm.t_relay() < 0:
            KSR.sl.sl_reply_error()
        return 1

    def outgoing(self, msg=None):
        rp.branch()
        if KSR.pv.geti("$avp(rp_rank)") > 0:
            KSR.hdr.append("X-Media-DSCP: 44\r\n")
        return 1

    def voicemail(self, msg=None):
        again = rp.failure()
        if again is None:
            return 1
        if again:
            return self.relay()
        unavailable = KSR.tm.t_check_status("480") > 0 and KSR.kx.get_ruser() != "voicemail"
        if unavailable and not KSR.pv.geti("$avp(rp_callback)"):
            KSR.setuser("voicemail")
            self.use_next_hop()
            self.relay()
        return 1

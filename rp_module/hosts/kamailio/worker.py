"""A SIP worker's Kamailio. Pseudo-variable names here are constants: wire text is only a value."""

from collections.abc import Callable

import KSR

from rp_module.decision.request import Sender
from rp_module.hosts.kamailio import edits, suspension
from rp_module.hosts.kamailio.ksr import milliseconds, read
from rp_module.proxy.dialog_token import grant_text
from rp_module.proxy.host import Result
from rp_module.proxy.name_checks import is_named
from rp_module.proxy.shortcuts import Shortcut
from rp_module.sip.message import Message
from rp_module.telemetry.log import Severity


def _has_foreign_branch_route() -> bool:
    return not KSR.pv.geti("$shv(rp_branch_route_seen)") and KSR.tm.t_is_set("branch_route") > 0


class KamailioWorker:
    """Kamailio as a `Host`, with the shortcuts of its cfg's fast path."""

    ends_cancelled_suspensions = True

    def __init__(self) -> None:
        self.may_mask_call_ids = KSR.kx.ifdef("MOD_topos")
        self._may_apply_changes = KSR.kx.ifdef("_RP_MAY_APPLY_CHANGES")
        self.can_challenge = False
        self.in_failure_route = False
        self.lowest_rank = 0

    def log(self, severity: Severity, line: str) -> None:
        {"notice": KSR.notice, "warning": KSR.warn, "error": KSR.err}[severity](line + "\n")

    def is_myself(self, host: str, port: int) -> bool:
        return KSR.is_myself(f"sip:{host}:{port}")

    def message(self) -> Message:
        message = Message(read(KSR.kx.get_msgbuf))
        is_request = self._may_apply_changes and not message.status
        if is_request and (uri := read(KSR.pv.get, "$avp(_rp_arrived_uri)")):
            message.start_line[1:2] = [uri]  # msg_apply_changes() may have replaced it
        return message

    def arrived(self) -> str:
        return read(KSR.pv.get, "$avp(_rp_arrived)")

    def sender(self) -> Sender:
        transport, _, address = KSR.kx.get_srcaddr_sock().partition(":")
        names = self._tls_names() if transport in ("tls", "wss") else ()
        user = read(KSR.pv.get, "$avp(rp_user)")
        return Sender(
            address=address.rpartition(":")[0],
            tls_names=names,
            user=user,
            can_be_challenged=self.can_challenge,
        )

    def _tls_names(self) -> tuple[str, ...]:
        if KSR.pv.geti("$tls_peer_verified") != 1:
            return ()
        # The subject counts only in a certificate without DNS names (RFC 5922 section 7.1).
        name = read(KSR.pv.get, "$tls_peer_san_hostname") or read(
            KSR.pv.get, "$tls_peer_subject_cn"
        )
        return (name,)

    def user_is_checked(self) -> bool:
        return read(KSR.pv.get, "$avp(_rp_checked_user)") == read(KSR.pv.get, "$avp(rp_user)")

    def count_header(self, name: str) -> int:
        return KSR.pv.geti(f"$hdrc({name})")

    def request_uri(self) -> str:
        return read(KSR.kx.get_ruri)

    def flow(self) -> tuple[str, str]:
        return KSR.kx.get_srcaddr_sock(), KSR.kx.get_rcvaddr_sock()

    def set_source(self, source: str | None) -> None:
        if source:
            KSR.pv.sets("$avp(_rp_source)", KSR.kx.get_srcaddr_sock())
        if source := source or read(KSR.pv.get, "$avp(_rp_source)"):
            # It ignores the transport, but cannot parse ws or wss.
            KSR.corex.set_source_address(f"udp:{source.partition(':')[2]}")

    def next_hop(self) -> str:
        return read(KSR.kx.get_nhuri)

    def lowest_rank_served(self) -> int:
        return self.lowest_rank

    def note_proven(self) -> None:
        KSR.route("_RP_NOTE_PROVEN")

    def remove_header(self, name: str) -> None:
        edits.make("remove", name)

    def remove_header_line(self, name: str, value: str) -> None:
        for spelling in (name, "y") if name == "Identity" else (name,):
            edits.make("remove line", spelling, value)

    def replace_text(self, pattern: str, text: str) -> None:
        edits.make("replace", pattern, text)

    def void_response(self) -> None:
        pass  # the cfg drops it

    def add_header(self, name: str, value: str) -> None:
        edits.make("append", name, value)

    def add_record_route_parameters(self, parameters: str) -> None:
        edits.make("route parameters", parameters)

    def edited_contact(self) -> str:
        return edits.edited_contact()

    def redo_changes(self) -> None:
        if KSR.tmx.t_is_failure_route() > 0:
            suspension.restore_socket()
            edits.repeat()
            if self.in_failure_route:
                edits.cover_all_branches()
        elif edits.are_noted() and KSR.tmx.t_is_branch_route() > 0:
            edits.repeat_for_branch()

    def forgets_changes(self) -> bool:
        return edits.are_noted()

    def set_request_uri(self, uri: str) -> None:
        KSR.pv.sets("$ru", uri)

    def retarget(self, uri: str) -> None:
        self.set_request_uri(uri)
        self.set_next_hop(None)

    def readdress(self, uri: str) -> None:
        KSR.pv.sets("$du", self.next_hop())
        KSR.pv.sets("$ru", uri)

    def set_next_hop(self, uri: str | None) -> None:
        if uri:
            KSR.pv.sets("$var(rp_next_hop)", uri)
            KSR.route("_RP_SET_NEXT_HOP")
        else:
            KSR.resetdsturi()

    def divert(self, uri: str, socket: str) -> None:
        self.set_next_hop(uri)
        KSR.pv.sets("$fs", socket)
        KSR.tm.t_on_branch("rp_on_branch")

    def publish(self, result: Result) -> None:
        KSR.pv.sets("$avp(rp_outcome)", result.outcome)
        KSR.pv.seti("$avp(rp_rank)", result.rank)
        if result.value:
            KSR.pv.sets("$avp(rp_value)", result.value)
        if result.emergency:
            KSR.pv.seti("$avp(rp_emergency)", 1)
        if result.callback:
            KSR.pv.seti("$avp(rp_callback)", 1)
        if result.dscp is not None:
            KSR.pv.seti("$avp(rp_dscp)", result.dscp)

    def add_shortcut(self, shortcut: Shortcut) -> None:
        generation, address, marks, asserted, decision = shortcut
        key = f"{generation} {address.strip('[]')} {int(asserted)} {marks or '<null>'}"
        entry = "-"
        if decision.level:
            entry = f"{decision.rank}:{decision.level.value}:{grant_text(decision.granted, False)}"
            entry += "" if decision.dscp is None else f":{decision.dscp}"
        KSR.htable.sht_sets("rp_shortcuts", key, entry)

    def answered_request(self) -> tuple[str, str] | None:
        if KSR.tm.t_check_trans() < 0 or KSR.pv.geti("$T_req($hdrc(Resource-Priority))") != 1:
            return None
        return read(KSR.pv.get, "$T_req($si)"), read(KSR.pv.get, "$T_req($hdr(Resource-Priority))")

    def expect_ack(self, call_id: str) -> None:
        KSR.htable.sht_seti("rp_unacknowledged", call_id, 1)

    def awaits_ack(self, call_id: str) -> bool:
        return KSR.htable.sht_get("rp_unacknowledged", call_id) is not None

    def forget_ack(self, call_id: str) -> None:
        KSR.htable.sht_rm("rp_unacknowledged", call_id)

    def store_plan(self, plan: str) -> None:
        # An AVP is a stack, and reading it gives the newest.
        KSR.pv.sets("$avp(_rp_plan)", plan)

    def stored_plan(self) -> str | None:
        return read(KSR.pv.get, "$avp(_rp_plan)") or None

    def reply(self, code: int, phrase: str, headers: str, stateful: bool) -> None:
        if headers:
            KSR.hdr.append_to_reply(headers)
        if stateful:
            self.transaction()
            if self.is_cancelled() and not self.in_failure_route:
                return  # tm answers it by itself
        KSR.sl.send_reply(code, phrase)

    def add_to_replies(self, headers: str) -> None:
        if KSR.is_INVITE():
            self.reply(100, "Trying", "", stateful=True)  # and then tm sends none of its own
        KSR.hdr.append_to_reply(headers)

    def challenge(self) -> None:
        KSR.route("_RP_CHALLENGE")

    def arm_routes(self, branches: bool, failure: bool) -> None:
        # The names are those of routes in a native cfg, and of methods under KEMI.
        if branches and KSR.tm.t_is_set("branch_route") < 0:
            KSR.tm.t_on_branch("rp_on_branch")
        if failure and KSR.tm.t_is_set("failure_route") < 0:
            KSR.tm.t_on_failure("rp_on_failure")
            KSR.pv.seti("$avp(_rp_armed)", 1)

    def has_failure_route(self) -> bool:
        return KSR.tm.t_is_set("failure_route") > 0 and not KSR.pv.geti("$avp(_rp_armed)")

    def may_miss_branch(self) -> bool:
        return _has_foreign_branch_route() and not KSR.pv.geti("$branch(count)")

    def set_fr_timeout(self, seconds: float | None) -> None:
        self.transaction()  # before there is one, setting one timer resets the other
        if seconds:
            KSR.tm.t_set_fr(0, milliseconds(seconds))
        else:
            KSR.route("_RP_RESET_FR_TIMER")

    def set_timer_c(self, seconds: float) -> None:
        # The script's own t_newtran() would fail after ours, so this is left to the branch route.
        if KSR.pv.get("$T(id_index)") is None and not _has_foreign_branch_route():
            return
        self.transaction()
        KSR.tm.t_set_max_lifetime(milliseconds(seconds), 0)
        KSR.tm.t_set_fr(milliseconds(seconds), 0)

    def may_look_up_a_name(self) -> bool:
        return is_named(self.next_hop()) or KSR.pv.geti("$branch(count)") > 0

    def transaction(self) -> str:
        return f"{KSR.pv.get('$T(id_index_n)')}:{KSR.pv.get('$T(id_label)')}"

    def is_cancelled(self) -> bool:
        return KSR.tm.t_is_canceled() > 0

    def relay(self, then: Callable[[], object] | None = None) -> bool:
        if (is_sent := KSR.tm.t_relay() > 0) and then:
            then()
        return is_sent

    def failure_is_the_hops(self) -> bool:
        if self.is_cancelled():
            return False
        if KSR.tm.t_branch_timeout() > 0:
            # A call that rang unanswered was not met with silence.
            return KSR.tm.t_branch_replied() < 0 or not KSR.is_INVITE()
        return 500 <= KSR.tm.t_get_status_code() < 600

    def suspension_handle(self) -> str | None:
        handle = self.transaction()
        return None if self.is_cancelled() else handle

    def suspend(self, handle: str, seconds: float, queued: bool) -> bool:
        return suspension.suspend(seconds, queued)

"""A SIP worker's OpenSIPS.

Python cannot run a route, and a function that runs one would wait for ever for the interpreter
that it was called from. Such steps are deferred, and the cfg carries them out on return.
"""

import math
import re
import time
from collections.abc import Callable
from enum import IntEnum

from OpenSIPS import LM_ERR

from rp_module.decision.request import Sender
from rp_module.hosts.c_locale import c_locale
from rp_module.hosts.opensips.hiding import announce_hiding, keep_token, restore_token
from rp_module.hosts.opensips.script import Script, read, read_long, read_whole
from rp_module.proxy.host import Result
from rp_module.sip.message import Message, encode
from rp_module.telemetry.log import Severity

_ARRIVAL = "$ml $socket_in $si $sp $var(rp_realms)"
_OUT_OF_MEMORY = -2
_URN = "urn:service:"


class Deferred(IntEnum):
    """The bits of a return code above those of `Next`. rp-python.cfg has the same numbers."""

    WRITE_LOG = 4
    SET_RANK = 8
    ADD_HEADERS = 16
    NOTE_PROVEN = 32
    REMOVE_BRANCHES = 64
    SET_FR_TIMEOUT = 128
    SET_FR_INV_TIMEOUT = 256
    SUSPEND = 512
    RELAY = 1024
    AFTER_RELAY = 2048
    SET_DSCP = 4096


class NoTransaction(BaseException):
    """Another worker has the request's transaction, or it is too malformed to have one.

    Not our error, so the engine lets it by.
    """


class OpensipsWorker:
    """OpenSIPS as a `Host`."""

    may_mask_call_ids = False
    ends_cancelled_suspensions = False
    script: Script

    def __init__(self) -> None:
        self.lowest_rank = 0
        self.after_relay: Callable[[], object] = lambda: None
        self._may_hide = announce_hiding()
        self._deferred = 0
        self._log: list[str] = []
        self._added: list[tuple[str, str]] = []
        self._kept: dict[str, list[str]] = {}
        self._message: Message | None = None
        self._socket = self._address = self._port = self._realms = ""

    def begin(self, script: Script) -> None:
        self.script = script
        self._message = None

    def take_deferred(self) -> int:
        """Hand the deferred steps to the cfg: their arguments now, their bits as the result."""
        deferred, self._deferred = self._deferred, 0
        if deferred & Deferred.WRITE_LOG:
            for line in reversed(self._log):
                self.script.set_pseudoVar("$avp(_rp_log)", line)
            self._log.clear()
        if deferred & Deferred.ADD_HEADERS:
            kept = [(name, value) for name, values in self._kept.items() for value in values]
            lines = "".join(f"{name}: {value}\r\n" for name, value in kept + self._added)
            self._added, self._kept = [], {}
            if not lines:
                return deferred & ~Deferred.ADD_HEADERS
            self.script.set_pseudoVar("$var(rp_headers_hex)", encode(lines).hex())
        return deferred

    def log(self, severity: Severity, line: str) -> None:
        if severity == "error":
            LM_ERR(line + "\n")  # the only level that Python has, and all there is at the start
        else:
            self._log.append(severity[0] + line)
            self._deferred |= Deferred.WRITE_LOG

    def is_myself(self, host: str, port: int) -> bool:
        return self.script.call_function("is_myself", host.strip("[]"), str(port)) > 0

    def message(self) -> Message:
        if self._message is None:
            arrival = self.script.get_pseudoVar(_ARRIVAL).split(" ", 4)
            length, self._socket, self._address, self._port, realms = arrival
            self._realms = "" if realms in ("<null>", "0") else realms
            self._message = Message(read_whole(self.script, "mb", int(length)))
            self._respell_urn(self._message.uri)
            if self._may_hide:
                restore_token(self.script, self._message, self._socket)
        return self._message

    def _respell_urn(self, uri: str) -> None:
        """OpenSIPS cannot parse, and so cannot relay, a service URN with capitals in its prefix."""
        if uri[: len(_URN)].lower() == _URN and uri.isascii() and not read(self.script, "$ru"):
            self.script.rewrite_ruri(_URN + uri[len(_URN) :])

    def arrived(self) -> str:
        return ""  # a script's changes never reach the message in hand

    def sender(self) -> Sender:
        names = self._tls_names() if self._socket.startswith(("tls:", "wss:")) else ()
        user = read(self.script, "$avp(rp_user)")
        return Sender(
            address=self._address, tls_names=names, user=user, can_be_challenged=bool(self._realms)
        )

    def _tls_names(self) -> tuple[str, ...]:
        script = self.script
        if read(script, "$tls_peer_verified") != "1":
            return ()
        # The subject counts only in a certificate without DNS names (RFC 5922 section 7.1).
        # Each is read whole, or a NUL in it would leave another's name.
        name = read_long(script, "tls_peer_san_hostname")
        return (name or read_long(script, "tls_peer_subject_cn"),)

    def user_is_checked(self) -> bool:
        return read(self.script, "$avp(_rp_checked_user)") == read(self.script, "$avp(rp_user)")

    def count_header(self, name: str) -> int:
        return int(read(self.script, f"$hdrcnt({name})") or 0)

    def request_uri(self) -> str:
        return read(self.script, "$ru") or read_long(self.script, "ru")

    def flow(self) -> tuple[str, str]:
        address = f"[{self._address}]" if ":" in self._address else self._address
        return f"{self._socket.partition(':')[0]}:{address}:{self._port}", self._socket

    def set_source(self, source: str | None) -> None:
        pass  # OpenSIPS has no such function

    def next_hop(self) -> str:
        return read_long(self.script, "du") or read_long(self.script, "ru")

    def lowest_rank_served(self) -> int:
        return self.lowest_rank

    def note_proven(self) -> None:
        self._deferred |= Deferred.NOTE_PROVEN

    def remove_header(self, name: str) -> None:
        self.script.call_function("remove_hf", name)
        self._added = [line for line in self._added if line[0] != name]

    def remove_header_line(self, name: str, value: str) -> None:
        # OpenSIPS removes by name alone, so the other lines are put back.
        if name not in self._kept:
            for spelling in (name, "y") if name == "Identity" else (name,):
                self.script.call_function("remove_hf", spelling)
            self._kept[name] = self.message().fields.get(name.lower(), [])
        self._kept[name] = [line for line in self._kept[name] if line != value]
        self._deferred |= Deferred.ADD_HEADERS

    def replace_text(self, pattern: str, text: str) -> None:
        with c_locale():
            self.script.call_function("replace_all", pattern, text)

    def void_response(self) -> None:
        # After the empty line, all that the response held is the body of one without a header.
        status = str(self.message().status)
        self.script.call_function("change_reply_status", status, "Ambiguous\r\n\r\n")

    def add_header(self, name: str, value: str) -> None:
        self._added.append((name, value))
        self._deferred |= Deferred.ADD_HEADERS

    def add_record_route_parameters(self, parameters: str) -> None:
        self.script.call_function("add_rr_param", parameters)
        if self._may_hide:
            keep_token(self.script, self.message(), parameters)

    def edited_contact(self) -> str:
        return f"<{uri}>" if (uri := read(self.script, "$ct.fields(uri)")) else ""

    def redo_changes(self) -> None:
        pass  # tm keeps those of a resumed route

    def forgets_changes(self) -> bool:
        return False

    def set_request_uri(self, uri: str) -> None:
        self.script.rewrite_ruri(uri)

    def retarget(self, uri: str) -> None:
        self.set_request_uri(uri)
        self.set_next_hop(None)

    def readdress(self, uri: str) -> None:
        next_hop = self.next_hop()
        self.script.rewrite_ruri(uri)
        self.script.set_dst_uri(next_hop)

    def set_next_hop(self, uri: str | None) -> None:
        if uri:
            self.script.set_dst_uri(uri)
            self._deferred |= Deferred.REMOVE_BRANCHES
        else:
            self.script.call_function("resetdsturi")

    def divert(self, uri: str, socket: str) -> None:
        self.set_next_hop(uri)
        self.script.set_pseudoVar("$socket_out", socket)
        self.script.call_function("t_on_branch", "rp_on_branch")

    def publish(self, result: Result) -> None:
        write = self.script.set_pseudoVar
        write("$avp(rp_outcome)", result.outcome)
        write("$var(rp_rank)", str(result.rank))  # only the cfg can make a number of it
        self._deferred |= Deferred.SET_RANK
        if result.value:
            write("$avp(rp_value)", result.value)
        if result.emergency:
            write("$avp(rp_emergency)", "1")
        if result.callback:
            write("$avp(rp_callback)", "1")
        if result.dscp is not None:
            write("$var(rp_dscp)", str(result.dscp))
            self._deferred |= Deferred.SET_DSCP

    def store_plan(self, plan: str) -> None:
        # An AVP is a stack, and reading it gives the newest.
        self.script.set_pseudoVar("$avp(_rp_plan)", plan)

    def stored_plan(self) -> str | None:
        return read_long(self.script, "avp(_rp_plan)") or None

    def reply(self, code: int, phrase: str, headers: str, stateful: bool) -> None:
        call = self.script.call_function
        if stateful:
            self.transaction()
        if headers:
            call("append_to_reply", headers)
        call("send_reply", str(code), phrase)

    def add_to_replies(self, headers: str) -> None:
        self.transaction()  # which sends the 100
        self.script.call_function("append_to_reply", headers)

    def challenge(self) -> None:
        realms, domain = self._realms.split(","), read(self.script, "$fd")
        realm = domain if domain in realms else realms[0]
        self.script.call_function("proxy_challenge", realm, "auth", None)

    def arm_routes(self, branches: bool, failure: bool) -> None:
        # tm does not tell what is armed. So RP_SCREEN arms ours, before the script arms its own.
        if read(self.script, "$avp(_rp_armed)"):
            return
        if branches:
            self.script.call_function("t_on_branch", "rp_on_branch")
        if failure:
            self.script.call_function("t_on_failure", "rp_on_failure")

    def has_failure_route(self) -> bool:
        return bool(read(self.script, "$avp(_rp_armed)"))

    def may_miss_branch(self) -> bool:
        script = self.script
        return (
            read(script, "$shv(rp_branch_route_seen)") == "0"
            and bool(read(script, "$avp(_rp_armed)"))
            and not read(script, "$(branch(uri)[0])")
        )

    def set_fr_timeout(self, seconds: float | None) -> None:
        # tm counts whole seconds from the last whole second, so it is up to one early.
        self.script.set_pseudoVar("$var(rp_fr_timeout)", str(math.ceil(seconds or 0)))
        self._deferred |= Deferred.SET_FR_TIMEOUT

    def set_timer_c(self, seconds: float) -> None:
        self.script.set_pseudoVar("$var(rp_fr_inv_timeout)", str(math.ceil(seconds) + 1))
        self._deferred |= Deferred.SET_FR_INV_TIMEOUT

    def may_look_up_a_name(self) -> bool:
        return False  # a request is resumed by the worker that held it

    def transaction(self) -> str:
        if handle := read(self.script, "$T_id"):
            return handle
        created = self.script.call_function("t_newtran")
        if created == 0:
            raise NoTransaction
        # tm gives the same code for a header without an end.
        if created == _OUT_OF_MEMORY and re.search(r"\n[\r\n]", self.message().text):
            raise MemoryError("tm cannot create the transaction")
        if created < 0:
            self.script.call_function("sl_send_reply", "400", "Bad Request")
            raise NoTransaction
        return read(self.script, "$T_id")

    def is_cancelled(self) -> bool:
        return self.script.call_function("t_was_cancelled") > 0

    def relay(self, then: Callable[[], object] | None = None) -> bool:
        if then:
            self.after_relay = then
            self._deferred |= Deferred.AFTER_RELAY
        self._deferred |= Deferred.RELAY
        return True

    def failure_is_the_hops(self) -> bool:
        call = self.script.call_function
        if self.is_cancelled():
            return False
        if call("t_local_replied", "last") > 0:
            # A call that rang unanswered was not met with silence.
            return call("t_local_replied", "branch") > 0 or self.message().method != "INVITE"
        return read(self.script, "$T_reply_code").startswith("5")

    def suspension_handle(self) -> str | None:
        if int(read(self.script, "$T_reply_code") or 0) >= 300:
            return None  # only a request route can wait, and this is a failure route
        # A request may be held twice, and the first hold's events must not end the second.
        return f"{self.transaction()}-{time.monotonic_ns():x}"

    def suspend(self, handle: str, seconds: float, queued: bool) -> bool:
        self.script.set_pseudoVar("$var(rp_handle)", handle)
        self.script.set_pseudoVar("$var(rp_seconds)", str(math.ceil(seconds)))
        self.script.set_pseudoVar("$var(rp_is_queued)", str(int(queued)))
        self._deferred |= Deferred.SUSPEND
        return True

"""OpenSIPS for the timer, which ticks in its timer handler process."""

import time
from collections import deque
from collections.abc import Callable, Sequence, Set

from rp_module.calls.requests import LocalRequest
from rp_module.hosts.opensips.commands import Command, Commands
from rp_module.hosts.opensips.relayed import through_the_script, would_be_garbled
from rp_module.hosts.opensips.script import Script, read
from rp_module.overload.controller import Limits
from rp_module.overload.host import CfgCounts, MarkedCount
from rp_module.overload.shares import ShareCounts
from rp_module.proxy.cfg_settings import CfgSettings, split_networks
from rp_module.proxy.self_request import SelfRequest

# A request is in the ledger a moment before it listens for its event, so the event is repeated.
_RESUME_AFTER = (0.0, 0.03, 0.3, 3.0)
_HEAD_START = 0.005  # any worker may do the sending, so what must follow waits for the next tick
_CANCELLING = 0.03  # tm answers a CANCEL first, and only then cancels the branches
_MOST_RELAYED = 2  # in one tick, since each may hold the worker up for some milliseconds
_LONG_PREFIX = 5


class OpensipsTimer:
    """OpenSIPS as a `TimerHost`. It acts on calls through commands that the cfg carries out."""

    drops_stray_answers = False
    script: Script

    def __init__(self, take_resumption: Callable[[], str]) -> None:
        self.commands = Commands()
        self._take_resumption = take_resumption
        self._keys: dict[str, Set[str]] = {}  # by the start of their keys
        self._acknowledged = self._sent = 0.0
        self._after_cancel: deque[tuple[float, Callable[[], None]]] = deque()
        self._relayed: deque[SelfRequest] = deque()
        self._secret = ""

    def resume(self, handle: str) -> None:
        arguments = {"_rp_handle": handle, "_rp_event": self._take_resumption()}
        first = max(time.monotonic(), self._sent + _HEAD_START)
        for delay in _RESUME_AFTER:
            self.commands.add(first + delay, Command.RESUME, arguments)

    def send(self, request: LocalRequest) -> None:
        if request.method == "ACK":
            due = self._acknowledged = time.monotonic()
        else:
            due = self._sent = max(time.monotonic(), self._acknowledged + _HEAD_START)
        if would_be_garbled(request):
            self._relayed.append(through_the_script(request, self._secret))
            return
        arguments = {
            "method": request.method,
            "ruri": request.uri,
            "headers": request.headers,
            "next_hop": request.next_hop,
            "socket": request.socket,
        }
        self.commands.add(due, Command.SEND, arguments)

    def is_sending_ack(self) -> bool:
        is_fresh = time.monotonic() < self._acknowledged + _HEAD_START
        return is_fresh or self.commands.any_due(by=self._acknowledged)

    def answer(
        self, handle: str, code: int, phrase: str, headers: str, muted: bool = False
    ) -> None:
        transaction = handle.partition("-")[0]
        arguments = {
            "code": str(code),
            # Given as headers, tm hangs them in private memory on the shared request, unlocked.
            "reason": f"{phrase}\r\n{headers}".removesuffix("\r\n"),
            "trans_id": transaction,
            "to_tag": f"rp.{transaction}",
        }
        self.commands.add(time.monotonic(), Command.ANSWER, arguments)

    def after_cancel(self, step: Callable[[], None]) -> None:
        self._sent = time.monotonic() + _HEAD_START
        self._after_cancel.append((time.monotonic() + _CANCELLING, step))

    def run_due_steps(self) -> None:
        while self._after_cancel and self._after_cancel[0][0] <= time.monotonic():
            self._after_cancel.popleft()[1]()
        for _ in range(min(len(self._relayed), _MOST_RELAYED)):
            request = self._relayed.popleft()
            if request.progress():
                self._relayed.append(request)

    @property
    def is_idle(self) -> bool:
        return not (self._after_cancel or self._relayed or self.commands.any_waiting())

    def is_spent(self) -> bool:
        return False

    def write_settings(self, settings: CfgSettings) -> None:
        write = self.script.set_pseudoVar
        write("$shv(rp_plain)", "0")
        self._secret = settings.secret
        self._update_keys("rp_emergency_number_", settings.emergency_numbers)
        write("$shv(rp_longest_prefixed)", str(settings.longest_prefixed))
        self._set_access_prefixes(settings.access_prefixes)
        write("$shv(rp_has_defaults)", str(int(settings.defaults)))
        write("$shv(rp_records)", str(int(settings.records)))
        write("$shv(rp_repeats_marks)", str(int(settings.repeats_marks)))
        write("$shv(rp_plain)", str(int(settings.plain)))
        self._write_networks("rp_", settings.networks)
        self._write_networks("rp_emergency_", settings.emergency_networks)
        write("$shv(rp_emergency_by_tls)", str(int(settings.emergency_by_tls)))
        write("$shv(rp_reasons)", str(int(settings.reasons)))
        write("$shv(rp_secret)", settings.secret)  # once it is known, the cfg relies on the rest
        write("$shv(rp_by_number)", str(int(settings.by_number)))

    def _write_networks(self, start: str, networks: Sequence[str]) -> None:
        listed, large = split_networks(networks)
        self._update_keys(f"{start}peer_", listed)
        for version in (4, 6):
            alike = (network for network in large if (":" in network) == (version == 6))
            self.script.set_pseudoVar(f"$shv({start}networks{version})", ",".join((*alike, "end")))

    def _update_keys(self, start: str, names: Set[str]) -> None:
        """A name that stays is never missing, not even for a moment."""
        before, self._keys[start] = self._keys.get(start, set()), names
        for name in names - before:
            self._store(start + name, 1)
        for name in before - names:
            self.script.call_function("cache_remove", "local", start + name)

    def _set_access_prefixes(self, numbers: tuple[str, ...]) -> None:
        """The cfg cannot match a list of prefixes, but it can look for two of known lengths."""
        short = min(map(len, numbers), default=1)
        long = min((len(one) for one in numbers if len(one) >= _LONG_PREFIX), default=short)
        cut = {number[: long if len(number) >= long else short] for number in numbers}
        self.script.set_pseudoVar("$shv(rp_short_prefix)", str(short))
        self.script.set_pseudoVar("$shv(rp_long_prefix)", str(long))
        self.script.set_pseudoVar(
            "$shv(rp_access_prefixes)", f",{','.join(sorted(cut))}," if cut else "none"
        )

    def write_limits(self, limits: Limits) -> None:
        write = self.script.set_pseudoVar
        write("$shv(rp_lowest_rank_served)", str(limits.lowest_rank_served))
        write("$shv(rp_unproven_limit)", str(limits.unproven_limit))
        write("$shv(rp_overload_level)", str(int(limits.level)))
        write("$shv(rp_has_budget)", str(int(limits.budget is not None)))

    def budget_left(self) -> int:
        return self._fetch("rp_budget")

    def write_budget(self, tokens: int) -> None:
        self._store("rp_budget", tokens)

    def forget_claims(self) -> None:
        # Searching the whole cache is not free, and the script may keep much in it.
        if read(self.script, "$var(rp_has_claims)") == "1":
            self.script.set_pseudoVar("$shv(rp_has_claims)", "0")
            self.script.call_function("cache_remove_chunk", None, "rp_claim_*")

    def take_cfg_counts(self) -> CfgCounts:
        marked = []
        call = self.script.call_function
        for _ in range(int(read(self.script, "$mq_size(rp_marked)"))):
            call("mq_fetch", "rp_marked")
            key = read(self.script, "$mqk(rp_marked)")  # the cfg lets no `$` into it
            if count := self._drain(f"rp_marked_{key}"):
                marked.append(MarkedCount.from_key(key, count))
                if read(self.script, "$var(rp_count)") == "0":
                    call("cache_remove", "local", f"rp_marked_{key}")
                else:  # it has grown meanwhile, and a worker lists only a new counter
                    call("mq_add", "rp_marked", key, "-")
        if port := int(read(self.script, "$var(rp_tcp_port)")):
            self.script.set_pseudoVar("$shv(rp_tcp_port)", "0")
        emergency, last = self._drain("rp_emergency_shed"), ""
        if (
            emergency
            and call("cache_fetch", "local", "rp_last_emergency_shed", "$var(rp_source_and_call)")
            > 0
        ):
            last = read(self.script, "$var(rp_source_and_call)")
        accepted, shed = self._drain("rp_accepted"), self._drain("rp_shed")
        return CfgCounts(
            accepted=accepted,
            shed=shed,
            marked=marked,
            tcp_port=port,
            emergency_shed=emergency,
            last_emergency_shed=last,
        )

    def take_unjudged(self) -> tuple[list[tuple[str, str]], int]:
        requests = []
        for _ in range(int(read(self.script, "$mq_size(rp_unjudged)"))):
            self.script.call_function("mq_fetch", "rp_unjudged")
            details = read(self.script, "$mqk(rp_unjudged)")
            requests.append((details, read(self.script, "$mqv(rp_unjudged)")))
        return requests, self._drain("rp_unrecorded")

    def write_signalling(self, generation: int) -> None:
        self.script.set_pseudoVar("$shv(rp_signals)", str(generation))

    def take_share_counts(self, number: int) -> ShareCounts:
        counters = (f"rp_share_{name}_{number}" for name in ShareCounts._fields[1:])
        return ShareCounts(self.share_left(number), *map(self._drain, counters))

    def share_left(self, number: int) -> int:
        return self._fetch(f"rp_share_left_{number}")

    def write_share(self, number: int, tokens: int) -> None:
        self._store(f"rp_share_left_{number}", tokens)

    def _store(self, key: str, number: int) -> None:
        self.script.call_function("cache_store", "local", key, str(number), None)

    def _fetch(self, key: str) -> int:
        found = self.script.call_function("cache_counter_fetch", "local", key, "$var(rp_count)")
        return int(read(self.script, "$var(rp_count)")) if found > 0 else 0

    def _drain(self, key: str) -> int:
        if count := self._fetch(key):
            self.script.call_function("cache_sub", "local", key, str(count), "0", "$var(rp_count)")
        return count

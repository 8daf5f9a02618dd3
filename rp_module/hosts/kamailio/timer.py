"""The timer process's Kamailio."""

import json
import re
from collections.abc import Callable, Sequence, Set
from contextlib import nullcontext

import KSR

from rp_module.calls.requests import LocalRequest
from rp_module.hosts.kamailio.ksr import log_muted, read
from rp_module.hosts.kamailio.signals import KamailioShares
from rp_module.overload.controller import Limits
from rp_module.overload.host import CfgCounts, MarkedCount
from rp_module.proxy.cfg_settings import CfgSettings, split_networks
from rp_module.proxy.self_request import OWN_BRANCH
from rp_module.sip.message import encode

_NOT_FOR_KSR = re.compile("[\0\ud800-\udfff]")
_ROUTE = re.compile(r"^Route:.*", re.MULTILINE)
# topoh masks a local request's Call-ID, and unmasks its response's, only if it looks relayed.
_AS_IF_RELAYED = f"Via: SIP/2.0/UDP proxy.invalid;branch={OWN_BRANCH};TH=dcv\r\nTH: dch\r\n"
_NETWORKS_IN_A_LIST = 180  # the argument of a cfg function must fit in 8 kB


def _set_hex(variable: str, text: str) -> None:
    # KSR takes only UTF-8, and a dialog's identifiers may hold any byte.
    KSR.pv.sets(variable, encode(text).hex())


def _escape_routes(headers: str) -> str:
    """tm cuts a line short for one `!`, and puts its address for two. `%21` is the same URI."""
    return _ROUTE.sub(lambda line: line[0].replace("!", "%21"), headers)


class KamailioTimer(KamailioShares):
    """Kamailio as a `TimerHost`."""

    drops_stray_answers = True

    def __init__(self) -> None:
        self.has_answered = False  # in this turn
        self._totals: dict[str, int] = {}  # of the cfg's counters, when they were last read
        self._keys: dict[str, Set[str]] = {}  # by hash table

    def resume(self, handle: str) -> None:
        index, label = handle.split(":")
        KSR.pv.seti("$var(rp_index)", int(index))
        KSR.pv.seti("$var(rp_label)", int(label))
        KSR.route("_RP_CONTINUE")

    def send(self, request: LocalRequest) -> None:
        uri, hop, headers = request.uri, request.next_hop, _escape_routes(request.headers)
        if not request.to_caller and KSR.kx.ifdef("MOD_topoh"):
            headers = _AS_IF_RELAYED + headers
        if not _NOT_FOR_KSR.search(uri + hop + headers):
            # The cfg's function takes any byte, but in 5.6 no more than 8 kB of headers.
            KSR.tm.t_uac_send(request.method, uri, hop, request.socket, headers, "")
            return
        KSR.pv.sets("$var(rp_method)", request.method)
        KSR.pv.sets("$var(rp_socket)", request.socket)
        _set_hex("$var(rp_uri_hex)", uri)
        _set_hex("$var(rp_next_hop_hex)", hop)
        _set_hex("$var(rp_headers_hex)", headers)
        KSR.route("_RP_SEND")

    def is_sending_ack(self) -> bool:
        return False

    def answer(
        self, handle: str, code: int, phrase: str, headers: str, muted: bool = False
    ) -> None:
        # Given as headers, tm hangs them in private memory on the shared request, unlocked, and
        # a worker that handles a response just then crashes. So they follow the phrase.
        status_and_headers = f"{phrase}\r\n{headers}".removesuffix("\r\n")
        parameters = [code, status_and_headers, handle, f"rp-{handle.replace(':', '-')}", "", ""]
        command = json.dumps({"jsonrpc": "2.0", "method": "tm.reply", "params": parameters})
        with log_muted() if muted else nullcontext():
            KSR.jsonrpcs.exec(command)
        # In 5.6 that command leaves its transaction as the current one, to be released twice.
        # A look-up for the timer's own message drops it, but only the first in each turn.
        KSR.tm.t_lookup_request()
        self.has_answered = True

    def after_cancel(self, step: Callable[[], None]) -> None:
        step()

    def is_spent(self) -> bool:
        return self.has_answered

    def write_settings(self, settings: CfgSettings) -> None:
        KSR.pv.seti("$shv(rp_plain)", 0)
        KSR.pv.sets("$shv(rp_secret)", settings.secret)
        self._update_keys("rp_emergency_numbers", settings.emergency_numbers)
        KSR.pv.seti("$shv(rp_longest_prefixed)", settings.longest_prefixed)
        KSR.pv.sets("$shv(rp_access_prefixes)", ",".join(settings.access_prefixes) or "none")
        KSR.pv.seti("$shv(rp_has_defaults)", int(settings.defaults))
        KSR.pv.seti("$shv(rp_network_lists)", self._write_networks("rp_peers", settings.networks))
        lists = self._write_networks("rp_emergency_peers", settings.emergency_networks)
        KSR.pv.seti("$shv(rp_emergency_network_lists)", lists)
        KSR.pv.seti("$shv(rp_emergency_by_tls)", int(settings.emergency_by_tls))
        KSR.pv.seti("$shv(rp_reasons)", int(settings.reasons))
        KSR.pv.seti("$shv(rp_records)", int(settings.records))
        KSR.pv.seti("$shv(rp_repeats_marks)", int(settings.repeats_marks))
        KSR.pv.seti("$shv(rp_plain)", int(settings.plain))
        # Once there is a generation, the cfg relies on all of the above.
        KSR.pv.seti("$shv(rp_generation)", settings.generation)
        KSR.pv.seti("$shv(rp_by_number)", int(settings.by_number))
        KSR.htable.sht_reset("rp_shortcuts")

    def _write_networks(self, table: str, networks: Sequence[str]) -> int:
        """Returns how many lists the large ones make."""
        listed, large = split_networks(networks)
        self._update_keys(table, listed)
        starts = range(0, len(large), _NETWORKS_IN_A_LIST)
        for number, start in enumerate(starts, 1):
            text = ",".join(large[start : start + _NETWORKS_IN_A_LIST])
            KSR.htable.sht_sets(table, f"networks_{number}", text)
        return len(starts)

    def _update_keys(self, table: str, keys: Set[str]) -> None:
        """A key that stays is never missing, not even for a moment."""
        before, self._keys[table] = self._keys.get(table, set()), keys
        for key in keys - before:
            KSR.htable.sht_seti(table, key, 1)
        for key in before - keys:
            KSR.htable.sht_rm(table, key)

    def write_limits(self, limits: Limits) -> None:
        KSR.pv.seti("$shv(rp_lowest_rank_served)", limits.lowest_rank_served)
        KSR.pv.seti("$shv(rp_unproven_limit)", limits.unproven_limit)
        KSR.pv.seti("$shv(rp_overload_level)", int(limits.level))
        KSR.pv.seti("$shv(rp_has_budget)", int(limits.budget is not None))

    def budget_left(self) -> int:
        return KSR.pv.geti("$sht(rp=>budget)")

    def write_budget(self, tokens: int) -> None:
        KSR.htable.sht_seti("rp", "budget", tokens)

    def forget_claims(self) -> None:
        KSR.htable.sht_reset("rp_claims")

    def take_cfg_counts(self) -> CfgCounts:
        if port := KSR.pv.geti("$shv(rp_tcp_port)"):
            KSR.pv.seti("$shv(rp_tcp_port)", 0)
        emergency_shed = self._growth("$sht(rp=>emergency_shed)")
        last = read(KSR.pv.get, "$shv(rp_last_emergency_shed)") if emergency_shed else ""
        return CfgCounts(
            accepted=self._growth("$sht(rp=>accepted)"),
            shed=self._growth("$sht(rp=>shed)"),
            marked=self._take_marked() if KSR.pv.geti("$shtcn(rp_marked=>**)") else [],
            tcp_port=port,
            emergency_shed=emergency_shed,
            last_emergency_shed=last,
        )

    def take_unjudged(self) -> tuple[list[tuple[str, str]], int]:
        requests = []
        for _ in range(KSR.pv.geti("$mq_size(rp_unjudged)")):
            KSR.mqueue.mq_fetch("rp_unjudged")
            details = read(KSR.pv.get, "$mqk(rp_unjudged)")
            requests.append((details, read(KSR.pv.get, "$mqv(rp_unjudged)")))
        return requests, self._growth("$sht(rp=>unrecorded)")

    def _take_marked(self) -> list[MarkedCount]:
        marked = []
        KSR.htable.sht_iterator_start("rp", "rp_marked")
        try:
            found = KSR.htable.sht_iterator_next("rp")
            while found > 0:
                key = read(KSR.pv.get, "$shtitkey(rp)")
                marked.append(MarkedCount.from_key(key, KSR.pv.geti("$shtitval(rp)")))
                found = KSR.htable.sht_iterator_rm("rp")  # which moves on to the next
        finally:
            KSR.htable.sht_iterator_end("rp")
        return marked

    def _growth(self, counter: str) -> int:
        before, self._totals[counter] = self._totals.get(counter, 0), KSR.pv.geti(counter)
        return (self._totals[counter] - before) % 2**32

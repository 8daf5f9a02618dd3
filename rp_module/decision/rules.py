"""The rules, applied in turn to the values of one case."""

from operator import attrgetter

from rp_module.decision.caller import may_assert, may_forward_identity
from rp_module.decision.case import Case
from rp_module.decision.decision import Decision, Outcome, Reason, Refusal
from rp_module.decision.dialled import EMERGENCY_METHODS
from rp_module.decision.grants import allowed_values, callers_own, grants_of, offered_values
from rp_module.decision.routes import choose_route
from rp_module.policy.model import UNMARKED_RANK, Level, Policy, at_rank
from rp_module.sip.rvalue import namespace_of, parse_marking

HIDDEN_MARKS = "its line ends or header names are ambiguous, so all its marks are removed"
# A request with several changes is counted under the one that comes last here.
_CHANGES: tuple[Outcome, ...] = ("accepted", "malformed", "stripped", "downgraded")


class _RefusedError(Exception):
    """Ends an evaluation at the rule that refuses the request."""

    def __init__(self, outcome: Outcome, refusal: Refusal) -> None:
        self.outcome = outcome
        self.refusal = refusal


def apply_rules(case: Case, policy: Policy) -> Decision:
    return _Evaluation(case, policy).decision()


def _highest(levels: list[Level]) -> Level | None:
    return max(levels, key=attrgetter("rank"), default=None)


class _Evaluation:
    """The values of one case, while the rules remove, replace and add them."""

    def __init__(self, case: Case, policy: Policy) -> None:
        self.case = case
        self.policy = policy
        self.treatment = (case.peer or policy).treatment
        self.marking = parse_marking(case.marks, policy.namespaces)
        self.values = dict(self.marking.spellings)
        self.allowed = allowed_values(case, policy)
        self.outcome: Outcome = "accepted"
        self.reasons: list[Reason] = []
        self.initial = case.initial
        self.emergency = self.initial and case.dials_emergency and case.method in EMERGENCY_METHODS
        self.callback = case.callback_mark and not self.callback_fault()
        self.may_refuse = self.initial and not self.emergency and not self.callback

    def decision(self) -> Decision:
        case, policy = self.case, self.policy
        self.ask_by_dialling()
        asked = _highest(self.understood())
        refusal = None
        try:
            self.remove_malformed()
            self.check_understood()
            self.settle_esnet()
            self.authorize()
            if self.initial:
                self.insert()
            self.hold_to_rate()
            self.remove_lone_wps("stripped")
        except _RefusedError as refused:
            self.outcome, refusal, self.values = refused.outcome, refused.refusal, {}
        granted = self.understood()
        level = _highest(granted)
        rank = level.rank if level else UNMARKED_RANK
        if (self.emergency and not policy.emergency.value) or (
            self.callback and not policy.callbacks.value
        ):
            rank = policy.top_rank
        route = None
        if policy.routes and not refusal and (self.initial or case.dialog_values is None):
            route = choose_route(case, policy, granted, rank, self.emergency, self.callback)
        granted_values = tuple(each.value for each in granted)
        return Decision(
            outcome=self.outcome,
            refusal=refusal,
            values=tuple(self.values.values()),
            granted=granted_values,
            rewrites=bool(self.marking.malformed) or self.values != self.marking.spellings,
            level=level,
            rank=rank,
            counted_as=asked if asked and (not level or asked.rank > level.rank) else level,
            emergency=self.emergency,
            callback=self.callback,
            marked_by_dialling=self.emergency or bool(case.access()),
            drops_callback_mark=case.callback_mark and not self.callback,
            drops_asserted_identity=case.has_asserted and not may_forward_identity(case.peer),
            peer=case.peer,
            route=route,
            reasons=tuple(self.reasons),
            drops_verstat=case.verstat and not may_assert(case.peer),
            per_call=self.initial and not callers_own(case).issuperset(granted_values),
            dscp=at_rank(policy.dscp, rank),
        )

    def understood(self) -> list[Level]:
        return list(filter(None, map(self.policy.levels.get, self.values)))

    def in_namespace(self, namespace: str) -> list[str]:
        return [value for value in self.values if namespace_of(value) == namespace]

    def note(self, text: str, origin: str = "", change: Outcome = "accepted") -> None:
        self.reasons.append(Reason(text, origin))
        self.outcome = max(self.outcome, change, key=_CHANGES.index)

    def origin(self, key: str) -> str:
        return self.treatment.origins.get(key, "")

    def callback_fault(self) -> str:
        """Why the callback mark is not honoured, or nothing if it is."""
        case = self.case
        if not self.initial or not (case.user.is_psap or case.attestation.callback):
            return "the callback mark is not vouched for"
        if case.callback_misspelt:
            return "the callback mark is misspelt"
        if self.policy.callbacks.require_recent_call and not case.callee_called_emergency:
            return "the callback's callee has made no recent emergency call"
        return ""

    def ask_by_dialling(self) -> None:
        if not (access := self.case.access(authorize=True)):
            return
        levels = self.policy.levels
        for sent in self.in_namespace(namespace_of(access.value)):
            if sent in levels and levels[sent].rank >= levels[access.value].rank:
                return
            del self.values[sent]
        self.values[access.value] = access.value
        self.note(f"its number asks for {access.value}", access.origin)

    def remove_malformed(self) -> None:
        faulty = bool(self.marking.malformed)
        if faulty:
            self.note("malformed values give no priority", self.origin("malformed"), "malformed")
        if self.case.hides_marks:
            faulty = True
            self.note(HIDDEN_MARKS, self.origin("malformed"), "malformed")
        faulty |= self.remove_lone_wps("malformed")
        if faulty and self.may_refuse and self.treatment.malformed == "reject":
            raise _RefusedError("malformed", Refusal(400, "Malformed Resource-Priority"))

    def remove_lone_wps(self, change: Outcome) -> bool:
        if not self.treatment.wps_requires_ets or "wps" not in self.policy.namespaces:
            return False
        lone = [] if self.in_namespace("ets") else self.in_namespace("wps")
        for value in lone:
            del self.values[value]
            self.note(f"{value} needs an ets value", self.origin("wps_requires_ets"), change)
        return bool(lone)

    def check_understood(self) -> None:
        case = self.case
        # A callback mark never fails a call (RFC 7090 section 5.2), not even through its esnet.
        if self.may_refuse and case.requires and not case.callback_mark and not self.understood():
            self.note("priority is required and no value is understood")
            offers = offered_values(case, self.policy)
            raise _RefusedError("unknown", Refusal(417, "Unknown Resource-Priority", offers))

    def settle_esnet(self) -> None:
        emergency, callbacks = self.policy.emergency, self.policy.callbacks
        if self.case.callback_mark and not self.callback:
            self.note(self.callback_fault(), callbacks.origin, "stripped")
            if self.initial and not self.emergency:
                for level in self.understood():
                    if level.namespace == "esnet":
                        del self.values[level.value]
        if self.emergency:
            if (peer := self.case.peer) and peer.emergency_only:
                self.note("its peer sends only emergency calls", peer.origin)
            self.note("an emergency call", emergency.origin)
            self.mark_as(emergency.value, emergency.origin)
        elif self.callback:
            self.note("an honoured PSAP callback", callbacks.origin)
            self.mark_as(callbacks.value, callbacks.origin)

    def mark_as(self, value: str | None, origin: str) -> None:
        """Give the call `value`, unless it brings an authorized one in that namespace."""
        if value is None:
            return
        self.allowed.add(value)
        for sent in self.in_namespace(namespace_of(value)):
            if sent in self.allowed and sent in self.policy.levels:
                return
            del self.values[sent]
            lowered = sent in self.policy.levels and (
                self.policy.levels[sent].rank > self.policy.levels[value].rank
            )
            self.note(f"{sent} is replaced", origin, "downgraded" if lowered else "accepted")
        self.values[value] = value
        self.note(f"marked {value}", origin)

    def authorize(self) -> None:
        case = self.case
        denied = [level for level in self.understood() if level.value not in self.allowed]
        if not denied:
            return
        key = "unauthorized" if case.peer or case.user.identified else "unauthenticated"
        treatment = getattr(self.treatment, key)
        why = "the caller is not authenticated" if key == "unauthenticated" else "not authorized"
        if case.user.ruled_out:
            why += " for this destination"
        if case.attestation.failed:
            why, treatment = f"{why} and a PASSporT failed", "strip"
        if self.may_refuse and treatment in ("challenge", "reject"):
            self.note(f"{', '.join(level.value for level in denied)}: {why}", self.origin(key))
            if treatment == "challenge" and case.can_be_challenged:
                raise _RefusedError("challenged", Refusal(407, "Proxy Authentication Required"))
            offers = offered_values(case, self.policy, own_only=True)
            raise _RefusedError("forbidden", Refusal(403, "Forbidden", offers))
        for level in denied:
            del self.values[level.value]
            lower = self.ceiling_below(level) if treatment == "downgrade" and self.initial else None
            if lower:
                self.values[lower] = lower
                self.note(f"{level.value} becomes {lower}: {why}", self.origin(key), "downgraded")
            else:
                self.note(f"{level.value} is removed: {why}", self.origin(key), "stripped")

    def ceiling_below(self, asked: Level) -> str | None:
        below = (
            level.value
            for level in self.policy.levels.values()
            if level.namespace == asked.namespace and level.rank < asked.rank
        )
        return next((value for value in below if value in self.allowed), None)

    def insert(self) -> None:
        levels = self.policy.levels
        if access := self.case.access():
            wanted = levels[access.value]
            for level in self.understood():
                if level.namespace == wanted.namespace and level.rank < wanted.rank:
                    del self.values[level.value]
            self.mark_as(access.value, access.origin)
        for grant in grants_of(self.case):
            for value in grant.default:
                if not self.in_namespace(namespace_of(value)):
                    self.values[value] = value
                    peer = self.case.peer
                    origin = peer.origin if peer and grant is peer.grant else ""
                    self.note(f"{value} is the caller's default", origin)

    def hold_to_rate(self) -> None:
        peer = self.case.peer
        if peer and self.case.over_rate and not self.emergency and not self.callback:
            for level in self.understood():
                if level.rank > UNMARKED_RANK:
                    del self.values[level.value]
                    self.note(f"{level.value} is over the peer's rate", peer.origin, "stripped")

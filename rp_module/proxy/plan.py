"""What is left to do for a judged request. It travels with the transaction, between processes."""

import json
from functools import lru_cache
from typing import Any, NamedTuple


class Plan(NamedTuple):
    granted: tuple[str, ...] = ()
    marks: tuple[str, ...] | None = None  # to be written; None leaves the header as it came
    per_branch: bool = False  # `marks` and PASSporTs are written by the branch route
    tokens: tuple[tuple[int, tuple[str, ...]], ...] = ()  # each rph Identity line and its claims
    signs: bool = False
    vouched: tuple[str, ...] = ()  # the values that valid PASSporTs cover
    emergency: bool = False
    callback: bool = False
    restores_callback_mark: bool = False  # taken off while a certificate was fetched
    hops: tuple[str, ...] = ()  # the next hop in use, then those still to try
    pool: str = ""
    callee: str = ""
    value: str = ""  # the one that ranks it
    callers: tuple[str, ...] = ()  # of an emergency call that opens the callback window
    labels: tuple[str, ...] = ()  # uncounted until admission has settled its outcome
    peer: str = ""  # who sent it, if responses to that peer are subject to `egress`
    awaits: str = ""  # the certificate without which it cannot be judged
    stage: str = "judged"  # then waited, if it was held; and sent
    units_before: int = 0  # of a session whose re-INVITE asks for more
    per_call: bool = False  # its dialog's grant lasts only while it is up
    followed: bool = False  # it is in the ledger for that reason, if for no other
    rewritten_uris: tuple[str, ...] = ()  # the Request-URIs it was judged by, but for the first
    retarget: str = ""  # the Request-URI that the policy has given it
    counted: tuple[str, ...] = ()  # the labels that it has been counted under already

    @property
    def protection(self) -> str:
        return "emergency" if self.emergency else "callback" if self.callback else ""

    @property
    def needs_ledger(self) -> bool:
        return bool(self.pool or self.callers or self.followed)

    def outside_the_ledger(self) -> "Plan":
        return self._replace(pool="", callers=(), followed=False)


@lru_cache(256)
def dump_plan(plan: Plan) -> str:
    return json.dumps(plan)


def load_plan(text: str | None) -> Plan | None:
    return Plan(*_frozen(json.loads(text))) if text else None


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value

"""The calls for a KEMI script. Each runs the route of the cfg include that its docstring names."""

from collections.abc import Callable
from typing import Any, NamedTuple

import KSR

from rp_module.hosts.kamailio.callbacks import Callbacks
from rp_module.hosts.kamailio.ksr import read
from rp_module.hosts.startup import Settings

__all__ = [
    "Judgement",
    "authenticated",
    "branch",
    "emergency",
    "enforce",
    "failure",
    "from_authenticated",
    "judge",
    "screen",
]

# Outlives a reload of the script, which runs its mod_init again in every worker.
_callbacks: Callbacks | None = None


class Judgement(NamedTuple):
    """The result, which a native script reads from the `rp_` AVPs."""

    outcome: str
    value: str | None  # the highest granted r-value
    rank: int
    emergency: bool
    callback: bool
    routed: bool  # the policy has chosen the destination: relay it
    dscp: int | None  # the code point of its rank


def callbacks(settings: Settings) -> Callbacks:
    global _callbacks
    _callbacks = _callbacks or Callbacks(settings)
    return _callbacks


def attach_to(handler: Any, settings: Settings) -> None:
    """Give the script's object, or under app_python3s its `globals()`, our `rp_` methods."""
    ours = callbacks(settings)
    names = handler if isinstance(handler, dict) else vars(handler)
    names.update({name: getattr(ours, name) for name in vars(Callbacks) if name[:3] == "rp_"})

    def existing(name: str) -> Callable[..., int] | None:
        return names.get(name) or getattr(handler, name, None)

    # Kamailio 5.6 leaves an exception pending if it looks for this one in vain.
    names["ksr_onsend_route"] = existing("ksr_onsend_route") or (lambda *_: 1)
    theirs = existing("ksr_reply_route")

    def ksr_reply_route(*message: object) -> int:
        if KSR.route("_RP_RESPONSE") < 0:
            KSR.set_drop()
            return 1
        return theirs(*message) if theirs else 1

    names["ksr_reply_route"] = ksr_reply_route


def screen() -> bool:
    """RP_SCREEN. False if the request has been answered or dropped."""
    return KSR.route("RP_SCREEN") != 0


def authenticated(identity: str) -> None:
    """Say whose credentials the script has verified, as a SIP URI."""
    KSR.pv.sets("$avp(rp_user)", identity)


def from_authenticated() -> None:
    """RP_AUTHENTICATED."""
    KSR.route("RP_AUTHENTICATED")


def emergency() -> Judgement | None:
    """RP_EMERGENCY. None unless it is an emergency call."""
    routed = KSR.route("RP_EMERGENCY") > 0
    return _judgement(routed) if KSR.pv.geti("$avp(rp_emergency)") else None


def judge() -> Judgement | None:
    """RP_JUDGE. None if the request has been refused."""
    answer = KSR.route("RP_JUDGE")
    return _judgement(answer > 0) if answer else None


def enforce() -> bool:
    """RP. True if the script is to relay the request; False if that is no longer its job."""
    return KSR.route("RP") != 0


def branch() -> None:
    """RP_BRANCH."""
    KSR.route("RP_BRANCH")


def failure() -> bool | None:
    """RP_FAILURE. True: relay it again, to the policy's next hop. None: it has been answered."""
    answer = KSR.route("RP_FAILURE")
    return answer > 0 if answer else None


def _judgement(routed: bool) -> Judgement:
    return Judgement(
        outcome=read(KSR.pv.get, "$avp(rp_outcome)"),
        value=read(KSR.pv.get, "$avp(rp_value)") or None,
        rank=KSR.pv.geti("$avp(rp_rank)"),
        emergency=bool(KSR.pv.geti("$avp(rp_emergency)")),
        callback=bool(KSR.pv.geti("$avp(rp_callback)")),
        routed=routed,
        dscp=None if (dscp := KSR.pv.get("$avp(rp_dscp)")) is None else int(dscp),
    )

"""The checks that are the same for Kamailio and OpenSIPS: the release, the routes, the timers."""

from collections.abc import Generator, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from rp_module.cli.checkup.finding import Finding, fault, ok, warning
from rp_module.cli.checkup.scripts import Script
from rp_module.hosts.cfg import Cfg, armed_in, reaches
from rp_module.policy.model import Policy
from rp_module.shipped import INCLUDE


class RequiredCall(NamedTuple):
    """A route of the module that the operator's cfg must call."""

    route: str
    callers: tuple[str, ...]  # the kinds of unnamed route, of which one must lead to it
    harm: str
    place: str


class Timer(NamedTuple):
    """A timer of the server that must outlast one of the policy."""

    module: str
    parameter: str
    default: int
    per_second: int
    harm: str  # of a short one


ENFORCE = RequiredCall(
    "RP", ("request_route", "route"), "the policy is not enforced", "just before t_relay()"
)
_OWN_ROUTES = (
    ("branch", "RP_BRANCH", "where peers have egress rules its calls lose their marks"),
    ("failure", "RP_FAILURE", "its failed calls keep their places and never fail over"),
)


def check_release(
    name: str, binary: str, version: tuple[int, ...], oldest: tuple[int, int]
) -> Finding:
    release = f"{name} {'.'.join(map(str, version)) or 'of unknown version'} at {binary}"
    if version >= oldest:
        return ok(release)
    return fault(f"{release} is too old", "use {}.{} or later".format(*oldest))


def read_cfg(path: Path | None) -> Generator[Finding, None, Cfg | None]:
    try:
        return Cfg(path) if path else None
    except OSError as error:
        stale = Path(error.filename).name == INCLUDE
        yield fault(
            f"cannot read {error.filename} ({error.strerror})",
            "run rpctl install again" if stale else "correct the path or the permissions",
        )
        return None


def check_include(cfg: Cfg) -> Generator[Finding, None, bool]:
    if not cfg.has_include:
        yield fault(
            f"{cfg.path} does not include {INCLUDE}",
            "run rpctl install, and add the line that it prints after the modules",
        )
    return cfg.has_include


def check_routes(script: Script, required: Iterable[RequiredCall]) -> Iterator[Finding]:
    where, calls, spelt = script.path, script.calls, script.spell
    faults = [
        fault(f"{where} never calls {spelt(route)}, so {harm}", f"call it {place}")
        for route, callers, harm, place in required
        if not any(reaches(calls, (kind, ""), route) for kind in callers)
    ]
    faults += (
        fault(
            f"{where} arms the {kind} route {name}, which never calls {spelt(ours)}, so {harm}",
            f"call {spelt(ours)} first in it",
        )
        for kind, ours, harm in _OWN_ROUTES
        for name in armed_in(script.text, kind)
        if not reaches(calls, (f"{kind}_route", name), ours)
    )
    yield from faults or [ok(f"{where} calls the policy wherever it must")]


def check_timers(cfg: Cfg, policy: Policy, timers: Iterable[Timer]) -> Iterator[Finding]:
    waits = [(pool.queue.timeout, name) for name, pool in policy.pools.items() if pool.queue]
    (wait, pool), ring = max(waits, default=(0, "")), policy.sessions.ring_timeout
    for_queues, for_ringing = [], []
    for module, name, default, per_second, harm in timers:
        written = cfg.parameter(module, name) or ""
        seconds = (int(written) if written.isdigit() else default) / per_second
        if module in {"tm", *cfg.modules} and seconds < wait:
            for_queues.append(
                warning(
                    f"{module}'s {name} is {seconds:g} s, shorter than the {wait:g} s that a "
                    f"call may wait for pool {pool}: {harm}",
                    f'set modparam("{module}", "{name}", {round((wait + 10) * per_second)})',
                )
            )
        elif policy.pools and module == "tm" and seconds < ring:
            enough = round((ring + 10) * per_second)
            for_ringing.append(
                warning(
                    f"tm's {name} is {seconds:g} s, so it ends a ringing call before the "
                    f"{ring:g} s of sessions.ring_timeout",
                    f'set modparam("tm", "{name}", {enough}), or shorten ring_timeout',
                )
            )
    if waits:
        yield from for_queues or [ok("the cfg's timers outlast the queues")]
    yield from for_ringing

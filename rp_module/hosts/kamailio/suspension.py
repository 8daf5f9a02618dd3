"""Suspends a request in tm, and gives it back the timers and the socket that it had."""

import KSR

from rp_module.hosts.kamailio import edits, internals
from rp_module.hosts.kamailio.internals import TICKS_PER_SECOND, Timers
from rp_module.hosts.kamailio.ksr import milliseconds, read


def suspend(seconds: float, queued: bool) -> bool:
    # tm's timers run on while it is suspended. The odd ticks tell ours from the script's.
    ticks = milliseconds(seconds) * TICKS_PER_SECOND // 1000
    ours = Timers(fr=ticks + 3, fr_inv=ticks + 5, lifetime=ticks + 7)
    scripts = internals.replaced_timers(ours, lambda: _set_timers(ours))
    KSR.pv.sets("$avp(_rp_timers)", " ".join(map(str, scripts)))
    KSR.pv.sets("$avp(_rp_socket)", str(internals.default_socket()))
    edits.keep_scripts_edits()
    KSR.pv.seti("$var(rp_is_queued)", int(queued))
    return KSR.route("_RP_SUSPEND") > 0


def restore_timers() -> None:
    """As the request is resumed, after the cfg has given it tm's defaults."""
    _set_timers(Timers._make(map(int, read(KSR.pv.get, "$avp(_rp_timers)").split())))


def restore_socket() -> None:
    """For each attempt to relay a request that has been suspended."""
    if (socket := read(KSR.pv.get, "$avp(_rp_socket)")) and not internals.default_socket():
        internals.set_default_socket(int(socket))


def _set_timers(timers: Timers) -> None:
    """tm leaves alone one that is 0."""
    fr, fr_inv, lifetime = (ticks * 1000 // TICKS_PER_SECOND for ticks in timers)
    KSR.tm.t_set_max_lifetime(lifetime, lifetime)
    KSR.tm.t_set_fr(fr_inv, fr)

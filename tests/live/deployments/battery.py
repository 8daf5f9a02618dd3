"""What every deployment must do. A test class inherits it, and names its `deployment`.

After each test, `Deployment.finish` hangs up what is left, makes the deployment's own observations
of every call, and requires an empty pool, a clean log and phones that had nothing to refuse.
"""

import re

import pytest

from tests.live.deployments.deployment import OUTSIDE_THE_POOL
from tests.live.phones import values

REASON = 'preemption;cause=1;text="UA Preemption"'
PROBE = "500ms"
SIDES = ("caller", "callee")
_ALWAYS_VARYING = (r"(?<=;branch=)[^;,\s]+", r"(?<=;rpriority=)\w+")
_SECONDS_APART = 1.5  # OpenSIPS counts whole seconds, and a lost timer is off by 15 or more


def ends(call, first):
    return (call.caller, call.callee) if first == "caller" else (call.callee, call.caller)


def is_preempted(call):
    for end in (call.caller, call.callee):
        assert end.gets("BYE").fields.get("reason") == [REASON]


def is_probed(site, call, times):
    counts = {end: len(end.got("OPTIONS")) + times for end in (call.caller, call.callee)}
    for end, enough in counts.items():
        site.wait(
            lambda end=end, enough=enough: end.is_over or len(end.got("OPTIONS")) >= enough,
            f"{times} probes at the {end.phone.name}",
        )
    assert not call.caller.is_over and not call.callee.is_over, "a healthy call was hung up"


def is_kept_and_preempted(site):
    """The short way through, for a deployment that has a namespace to itself."""
    with site.cleanup:
        site.start()
        site.reload(probe=PROBE)
        is_probed(site, victim := site.connect(), 3)
        site.connect("dsn.flash")
        is_preempted(victim)
        site.finish()


def as_next_hops_saw(site, call):
    """Who got what from where, less what no two calls share; and when."""
    arrivals = [
        arrival
        for arrival in site.network.arrivals
        if arrival.phone is not call.caller.phone and call.name in arrival.text
    ]
    seen = []
    for arrival in arrivals:
        text = arrival.text.replace(call.name, "NAME")
        for pattern in (*site.varying, *_ALWAYS_VARYING):
            text = re.sub(pattern, "*", text)
        seen.append(f"{arrival.phone.name} from {arrival.source}\n{text}")
    # Two phones may be read in either order.
    by_phone = sorted(range(len(seen)), key=lambda index: arrivals[index].phone.name)
    times = [arrivals[index].time - arrivals[0].time for index in by_phone]
    return "\n".join(seen[index] for index in by_phone), times


def goes_on_alike(site, straight, delayed):
    expected, expected_times = as_next_hops_saw(site, straight)
    seen, times = as_next_hops_saw(site, delayed)
    assert re.search("^INVITE .*^ACK .*^BYE ", expected, re.MULTILINE | re.DOTALL)
    assert seen.splitlines() == expected.splitlines()
    assert times == pytest.approx(expected_times, abs=_SECONDS_APART)


def stays_removed_after_the_queue(site, marks):
    """On every attempt, where the deployment makes several. Returns their INVITEs."""
    forged = "P-Asserted-Identity: <sip:chief@example.com>", "Priority: psap-callback"
    holder, call = site.connect(), site.dial(marks, *forged)
    call.caller.hears(182)
    site.hang_up(holder)
    site.answer(call)
    arrived = (arrival.message for arrival in site.network.arrivals)
    invites = [m for m in arrived if m.method == "INVITE" and m.first("subject") == call.name]
    for invite in invites:
        assert values(invite) == ["ets.0"]
        assert not {"p-asserted-identity", "priority"} & set(invite.fields)
    return invites


class Battery:
    def test_grant(self, site):
        for options in ({}, {"number": OUTSIDE_THE_POOL}):
            call = site.connect("dsn.flash", **options)
            assert values(call.callee.invite.message) == ["dsn.flash"]
            # The callee has no grant of its own, only the dialog's.
            for sender, other in (ends(call, side) for side in SIDES):
                again = sender.asks(other, "INVITE", "Resource-Priority: dsn.flash")
                assert values(again) == ["dsn.flash"]
        site.holds(site.calls[0])

    def test_forgery(self, site):
        site.dial("dsn.flash-override").caller.hears(403)
        identity = "P-Asserted-Identity: <sip:chief@example.com>"
        call = site.connect("dsn.flash, esnet.4", identity, phone=site.stranger)
        assert values(call.callee.invite.message) == []
        assert "chief" not in call.callee.invite.text
        for sender, other in (ends(call, side) for side in SIDES):
            assert values(sender.asks(other, "INFO", "Resource-Priority: dsn.flash")) == []

    def test_911(self, site):
        holder = site.connect()
        call = site.connect(number="911", phone=site.stranger)
        assert values(call.callee.invite.message) == ["esnet.1"]
        site.holds(holder, call)
        again = call.callee.asks(call.caller, "INVITE", "Resource-Priority: esnet.1")
        assert values(again) == ["esnet.1"]

    @pytest.mark.parametrize("side", SIDES)
    def test_bye(self, site, side):
        call = site.connect()
        site.holds(call)
        sender, other = ends(call, side)
        sender.asks(other, "BYE")

    def test_declined(self, site):
        call = site.ring(site.dial())
        site.holds(call)
        call.callee.reply("486 Busy Here")
        call.caller.hears(486)

    def test_cancelled_while_ringing(self, site):
        call = site.ring(site.dial())
        call.caller.cancel()
        call.callee.gets("CANCEL")
        call.caller.hears(487)

    def test_refused(self, site):
        site.connect()
        site.dial().caller.hears(488)

    def test_queue(self, site):
        holder, call = site.connect(), site.queue()
        site.holds(holder, waiting=1)
        site.hang_up(holder)
        site.answer(call)
        site.holds(call)
        again = call.callee.asks(call.caller, "INVITE", "Resource-Priority: ets.0")
        assert values(again) == ["ets.0"]
        call.caller.asks(call.callee, "INVITE")

    def test_what_was_removed_stays_removed_after_the_queue(self, site):
        stays_removed_after_the_queue(site, "ets.0, malformed")

    def test_timed_out_in_the_queue(self, site):
        site.reload(queue={"timeout": "200ms"})
        site.connect()
        site.dial("ets.0").caller.hears(408)

    def test_cancelled_in_the_queue(self, site):
        holder, call = site.connect(), site.queue()
        call.caller.cancel()
        call.caller.hears(487)
        site.holds(holder)

    def test_preempted_while_answered(self, site):
        victim = site.connect()
        for sender, other in (ends(victim, side) for side in SIDES):
            sender.asks(other, "INFO")
        call = site.connect("dsn.flash")
        is_preempted(victim)
        site.holds(call)

    def test_preempted_while_ringing(self, site):
        victim = site.ring(site.dial())
        call = site.connect("dsn.flash")
        assert victim.callee.gets("CANCEL").fields.get("reason") == [REASON]
        assert victim.caller.hears(488).fields.get("reason") == [REASON]
        site.holds(call)

    def test_preempted_after_the_queue(self, site):
        holder, victim = site.connect(), site.queue()
        site.hang_up(holder)
        site.answer(victim)
        site.connect("dsn.flash")
        is_preempted(victim)

    def test_probes(self, site):
        """A healthy call outlasts them. Once its callee has forgotten it, the next one ends it."""
        site.reload(probe=PROBE)
        call = site.connect()
        is_probed(site, call, 3)
        for sender, other in (ends(call, side) for side in SIDES):
            sender.asks(other, "INFO")
        site.holds(call)
        site.check_up(call)
        call.callee.forget()
        call.caller.gets("BYE")

    def test_the_same_by_way_of_the_queue(self, site):
        for number in site.compared_numbers:
            site.hang_up(straight := site.connect("ets.0", number=number))
            site.holds()
            holder, delayed = site.connect(), site.queue(number=number)
            site.hang_up(holder)
            site.hang_up(site.answer(delayed))
            goes_on_alike(site, straight, delayed)

    def test_the_same_after_preempting(self, site):
        for number in site.compared_numbers:
            site.hang_up(straight := site.connect("dsn.flash", number=number))
            site.holds()
            victim = site.connect()
            site.hang_up(delayed := site.connect("dsn.flash", number=number))
            is_preempted(victim)
            goes_on_alike(site, straight, delayed)

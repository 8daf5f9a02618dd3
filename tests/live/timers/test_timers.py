"""Phones that answer late, ring long and lose datagrams, under the hosts' default timers.

The cases that are selected all run at once, so the file takes about as long as its longest wait.
"""

import time
from contextlib import ExitStack
from functools import partial
from itertools import product

import pytest

from tests.live.phones import AUDIO, values
from tests.live.pools.test_preemption import told
from tests.live.servers import WAYS
from tests.live.side_by_side import PSAP, Case, begin

ONE_LINE = {"capacity": 1, "preempt": True, "queue": {}}
CALLBACK = "Priority: psap-callback", f"P-Asserted-Identity: <{PSAP}>"
# What is dialled, by whom, with which headers, and the value that it is given.
URGENT = {
    "sos": ({"uri": "urn:service:sos"}, (), "esnet.1"),
    "911": ({"uri": "sip:911@example.com"}, (), "esnet.1"),
    "callback": ({"uri": "sip:alice@example.com", "caller": PSAP}, CALLBACK, "esnet.0"),
}
PROGRESS = {"one-180": False, "repeated-182": True}


def ring(caller, callee, seconds, repeats=False):
    """Keeps the caller waiting, and fails as soon as the proxy gives up on the call."""
    start, status = time.monotonic(), "182 Queued" if repeats else "180 Ringing"
    callee.reply(status)
    caller.response(int(status[:3]))
    while (left := start + seconds - time.monotonic()) > 0:
        final = caller.phone.within(min(left, 20), lambda m: caller.owns(m) and m.status >= 200)
        assert not final, f"{final} after {time.monotonic() - start:.1f} s of ringing"
        if repeats:
            callee.reply(status)
    assert callee.phone.requests("CANCEL", caller) == []


def connect(scene):
    return scene.proxy.connect(scene.phone, callee=scene.callee)


def dial_911(scene, lost=0, first_hop=None):
    caller = scene.phone.prepare("sip:911@example.com")
    for _ in range(lost):
        scene.callee.lose(caller, "received", "INVITE")
    caller.send("INVITE")
    if first_hop == "refuses":
        scene.hops[0].incoming(caller).reply("503 Service Unavailable")
    callee = scene.callee.incoming(caller, seconds=45)
    assert callee.values == ["esnet.1"]
    return caller, callee


def the_first_response_is_late(scene, seconds, first_hop):
    caller, callee = dial_911(scene, first_hop=first_hop)
    assert not caller.phone.within(seconds, lambda m: m.status >= 200)
    assert len(scene.callee.requests("INVITE", caller)) >= 3  # after 0, 0.5 and 1.5 s
    ring(caller, callee, 1)
    callee.pick_up(caller)
    caller.hang_up(callee)


def the_invite_is_lost(scene, times, first_hop):
    caller, callee = dial_911(scene, times, first_hop)
    assert scene.callee.has_lost_all(caller)
    callee.pick_up(caller)
    caller.hang_up(callee)


def a_call_that_preempted_rings(scene, seconds):
    victim = connect(scene)
    caller = scene.phone.send("dsn.flash")
    told(*victim)
    rings_and_is_answered(scene, caller, seconds)


def a_call_that_queued_rings(scene, seconds, marks="ets.0", **dialled):
    holder, holders_callee = connect(scene)
    caller = scene.phone.send(marks, **dialled)
    caller.response(182)
    holder.hang_up(holders_callee)
    rings_and_is_answered(scene, caller, seconds)


def rings_and_is_answered(scene, caller, seconds):
    callee = scene.callee.incoming(caller)
    ring(caller, callee, seconds)
    callee.pick_up(caller)
    callee.hang_up(caller)
    scene.settles(0)


def an_urgent_call_rings(scene, kind, repeats):
    parties, headers, value = URGENT[kind]
    caller = scene.phone.send(None, *headers, **parties)
    callee = scene.callee.incoming(caller)
    assert callee.values == [value]
    ring(caller, callee, 220, repeats)
    callee.pick_up(caller)
    caller.send("INVITE", f"Resource-Priority: {value}")
    assert values(callee.expect("INVITE")) == [value]
    callee.pick_up(caller)
    caller.hang_up(callee)


def an_ordinary_call_rings(scene, repeats):
    """Timer C is above three minutes (RFC 3261 section 16.6)."""
    caller = scene.phone.send()
    callee = scene.callee.incoming(caller)
    ring(caller, callee, 186, repeats)
    callee.pick_up(caller)
    caller.hang_up(callee)


def a_pooled_call_rings_out(scene, limit, repeats):
    start = time.monotonic()
    caller = scene.phone.send()
    callee = scene.callee.incoming(caller)
    ring(caller, callee, limit - 10, repeats)
    scene.settles(1)
    caller.response(408, seconds=20)
    assert limit - 0.5 < time.monotonic() - start < limit + 10
    callee.cancelled()
    scene.settles(0)


def dial_with_a_loss(scene, end, direction, name):
    caller = scene.phone.prepare()
    loser = scene.phone if end == "caller" else scene.callee
    loser.lose(caller, direction, name)
    return caller, scene.callee.incoming(caller.send("INVITE")), loser


def an_answered_call_loses(scene, **loss):
    caller, callee, loser = dial_with_a_loss(scene, **loss)
    callee.reply("200 OK", body=AUDIO)
    caller.response(200)
    caller.send("ACK")
    callee.expect("ACK")
    # Longer than sessions.ack_timeout, after which a call whose ACK went unnoticed is hung up.
    assert not caller.phone.within(36, lambda m: m.method == "BYE")
    scene.settles(1)
    caller.hang_up(callee)
    scene.settles(0)
    assert loser.has_lost_all(caller)


def a_cancelled_call_loses(scene, **loss):
    caller, callee, loser = dial_with_a_loss(scene, **loss)
    ring(caller, callee, 0)
    scene.settles(1)
    caller.send("CANCEL")
    callee.cancelled()
    caller.response(487)
    callee.expect("ACK")
    scene.settles(0)
    assert loser.has_lost_all(caller)


def an_answered_victim_loses(scene, **loss):
    victim, victims_callee, loser = dial_with_a_loss(scene, **loss)
    victims_callee.pick_up(victim)
    caller, callee = scene.proxy.connect(scene.phone, "dsn.flash", callee=scene.callee)
    told(victim, victims_callee)
    assert loser.has_lost_all(victim)
    scene.settles(1)
    caller.hang_up(callee)
    scene.settles(0)


def a_ringing_victim_loses(scene, **loss):
    victim, victims_callee, loser = dial_with_a_loss(scene, **loss)
    ring(victim, victims_callee, 0)
    caller, callee = scene.proxy.connect(scene.phone, "dsn.flash", callee=scene.callee)
    assert victims_callee.cancelled().first("reason").startswith("preemption")
    victim.response(488)
    assert loser.has_lost_all(victim)
    caller.hang_up(callee)
    scene.settles(0)


# Each message is lost on its way to the proxy, and on its way from it.
LOSSES = {
    an_answered_call_loses: {
        "caller": ["INVITE", "ACK", "BYE"],
        "callee": ["200 INVITE", "200 BYE"],
    },
    a_cancelled_call_loses: {"caller": ["CANCEL"], "callee": ["487 INVITE"]},
}
OTHER_END = {"caller": "callee", "callee": "caller"}


def losses():
    for play, senders in LOSSES.items():
        for end, names in senders.items():
            for name in names:
                yield play, end, "sent", name
                yield play, OTHER_END[end], "received", name
    yield an_answered_victim_loses, "caller", "received", "BYE"
    yield an_answered_victim_loses, "callee", "received", "BYE"
    yield a_ringing_victim_loses, "caller", "received", "488 INVITE"
    yield a_ringing_victim_loses, "callee", "received", "CANCEL"


def cases_of(way):
    def case(play, *words, **setting):
        name = "-".join([play.func.__name__, *map(str, words), way]).replace(" ", "-")
        return Case(name, play, way, **setting)

    routings = {
        "script": {},
        "script-pooled": {"pool": ONE_LINE},
        "policy": {"hops": 1},
        "policy-pooled": {"hops": 1, "pool": ONE_LINE},
    }
    if way == "serve":
        for progress, repeats in PROGRESS.items():
            for limit, sessions in ((230, {"ring_timeout": "230s"}), (200, {})):
                play = partial(a_pooled_call_rings_out, limit=limit, repeats=repeats)
                yield case(play, limit, progress, pool=ONE_LINE, sessions=sessions)
            for routing in ("script", "policy"):
                play = partial(an_ordinary_call_rings, repeats=repeats)
                yield case(play, routing, progress, **routings[routing])

    for kind, routing, progress in product(URGENT, routings, PROGRESS):
        play = partial(an_urgent_call_rings, kind=kind, repeats=PROGRESS[progress])
        stranger = routing == "script" and kind != "callback"
        yield case(play, kind, routing, progress, stranger=stranger, **routings[routing])
    play = partial(a_call_that_queued_rings, seconds=220, marks=None, uri="sip:911@example.com")
    yield case(play, "911", pool=ONE_LINE)

    # Well beyond the time for which such a call may be held, which a queue's timeout adds to.
    for routing, hops in (("script", 0), ("policy", 1)):
        play = partial(a_call_that_preempted_rings, seconds=60)
        yield case(play, routing, hops=hops, pool={"capacity": 1, "preempt": True})
        yield case(partial(a_call_that_queued_rings, seconds=60), routing, hops=hops, pool=ONE_LINE)

    paths = [(routing, None, setting) for routing, setting in routings.items()]
    paths += [(f"first-hop-{fault}", fault, {"hops": 2}) for fault in ("refuses", "is-silent")]
    for routing, first_hop, setting in paths:
        for seconds in (4, 20):
            play = partial(the_first_response_is_late, seconds=seconds, first_hop=first_hop)
            yield case(play, f"{seconds}s", routing, **setting)
        for times in (1, 3):
            play = partial(the_invite_is_lost, times=times, first_hop=first_hop)
            yield case(play, f"{times}x", routing, **setting)

    for play, end, direction, name in losses():
        losing = partial(play, end=end, direction=direction, name=name)
        yield case(losing, name, direction, "by", end, pool=ONE_LINE)


CASES = [case for way in WAYS for case in cases_of(way)]


@pytest.fixture(scope="module")
def outcomes(request, start_shared_proxy):
    selected = [
        item.callspec.params["case"] for item in request.session.items if item.path == request.path
    ]
    with ExitStack() as cleanup:
        yield begin(selected, start_shared_proxy, cleanup)


@pytest.mark.slow
@pytest.mark.timeout(480)
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_with_default_timers(outcomes, case):
    outcomes[case].result()

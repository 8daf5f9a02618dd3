"""The pool keys `emergency` and `overflow`, on the wire."""

import json

import pytest

from tests.live.clusters import joined, make_patient
from tests.live.messages import sdp
from tests.live.pools.test_preemption import REASON, order_at, told
from tests.live.pools.test_queueing import queued
from tests.live.redis_server import RedisServer

CORE = "127.0.0.2"
SOS = {"uri": "sip:911@example.com"}
CALLBACK = ("Priority: psap-callback", "P-Asserted-Identity: <sip:psap@city.example.org>")

with_and_without_esnet = pytest.mark.parametrize("esnet", [True, False], ids=["esnet", "unlisted"])


def policy(esnet=True, cluster=None, **pool):
    allow = ["dsn.flash", "ets.0", *["esnet.1"] * esnet]
    keys = {
        "version": 1,
        "namespaces": [*["esnet"] * esnet, "dsn", "ets"],
        "peers": {"core": {"addresses": [CORE], "asserts_identity": True, "allow": allow}},
        "emergency": {"numbers": ["911"]},
        "callbacks": {"psaps": ["sip:psap@city.example.org"]},
        "routes": [{"pool": "trunk"}],
        "pools": {"trunk": pool},
    }
    return json.dumps(keys | ({"cluster": cluster} if cluster else {}))


@with_and_without_esnet
def test_emergency_calls_and_callbacks_overflow_and_nobody_else(start_proxy, way, esnet):
    proxy = start_proxy(policy(esnet, capacity=1, emergency="overflow"), way=way)
    core, stranger = proxy.phone(CORE), proxy.phone()
    ordinary = proxy.connect(core)
    core.send("esnet.1").response(488)
    stranger.send(None, *CALLBACK).response(488)
    emergency = proxy.connect(stranger, **SOS)
    assert emergency[1].invite.joined("resource-priority") == ("esnet.1" if esnet else "")
    callback = proxy.connect(core, None, *CALLBACK)
    stranger.send(**SOS).response(488)
    for units, (caller, callee) in zip((3, 2, 1), (ordinary, emergency, callback), strict=True):
        proxy.settles(units)
        core.send().response(488)
        caller.hang_up(callee)
    proxy.settles(0)
    proxy.connect(core)


@with_and_without_esnet
def test_past_the_overflow_an_emergency_call_waits_for_it(start_proxy, way, esnet):
    proxy = start_proxy(
        policy(esnet, capacity=1, emergency="overflow", overflow=1, queue={}), way=way
    )
    core = proxy.phone(CORE)
    ordinary, its_callee = proxy.connect(core)
    queued(core, "ets.0")
    proxy.connect(core, **SOS)
    second = queued(core, None, **SOS)
    proxy.settles(2, 2)
    ordinary.hang_up(its_callee)
    proxy.callee.incoming(second).pick_up(second)
    proxy.settles(2, 1)


def test_after_an_overflow_with_video_a_preemptor_ends_one_call(start_proxy, way):
    keys = {"cost": {"video": 4}, "preempt": True, "emergency": "overflow", "overflow": 4}
    proxy = start_proxy(policy(capacity=2, **keys), way=way)
    core = proxy.phone(CORE)
    older, newer = proxy.connect(core), proxy.connect(core)
    video = sdp("audio", "video")
    caller = core.send(body=video, **SOS)
    proxy.callee.incoming(caller).pick_up(caller, body=video)
    proxy.connect(core, "dsn.flash")
    told(*newer)
    proxy.settles(6)
    older[0].hang_up(older[1])
    assert proxy.metric("rp_preemptions_total") == 1


@with_and_without_esnet
def test_they_preempt_the_lowest_call_in_a_pool_where_nobody_else_may(start_proxy, way, esnet):
    proxy = start_proxy(policy(esnet, capacity=2, emergency="preempt"), way=way)
    core = proxy.phone(CORE)
    answered = proxy.connect(core, "dsn.flash")
    ringing = core.send("ets.0")
    its_callee = proxy.callee.incoming(ringing).reply("180 Ringing")
    ringing.response(180)
    core.send("dsn.flash").response(488)
    core.send("esnet.1").response(488)

    callback = core.send(None, *CALLBACK)
    assert its_callee.cancelled().first("reason") == REASON
    assert ringing.response(488).first("reason") == REASON
    proxy.callee.incoming(callback).pick_up(callback)

    emergency, _ = proxy.connect(core, "dsn.routine", **SOS)
    told(*answered)
    bye, invite = order_at(proxy.callee, ("BYE", answered[0]), ("INVITE", emergency))
    assert bye < invite
    core.send(**SOS).response(488)
    proxy.settles(2)


@pytest.fixture
def redis(tmp_path):
    with RedisServer(tmp_path) as server:
        yield server


@pytest.fixture
def pair(start_proxy, redis, way):
    def start(**pool):
        nodes = []
        for name in ("east", "west"):
            text = policy(cluster={"redis": redis.url, "node": name}, **pool)
            nodes.append(make_patient(start_proxy(text, started=False, way=way)).start())
        joined(*nodes)
        return nodes

    return start


def test_nodes_share_one_overflow_and_each_has_it_when_cut_off(pair, redis):
    east, west = pair(capacity=1, emergency="overflow", overflow=1)
    east.connect(east.phone())
    west.connect(west.phone(), **SOS)
    east.phone().send(**SOS).response(488)
    redis.kill()
    east.connect(east.phone(), **SOS)
    east.phone().send().response(488)


def test_an_emergency_call_preempts_a_call_on_another_node(pair):
    east, west = pair(capacity=1, emergency="preempt")
    victim = east.connect(east.phone(CORE), "dsn.flash")
    west.connect(west.phone(), **SOS)
    told(*victim)
    east.settles(1)

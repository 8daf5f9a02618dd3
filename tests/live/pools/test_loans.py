"""A busy server's cfg relays ordinary calls against lent units, and every rule of a pool holds."""

import signal
import time

import pytest

from rp_module.shipped import SHIPPED
from tests.live.legs import Leg
from tests.live.phones import AUDIO, values
from tests.live.pools.test_backlog import ALWAYS_BUSY, NO_BATCHES, states, was_preempted

pytestmark = pytest.mark.kamailio

CORE, GATEWAY = "127.0.0.2", "127.0.0.3"
ASSERTED = "P-Asserted-Identity: <sip:+12025550100@example.com>"
POLICY = """
    version: 1
    namespaces: [dsn, ets]
    order: [dsn.flash, ets.0]
    peers:
      core: {{addresses: [127.0.0.2], asserts_identity: true, allow: [dsn.flash, ets.0]}}
      gateway: {{addresses: [127.0.0.3]}}
    emergency: {{numbers: ["911"]}}
    routes:
      - {{match: {{peer: gateway}}, pool: lines}}
      - {{pool: trunk{route}}}
    pools:
      trunk: {{capacity: {capacity}, preempt: true, queue: {{length: 5}}{pool}}}
      lines: {{capacity: 1}}
"""


def policy(capacity=2000, route="", pool=""):
    return POLICY.format(capacity=capacity, route=route, pool=pool)


@pytest.fixture(params=["serve", "native"])
def way(request):
    return request.param


@pytest.fixture
def start(start_proxy):
    def start(text=None, addition=NO_BATCHES, **options):
        proxy = start_proxy(text or policy(), started=False, **options)
        proxy.script_addition = addition
        return proxy.start()

    return start


def borrower(proxy, *headers, source=None, listener=None, callee=None):
    """A phone whose first call has brought about a loan, and is over."""
    phone = proxy.phone(source, listener)
    proxy.passes(phone.send(None, *headers), callee=callee)
    proxy.settles(0)
    return phone


def test_a_lent_call_goes_on_uncounted_and_is_counted_once_before_anyone_could_tell(start, way):
    proxy = start(way=way)
    phone = borrower(proxy)
    caller, callee = proxy.connect(phone)
    assert ";rpg=s" in callee.invite.first("record-route")
    assert proxy.pool()["units"] == 0  # no batch has been recorded
    proxy.passes(phone.send())
    assert states(proxy) == ["answered"]
    assert proxy.counted("accepted") == proxy.counted() == 3
    caller.hang_up(callee)
    proxy.passes(phone.send())
    proxy.settles(0)


def test_a_pool_is_filled_to_its_last_unit_and_no_further(start, way):
    proxy = start(policy(1100, pool=", reserve: {ets.0: 10}"), ALWAYS_BUSY, way=way, workers=4)
    borrower(proxy)
    phones = [proxy.phone(), proxy.phone(CORE)]
    admitted, refused = set(), 0
    for _ in range(30):
        calls = {call.id: call for phone in phones for call in [phone.send() for _ in range(20)]}
        while calls:
            proxy.callee.listen(0.001)
            invites = proxy.callee.requests("INVITE")
            proxy.callee.heard.clear()
            for invite in invites:
                if call := calls.pop(invite.first("call-id"), None):  # or it is a retransmission
                    proxy.callee.incoming(call).reply("100 Trying")
                    admitted.add(call.id)
            for phone in phones:
                phone.catch_up()
                for response in [each for each in phone.unread if each.status == 488]:
                    if call := calls.pop(response.first("call-id"), None):
                        refused += bool(call.response(488))
                phone.unread.clear()
    assert (len(admitted), refused) == (1090, 110)
    proxy.settles(1090)
    proxy.connect(phones[1], "ets.0")


def test_lent_calls_are_preempted_ringing_or_answered(start, way):
    proxy = start(way=way)
    phone = borrower(proxy)
    caller, callee = proxy.connect(phone)
    ringing = phone.send()
    rung = proxy.callee.incoming(ringing).reply("180 Ringing")
    ringing.response(180)
    assert proxy.pool()["units"] == 0
    assert proxy.reload(policy(2)).returncode == 0
    proxy.connect(proxy.phone(CORE), "dsn.flash")
    assert "preemption" in rung.cancelled().first("reason")
    assert "preemption" in ringing.response(488).first("reason")
    proxy.connect(proxy.phone(CORE), "dsn.flash")
    assert was_preempted(caller, callee)
    phone.send().response(488)


def test_a_lent_call_that_is_cancelled_gives_its_place_back(start, way):
    proxy = start(way=way)
    caller = borrower(proxy).send()
    callee = proxy.callee.incoming(caller).reply("180 Ringing")
    caller.response(180)
    caller.send("CANCEL")
    callee.cancelled()
    caller.response(487)
    assert proxy.counted("accepted") == 2
    proxy.settles(0)


def test_a_loan_covers_no_call_that_would_be_judged_otherwise(start):
    proxy = start()
    phone, core = borrower(proxy), borrower(proxy, ASSERTED, source=CORE)
    phone.send("dsn.flash").response(403)
    assert values(proxy.passes(core.send("dsn.flash", ASSERTED))) == ["dsn.flash"]
    for header in (ASSERTED, "Priority: psap-callback", "Priority-Verstat: No-TN-Validation"):
        forwarded = proxy.callee.raw[proxy.passes(phone.send(None, header))]
        assert header.partition(": ")[2].encode() not in forwarded
    proxy.passes(phone.send(uri="sip:911@example.com"))
    assert proxy.metric("rp_emergency_calls_total") == 1

    gateway = proxy.phone(GATEWAY)
    proxy.connect(gateway)
    gateway.send().response(488)


def test_a_peer_that_asserts_identities_borrows_for_every_caller(start):
    proxy = start()
    core = borrower(proxy, ASSERTED, source=CORE)
    _, callee = proxy.connect(core, None, ASSERTED.replace("0100", "0199"))
    assert "0199" in callee.invite.first("p-asserted-identity")
    assert proxy.pool()["units"] == 0


@pytest.mark.parametrize("pool", [", per: caller", ", cost: {video: 4}"])
def test_nothing_is_lent_of_a_pool_that_the_next_calls_could_fill(start, pool):
    proxy = start(policy(pool=pool))
    proxy.callee.incoming(borrower(proxy).send())
    assert proxy.pool()["units"] == 1


def test_a_kemi_script_borrows_nothing_since_its_failures_would_go_unseen(start):
    proxy = start(way="kemi")
    proxy.callee.incoming(borrower(proxy).send())
    assert proxy.pool()["units"] == 1


def test_a_lent_call_fails_over_from_a_silent_next_hop(start, way, new_callee):
    first, second = new_callee(), new_callee()
    proxy = start(policy(route=f', to: ["{first.uri}", "{second.uri}"]'), way=way)
    caller = borrower(proxy, callee=first).send()
    first.incoming(caller)
    assert proxy.pool()["units"] == (way == "native")  # RP_JUDGE must name the next hop at once
    callee = second.incoming(caller, seconds=3)
    assert callee.request.first("record-route").count("rpriority") == 1
    callee.pick_up(caller)
    proxy.passes(caller.phone.send(), callee=first)
    assert states(proxy) == ["answered"]


def test_a_lent_call_that_cannot_be_sent_gives_its_place_back(start):
    proxy = start(next_hop="sip:127.0.0.1:9;transport=sctp")
    phone = proxy.phone()
    for _ in range(3):
        phone.send().response(503)
    proxy.settles(0)
    assert proxy.counted("accepted") == 3


def test_a_second_call_under_the_same_ids_is_ended_and_shares_no_place(start, way):
    proxy = start(addition=ALWAYS_BUSY, way=way)
    phone = borrower(proxy)
    caller, callee = proxy.connect(phone)
    second = phone.send(call_id=caller.id, tag=caller.leg.tag, cseq=7)
    proxy.callee.incoming(second).reply("180 Ringing").expect("CANCEL")
    second.response(482)
    assert states(proxy) == ["answered"]
    assert proxy.counted("blocked") == 1
    caller.hang_up(callee)
    proxy.settles(0)


@pytest.mark.parametrize("call_id", ["x" * 300, "back\\slash", "caf\udce9"])
def test_the_late_answer_of_a_lent_call_is_stopped_whatever_its_call_id(start, call_id):
    proxy = start(policy() + "    sessions: {ring_timeout: 1s}\n", ALWAYS_BUSY)
    caller = borrower(proxy).send(call_id=call_id)
    callee = proxy.callee.incoming(caller).reply("180 Ringing")
    invite = callee.request
    callee.expect("CANCEL")
    callee.reply("200 OK", body=AUDIO, to=invite).expect("BYE")
    caller.phone.catch_up()
    assert 200 not in [message.status for message in caller.phone.heard]


def test_a_lent_call_answered_a_tenth_of_a_second_ago_survives_kill_9(start):
    proxy = start(addition=ALWAYS_BUSY)
    caller, callee = proxy.connect(borrower(proxy))
    time.sleep(0.1)  # the promise itself; asking for the status would wait for the batch
    proxy.policy.write_text(policy(1))
    proxy.restart(signal.SIGKILL)
    proxy.phone(CORE).send("dsn.flash")
    assert was_preempted(caller, callee)


def test_a_lent_caller_behind_nat_gets_its_bye_where_it_came_from(start, monkeypatch):
    config = (SHIPPED / "kamailio" / "examples" / "native.cfg").read_text()
    config = config.replace('loadmodule "tm.so"', 'loadmodule "tm.so"\nloadmodule "nathelper.so"')
    config = config.replace("\trecord_route();", "\trecord_route();\n\tfix_nated_contact();")
    proxy = start(way="native", config=config)
    phone = borrower(proxy)
    with monkeypatch.context() as patch:
        patch.setattr(Leg, "contact", "Contact: <sip:alice@127.0.0.77:9>")
        caller = phone.send()
    callee = proxy.callee.incoming(caller)
    callee.pick_up(caller)
    assert proxy.pool()["units"] == 0
    assert proxy.reload(policy(1)).returncode == 0
    proxy.phone(CORE).send("dsn.flash")
    assert was_preempted(caller, callee)

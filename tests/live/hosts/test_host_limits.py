"""Where a server's own buffers, iterators and allocations could let the module down."""

from contextlib import suppress
from hashlib import md5
from urllib.parse import unquote

import pytest

from tests.live.hosts.test_opensips import INCLUDE, native
from tests.live.overload.test_storms import start_overloaded  # noqa: F401
from tests.live.phones import AUDIO, until, values
from tests.live.pools.test_preemption import CORE, ONE_LINE, told

# Kamailio prints a string with variables in it into 8 kB, or in 6.0 into 32 kB.
BEYOND_THE_BUFFER = "x" * 33_000
NO_POOLS = f"""
    version: 1
    namespaces: [dsn, ets]
    peers:
      core: {{addresses: [{CORE}], allow: [dsn.flash-override, ets.0]}}
"""


def test_a_very_long_call_id_makes_no_token_valid(start_proxy, new_callee):
    proxy, elsewhere = start_proxy(NO_POOLS), new_callee()
    token = md5(b"0").hexdigest()[:20]  # a failed assignment leaves 0 in a variable
    routes = [f"<{proxy.uri};lr;rpriority={token}>"]
    forged = proxy.phone().prepare(elsewhere.uri, routes=routes, call_id=BEYOND_THE_BUFFER)
    forged.leg.remote += ";tag=forged"
    forged.send("INFO")
    until(lambda: proxy.callee.requests("INFO") or elsewhere.requests("INFO"))
    assert not elsewhere.requests("INFO")


def test_before_the_timers_first_tick_no_token_is_valid(start_proxy, new_callee):
    proxy, elsewhere = start_proxy(NO_POOLS, started=False), new_callee()
    proxy.script_addition = (
        "from rp_module.proxy.timer_tick import Timer\nTimer.tick = lambda _: False"
    )
    proxy.launch()
    until(lambda: answers_options(proxy))
    for call_id, text in (("a", "unknown|aunknown"), ("b", "0"), ("c", "0|c0")):
        routes = [f"<{proxy.uri};lr;rpriority={md5(text.encode()).hexdigest()[:20]}>"]
        forged = proxy.phone().prepare(elsewhere.uri, routes=routes, call_id=call_id)
        forged.leg.remote += ";tag=forged"
        forged.send("INFO")
    until(lambda: len(proxy.callee.requests("INFO") + elsewhere.requests("INFO")) >= 3)
    assert not elsewhere.requests("INFO")


def answers_options(proxy):
    phone = proxy.phone()
    with suppress(ConnectionRefusedError):
        phone.send(None, "Max-Forwards: 0", method="OPTIONS")
        return phone.listen(0.2)


@pytest.mark.parametrize("marks", [None, "ets.0"])
def test_a_dialog_with_a_very_long_call_id_keeps_its_grant(start_proxy, marks):
    proxy = start_proxy(NO_POOLS, way="native", workers=1)
    core = proxy.phone(CORE)
    proxy.passes(core.send(marks))  # from now on the cfg settles such calls alone
    caller, callee = proxy.connect(core, marks, call_id=BEYOND_THE_BUFFER)
    callee.send("INFO", "Resource-Priority: ets.0")
    assert values(caller.expect("INFO")) == ([marks] if marks else [])


def test_a_victim_with_a_very_long_call_id_is_told(start_proxy):
    proxy = start_proxy(ONE_LINE)
    core = proxy.phone(CORE)
    ends = proxy.connect(core, "dsn.routine", call_id=BEYOND_THE_BUFFER)
    proxy.connect(core, "dsn.flash")
    told(*ends)


@pytest.mark.kamailio
def test_one_collection_takes_all_the_counts_of_the_cfg(start_proxy):
    proxy = start_proxy(NO_POOLS, way="native", started=False)
    proxy.script_addition = """
import KSR
from rp_module.hosts.kamailio.timer import KamailioTimer
take_counts = KamailioTimer.take_cfg_counts

def first_collection(self):
    KamailioTimer.take_cfg_counts = take_counts
    for number in range(4):
        KSR.htable.sht_seti("rp_marked", f"accepted_ets.{number}", 1)
    found = take_counts(self)
    KSR.notice(f"collected {len(found.marked)}\\n")
    return found

KamailioTimer.take_cfg_counts = first_collection
"""
    assert proxy.start().logged("collected").endswith("collected 4")


def with_memory_report():
    """Options for an OpenSIPS that tells sip:memory@ how many bytes it has in use."""
    report = 'if ($rU == "memory") { send_reply(200, "$stat(shmem:used_size)"); exit; }\n'
    return native(
        (INCLUDE, f'loadmodule "statistics.so"\n{INCLUDE}'),
        ("\troute(RP_SCREEN);\n", f"{report}route(RP_SCREEN);\n"),
    )


def shared_memory_used(phone):
    answer = phone.send(method="MESSAGE", uri="sip:memory@example.com").response(200)
    return int(answer.start_line[2])


@pytest.mark.opensips
def test_the_timer_leaks_no_shared_memory(start_proxy):
    proxy = start_proxy(NO_POOLS + "    overload: {max_cps: 100}\n", **with_memory_report())
    phone, used = proxy.phone(), []
    for _ in range(40):
        proxy.status()  # waits for the timer's next collection
        used.append(shared_memory_used(phone))
    # A leak shows in both halves. The timer's one move to another process adds 104 bytes in either.
    first, middle, last = used[:10], used[15:25], used[-10:]
    assert min(middle) <= max(first) or min(last) <= max(middle), used


@pytest.mark.parametrize("user", ["a!b", "a!!b", "a!b!c"])
def test_a_victim_is_told_along_a_route_with_exclamation_marks(start_proxy, user):
    proxy = start_proxy(ONE_LINE)
    core = proxy.phone(CORE)
    route = f"<sip:{user}@{core.line.address};lr>"
    victim = core.send("dsn.routine", f"Record-Route: {route}")
    callee = proxy.callee.incoming(victim).reply("200 OK", body=AUDIO)
    victim.response(200)
    victim.leg.routes.remove(route)
    victim.send("ACK")
    callee.expect("ACK")
    proxy.connect(core, "dsn.flash")
    told(victim, callee)
    assert unquote(victim.request.joined("route")) == route


@pytest.mark.opensips
def test_claims_judged_in_overload_leak_no_shared_memory(start_overloaded):  # noqa: F811
    proxy = start_overloaded(3, lowest_rank_served=9, **with_memory_report())
    core, used = proxy.phone(CORE), []
    for _ in range(2):
        for _ in range(90):
            core.send(uri="sip:+17105550100@example.com").response(503)
        used.append(shared_memory_used(core))
    assert used[1] - used[0] < 90 * 4  # a leak takes 8 bytes or more each time


def test_in_overload_each_of_very_many_networks_is_a_peers(start_overloaded):  # noqa: F811
    networks = [f"10.{n // 64}.{n % 64 * 4}.0/23" for n in range(2400)] + ["127.8.0.0/16"]
    proxy = start_overloaded(1, policy=NO_POOLS.replace(CORE, ", ".join(networks)))
    assert values(proxy.passes(proxy.phone("127.8.1.1").send("ets.0"))) == ["ets.0"]


def test_in_overload_a_shed_claim_logs_no_error(start_overloaded):  # noqa: F811
    proxy = start_overloaded(1, policy=NO_POOLS.replace(CORE, f'{CORE}, "2001:db8::/32"'))
    for phone in (proxy.phone(), proxy.phone(CORE)):
        phone.send(None, "Resource-Priority:").response(503)
    assert "ERROR" not in proxy.log


@pytest.mark.parametrize("unparsable", ["no colon", "To: <sip:unclosed", "Content-Length: x"])
def test_an_unparsable_header_carries_no_mark_past_the_proxy(start_proxy, way, unparsable):
    proxy = start_proxy(NO_POOLS, way=way)
    phone, lines = proxy.phone(), ("resource-priority :ets.0,\r\n ets.1", unparsable)
    phone.send(None, *lines)
    caller = phone.send()
    callee = proxy.callee.incoming(caller)
    callee.reply("183 Session Progress", *lines, "Resource-Priority: ets.2")
    callee.pick_up(caller)
    caller.send("INFO", *lines)
    caller.hang_up(callee)
    assert not [
        data for one in (phone, proxy.callee) for data in one.raw.values() if b"ets." in data
    ]

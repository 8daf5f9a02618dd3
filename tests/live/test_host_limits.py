"""Where a server's own buffers, iterators and allocations could let the module down."""

from urllib.parse import unquote

import pytest

from tests.live.phones import AUDIO, values
from tests.live.test_opensips import INCLUDE, native
from tests.live.test_preemption import CORE, ONE_LINE, told

# Kamailio prints a string with variables in it into 8 kB, or in 6.0 into 32 kB.
BEYOND_THE_BUFFER = "x" * 33_000
NO_POOLS = f"""
    version: 1
    namespaces: [dsn, ets]
    peers:
      core: {{addresses: [{CORE}], allow: [dsn.flash-override, ets.0]}}
"""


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
def test_one_tally_takes_all_the_counts_of_the_cfg(start_proxy):
    proxy = start_proxy(NO_POOLS, way="native", started=False)
    proxy.script_addition = """
import KSR
from rp_module.hosts.kamailio.timer import KamailioTimer
tally = KamailioTimer.tally

def first_tally(self):
    KamailioTimer.tally = tally
    for number in range(4):
        KSR.htable.sht_seti("rp_marked", f"aets.{number}", 1)
    found = tally(self)
    KSR.notice(f"tallied {len(found.marked)}\\n")
    return found

KamailioTimer.tally = first_tally
"""
    assert proxy.start().logged("tallied").endswith("tallied 4")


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
        proxy.status()  # waits for the timer's next tally
        used.append(shared_memory_used(phone))
    assert min(used[-10:]) <= max(used[:10]), used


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

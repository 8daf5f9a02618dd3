"""Call records: the lines that a real server writes for real calls."""

import json
import os
import signal
import subprocess
from datetime import UTC, datetime

from tests.live.operations.test_keeper_restart import kill_keeper, status_once_back
from tests.live.phones import until
from tests.live.pools.test_preemption import told
from tests.live.servers import rpctl

CORE = "127.0.0.2"
TRUNK = {"uri": "sip:trunk@example.com"}
ASSERTED = "P-Asserted-Identity: <tel:+12025550123>"
WITHOUT_RECORDS = f"""
    version: 1
    namespaces: [esnet, dsn, ets]
    peers:
      core: {{addresses: [{CORE}], allow: [dsn.flash, ets.1], asserts_identity: true}}
      lenient: {{addresses: [127.0.0.3], allow: [ets.3], unauthorized: downgrade}}
    users: [{{id: "+12025550123", allow: [ets.0]}}]
    emergency: {{numbers: ["911"]}}
    access_numbers: [{{prefix: "+1710", value: ets.2}}]
    callbacks: {{psaps: ["sip:psap@example.org"]}}
"""
PLAIN = WITHOUT_RECORDS + "    records: {file: calls.jsonl}\n"
POOLED = f"""{PLAIN}
    routes: [{{match: {{prefix: trunk}}, pool: trunk}}]
    pools:
      trunk: {{capacity: 1, preempt: true, queue: {{timeout: 20s, timeouts: {{ets.0: 300ms}}}}}}
"""
OVERLOADED = """
from rp_module.overload.controller import Controller, Limits, OverloadLevel
Controller.step = lambda *_: Limits(level=OverloadLevel(1), budget=0, unproven_limit=400)
"""


def lines(proxy, pattern="calls.jsonl"):
    texts = (path.read_text() for path in proxy.directory.glob(pattern))
    return [json.loads(line) for text in texts for line in text.split("\n")[:-1]]


def record(proxy, call):
    """Waits for the call's line, of which there must be just one."""
    (found,) = until(lambda: [line for line in lines(proxy) if line["call_id"] == call.id])
    return found


def has(proxy, call, **expected):
    found = record(proxy, call)
    assert {name: found[name] for name in expected} == expected
    return found


def passed(proxy, call, method="INVITE"):
    proxy.passes(call, method)
    return call


def test_each_use_of_priority_has_one_line_and_an_ordinary_call_none(start_proxy, way):
    proxy = start_proxy(PLAIN, way=way)
    core, stranger, start = proxy.phone(CORE), proxy.phone(), datetime.now(UTC)
    for phone in (core, core, stranger):
        proxy.passes(phone.send())
    users = passed(proxy, core.send("ETS.0, other.1", ASSERTED))
    lowered = passed(proxy, proxy.phone("127.0.0.3").send("ets.0"))
    dialled = passed(proxy, stranger.send(uri="tel:+17105550100"))
    text = passed(proxy, core.send("ets.4", method="MESSAGE"), "MESSAGE")
    mark, psap = "Priority: psap-callback", "P-Asserted-Identity: <sip:psap@example.org>"
    callback = passed(proxy, core.send(None, mark, psap))
    false_callback = passed(proxy, stranger.send(None, mark))
    forged = stranger.send("dsn.flash")
    forged.response(403)
    stranger.line.send(forged.sent)
    emergency, answering = proxy.connect(stranger, uri="sip:911@example.com")
    emergency.hang_up(answering)

    found = has(
        proxy,
        users,
        caller="sip:alice@example.com",
        callee="sip:bob@example.com",
        source=CORE,
        peer="core",
        user="+12025550123",
        asked=["ets.0", "other.1"],
        granted=["ets.0"],
        outcome="accepted",
        duration=None,
    )
    assert f"ets.0 is granted to user +12025550123 [{proxy.policy}:7]" in found["reasons"]
    assert "other.1 is not understood" in found["reasons"]
    assert start <= datetime.fromisoformat(found["time"]) <= datetime.now(UTC)
    has(proxy, lowered, asked=["ets.0"], granted=["ets.3"], outcome="downgraded", peer="lenient")
    assert has(proxy, dialled, asked=[], granted=["ets.2"], peer=None)["reasons"]
    has(proxy, text, method="MESSAGE", granted=["ets.4"])
    has(proxy, callback, callback=True, granted=["esnet.0"], user="sip:psap@example.org")
    has(proxy, false_callback, callback=False, granted=[], outcome="stripped")
    assert has(proxy, forged, granted=[], value=None, outcome="forbidden", response=403)["reasons"]
    assert has(proxy, emergency, emergency=True, granted=["esnet.1"], end="bye")["duration"] >= 0
    proxy.stop()
    assert len(lines(proxy)) == 8


def test_calls_that_the_cfg_had_learnt_to_pass_are_recorded_after_a_reload(start_proxy, way):
    proxy = start_proxy(WITHOUT_RECORDS, way=way)
    core = proxy.phone(CORE)
    for _ in range(6):
        proxy.passes(core.send("ets.1"))
    assert not (proxy.state_dir / "records").exists()
    assert proxy.reload(PLAIN).returncode == 0
    # More than the log's own limit lets through.
    calls = [passed(proxy, core.send("ets.1")).id for _ in range(150)]
    until(lambda: proxy.metric("rp_records_written_total") == 150)
    assert proxy.reload(WITHOUT_RECORDS).returncode == 0
    proxy.passes(core.send("ets.1"))
    proxy.stop()
    assert sorted(line["call_id"] for line in lines(proxy)) == sorted(calls)


def test_priority_that_is_first_used_within_a_dialog_is_recorded(start_proxy):
    proxy = start_proxy(PLAIN)
    core = proxy.phone(CORE)
    calls = [proxy.connect(core, marks) for marks in ("ets.1", None)]
    for caller, callee in calls:
        caller.send("INVITE", "Resource-Priority: ets.1")
        callee.expect("INVITE")
        callee.pick_up(caller)
    has(proxy, calls[1][0], in_dialog=True, granted=["ets.1"], peer="core")
    has(proxy, calls[0][0], in_dialog=False)


def test_a_challenge_and_its_answer_are_one_call(start_proxy):
    policy = PLAIN.replace("+12025550123", "sip:chief@example.com")
    proxy = start_proxy(policy, subscribers=["chief@example.com"])
    silent = proxy.phone().send("ets.0")
    silent.response(407)
    call = passed(proxy, proxy.phone().send("ets.0").log_in("chief"))
    has(proxy, silent, outcome="challenged", response=407, user=None)
    proxy.stop()
    has(proxy, call, outcome="accepted", user="sip:chief@example.com")


def test_waits_refusals_and_who_preempted_whom(start_proxy, way):
    proxy = start_proxy(POOLED, way=way)
    core = proxy.phone(CORE)
    victim, victims_callee = proxy.connect(
        core, None, ASSERTED, caller="sip:vic@example.com", **TRUNK
    )
    flash, flashs_callee = proxy.connect(core, "dsn.flash", **TRUNK)
    told(victim, victims_callee)
    blocked = core.send("dsn.priority", **TRUNK)
    refusal = blocked.response().status
    quitter = core.send("ets.2", **TRUNK)
    quitter.response(182)
    quitter.send("CANCEL").response(487, "INVITE")
    waiter = core.send("ets.1", **TRUNK)
    waiter.response(182)
    late = core.send("ets.0", ASSERTED, **TRUNK)
    late.response(408)
    flash.hang_up(flashs_callee)
    proxy.passes(waiter)

    has(
        proxy,
        victim,
        caller="sip:vic@example.com",
        peer="core",
        user="+12025550123",
        granted=[],
        outcome="preempted",
        preempted_by={"call_id": flash.id, "value": "dsn.flash"},
    )
    found = has(proxy, flash, preempted=[victim.id], end="bye", pools=["trunk"])
    answered, ended = (datetime.fromisoformat(found[name]) for name in ("answered", "ended"))
    assert 0.3 <= found["duration"] < 10
    assert abs((ended - answered).total_seconds() - found["duration"]) < 0.01
    has(proxy, blocked, outcome="blocked", response=refusal)
    has(proxy, quitter, outcome="cancelled", response=487)
    assert 0.25 <= has(proxy, late, outcome="timeout", response=408, end="unanswered")["wait"] < 10
    assert has(proxy, waiter, outcome="accepted", end="unanswered", answered=None)["wait"] >= 0.25
    proxy.stop()
    assert len(lines(proxy)) == 6


def test_a_busy_servers_batches_leave_no_call_without_its_end(start_proxy):
    proxy = start_proxy(POOLED.replace("capacity: 1,", "capacity: 500,"), started=False)
    proxy.script_addition = "\nfrom rp_module.proxy import backlog\nbacklog.BUSY = 2\n"
    core = proxy.start().phone(CORE)
    calls = []
    for number in range(60):
        caller, callee = proxy.connect(core, "ets.1" if number % 2 else None, **TRUNK)
        caller.hang_up(callee)
        calls.append(caller)
    for call in calls[1::2]:
        assert has(proxy, call, end="bye")["duration"] is not None
    assert len(lines(proxy)) == 30


def test_claims_that_the_cfg_sheds_are_recorded(start_proxy, way):
    proxy = start_proxy(PLAIN, way=way, started=False)
    proxy.script_addition = OVERLOADED
    stranger = proxy.start().phone()
    until(lambda: proxy.status()["overload"]["level"])
    calls = [stranger.send("ets.0") for _ in range(5)]
    statuses = [call.response().status for call in calls]
    assert set(statuses) <= {407, 503}
    for call, status in zip(calls, statuses, strict=True):
        found = has(proxy, call, asked=["ets.0"], granted=[], response=status, source="127.0.0.1")
        assert "not checked" in found["reasons"][0]
    for _ in range(20):  # as many as one stranger may make
        stranger.send(uri="urn:service:sos")
    until(lambda: len(proxy.callee.requests("INVITE")) >= 20)
    (emergency := stranger.send(uri="urn:service:sos")).response(503)
    (ordinary := stranger.send()).response(503)
    has(proxy, emergency, emergency=True, outcome="shed", granted=[])
    proxy.stop()
    assert ordinary.id not in [line["call_id"] for line in lines(proxy)]


def test_text_from_the_wire_stays_one_line_of_text(start_proxy):
    proxy = start_proxy(PLAIN)
    call = proxy.phone(CORE).send('ets.1, "\udce9\x1b[2J', caller="sip:\udce9%0a@example.com")
    found = has(proxy, passed(proxy, call), granted=["ets.1"], outcome="malformed")
    assert any("[2J is malformed: an r-value is written" in reason for reason in found["reasons"])
    assert found["caller"] == "sip:\\xe9%0a@example.com"
    assert (proxy.directory / "calls.jsonl").read_text().removesuffix("\n").isprintable()


def test_logrotate_loses_no_line(start_proxy):
    proxy = start_proxy(PLAIN)
    core, settings = proxy.phone(CORE), proxy.directory / "logrotate.conf"
    settings.write_text(f"{proxy.directory}/calls.jsonl {{\nrotate 99\ncreate\nmissingok\n}}\n")
    settings.chmod(0o600)
    rotate = ["logrotate", "--force", "--state", proxy.directory / "logrotate.state", settings]
    calls = []
    for _ in range(4):
        count = len(calls)
        while len(lines(proxy, "calls.jsonl*")) <= count:
            calls.append(passed(proxy, core.send("ets.1")).id)
        subprocess.run(rotate, check=True)
    calls.append(record(proxy, passed(proxy, core.send("ets.1")))["call_id"])
    assert sorted(line["call_id"] for line in lines(proxy, "calls.jsonl*")) == sorted(calls)
    assert (proxy.directory / "calls.jsonl.4").exists()


def test_a_file_that_cannot_be_written_stops_no_call_and_its_loss_is_counted(start_proxy):
    proxy = start_proxy(PLAIN.replace("calls.jsonl", "logs/calls.jsonl"), started=False)
    proxy.keeper_addition = (
        "from rp_module.keeper import record_writer\nrecord_writer._RETRY_SECONDS = 0.2"
    )
    core = proxy.start().phone(CORE)
    for _ in range(3):
        proxy.passes(core.send("ets.1"))
    until(lambda: proxy.metric("rp_records_lost_total", cause="file") == 3)
    proxy.logged("call records cannot be written to .*logs/calls.jsonl .No such file")
    for command in ("status", "doctor"):
        assert "cannot be written" in rpctl(command, "--state-dir", proxy.state_dir).stdout
    (proxy.directory / "logs").mkdir()
    call = passed(proxy, core.send("ets.1"))
    assert until(lambda: lines(proxy, "logs/calls.jsonl"))[0]["call_id"] == call.id
    until(lambda: proxy.status()["records"]["problem"] is None)


def test_a_file_that_blocks_holds_up_no_call(start_proxy):
    proxy = start_proxy(PLAIN, started=False)
    os.mkfifo(pipe := proxy.directory / "calls.jsonl")
    with os.fdopen(os.open(pipe, os.O_RDWR), "rb") as reader:
        core = proxy.start().phone(CORE)
        calls = [passed(proxy, core.send("ets.1")).id for _ in range(300)]  # beyond a pipe's 64 kB
        assert proxy.metric("rp_records_written_total") < 300
        assert sorted(json.loads(reader.readline())["call_id"] for _ in calls) == sorted(calls)


def test_a_call_that_outlives_the_keeper_and_the_server_has_one_whole_line(start_proxy):
    proxy = start_proxy(POOLED, way="native")
    core = proxy.phone(CORE)
    caller, callee = proxy.connect(core, "ets.0", ASSERTED, **TRUNK)
    kill_keeper(proxy)
    meanwhile = passed(proxy, core.send("ets.1"))
    status_once_back(proxy)
    record(proxy, meanwhile)
    proxy.restart(signal.SIGKILL)
    caller.hang_up(callee)
    assert has(proxy, caller, user="+12025550123", asked=["ets.0"], end="bye")["duration"] > 0

import json
import os
import pty
import random
import subprocess
import time

import dpkt
import pytest
from click.testing import CliRunner

from rp_module.cli.main import main
from tests.live import signing
from tests.live.servers import RPCTL
from tests.unit.cli.captures import PROXY, fragments, invite, packet, tcp, udp, write_capture
from tests.unit.cli.explaining import CORE, FLASH, POLICY, STRANGER, lines, outcomes
from tests.unit.passport.look_alikes import crl
from tests.unit.passport.tokens import CALLER, X5U, claims, identity


def test_each_step_names_its_policy_line(explain):
    flags = ["--source", CORE, "--user", "medic@example.com", "--to", "trunk"]
    assert explain(*flags, "-p", "dsn.flash-override").stdout.splitlines()[1:-1] == [
        "  downgraded: goes on with dsn.flash, at rank 9 of 15 (higher wins; ordinary is 0)",
        "    peer core may use up to dsn.flash  [policy.yaml:5]",
        "    user sip:medic@example.com may use up to ets.2  [policy.yaml:9]",
        "    dsn.flash-override becomes dsn.flash: not authorized  [policy.yaml:3]",
        "    ets.4 is the caller's default  [policy.yaml:9]",
        "    a route sends it to sip:192.0.2.99  [policy.yaml:11]",
        "    it needs a place in pool trunk, of 2  [policy.yaml:13]",
        "    dsn.flash goes to peer exit  [policy.yaml:6]",
    ]


@pytest.mark.parametrize(
    ("value", "why"),
    [
        ("dsn.flsh", "did you mean dsn.flash?"),
        ("DNS.flash", "do not list dns; did you mean dsn.flash?"),
        ("wps.1", "the policy's namespaces do not list wps"),
    ],
)
def test_a_value_that_is_not_understood_is_called_so(explain, value, why):
    _, summary, _, step, _ = explain("--source", CORE, "-p", value).stdout.strip().splitlines()
    assert summary.endswith(f"{value} (not understood), at rank 0 of 15, as an ordinary call")
    assert step.endswith(why)
    assert lines(explain("-p", value, "--json"))[0]["not_understood"] == [value.lower()]


def test_a_malformed_value_is_named(explain):
    shown = explain("-p", "flash", "-p", "ets.1", "-p", "ets.2").stdout
    assert "'flash' is malformed: an r-value is written" in shown
    assert "ets.2 is malformed: a request may carry one value of each namespace" in shown


@pytest.mark.parametrize(
    ("user", "entry"),
    [
        ("+12025550123", "+12025550123"),
        ("+1 (202) 555-0123", "+12025550123"),
        ("TEL:+1-202-555-0123", "+12025550123"),
        ("+12025550123@example.net", "+12025550123"),
        ("4711", "4711"),
        ("+1303*", "+1303*"),
        ("*@example.org", "*@example.org"),
        ("Ann <sips:ann@example.org>", "*@example.org"),
    ],
)
def test_the_user_may_be_any_id_of_the_policy(explain, tmp_path, user, entry):
    users = [{"id": entry, "allow": "ets.1"}]
    keys = {"version": 1, "namespaces": "ets", "users": users}
    (tmp_path / "policy.yaml").write_text(json.dumps(keys))
    shown = explain("--user", user, "-p", "ets.1").stdout
    assert "accepted: goes on with ets.1, at rank 4 of 5" in shown
    assert f"user {entry} may use up to ets.1" in shown
    assert "is not a caller" in explain("--user", "two words").stderr


def test_it_says_where_a_call_goes_that_no_route_sends_anywhere(explain, tmp_path):
    (tmp_path / "policy.yaml").write_text(POLICY.replace(' to: ["sip:192.0.2.99"],', ""))
    assert "has no 'to', so it goes to the server's usual" in explain("--to", "trunk").stdout
    hop = ["--next-hop", "sip:192.0.2.9"]
    assert "has no 'to', so it goes to sip:192.0.2.9" in explain("--to", "trunk", *hop).stdout
    assert "no route matches, so it goes to sip:192.0.2.9" in explain(*hop).stdout


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be", "utf-32", "utf-8-sig", "cp1252"])
def test_subscribers_are_read_in_any_encoding(explain, tmp_path, encoding):
    text = f"# Jos\u00e9's\r\nmedic:example.com:{'0' * 32}\r\n"
    (tmp_path / "subscribers").write_bytes(text.encode(encoding))
    proof = 'Proxy-Authorization: Digest username="medic", realm="example.com"'
    flags = ["-p", "ets.2", "--json", "--subscribers", "subscribers", "-H", proof]
    assert lines(explain(*flags))[0]["values"] == ["ets.2"]


def test_a_stranger_is_challenged_only_where_there_are_subscribers(explain, tmp_path):
    (tmp_path / "subscribers").write_text(f"medic:example.com:{'0' * 32}\n")
    assert lines(explain("-p", "ets.2", "--json"))[0]["response"] == "403 Forbidden"
    flags = ["-p", "ets.2", "--json", "--subscribers", "subscribers"]
    assert lines(explain(*flags))[0]["outcome"] == "challenged"
    proof = 'Proxy-Authorization: Digest username="medic", realm="example.com"'
    assert lines(explain(*flags, "-H", proof))[0]["values"] == ["ets.2"]


def test_text_from_sngrep_gives_each_request_its_source(explain):
    def pasted(source, message):
        return f"2025/03/01 12:00:00.123456 {source}:5060 -> {PROXY}:5060\n{message.decode()}\n"

    text = "".join(
        [
            pasted(CORE, invite("a", FLASH, body="v=0\r\n")),
            pasted(PROXY, b"SIP/2.0 100 Trying\r\nCall-ID: a\r\n\r\n"),
            pasted(STRANGER, invite("b", FLASH)),
            pasted(CORE, invite("c", FLASH, to_tag=";tag=2")),
        ]
    ).replace("\r\n", "\n")
    assert outcomes(explain("-", "--json", input=text)) == [("a", "accepted"), ("b", "forbidden")]


@pytest.mark.parametrize(
    ("encoding", "line_end"),
    [("utf-16", "\r\n"), ("utf-8-sig", "\r\r\n"), ("utf-8", "\r"), ("utf-8", ".\n")],
    ids=["powershell", "converted twice", "bare cr", "ngrep"],
)
def test_text_is_read_as_other_programs_save_it(explain, encoding, line_end):
    caption = f"U 2025/03/01 12:00:00.123456 {CORE}:5060 -> {PROXY}:5060 #1\n"
    text = caption + invite("a", FLASH).decode().replace("\r\n", line_end)
    [line] = lines(explain("-", "--json", input=text.encode(encoding)))
    assert (line["call_id"], line["source"], line["values"]) == ("a", CORE, ["dsn.flash"])


def test_a_captured_request_may_follow_a_line_end(explain, tmp_path):
    capture = write_capture(tmp_path / "a.pcap", [packet(udp(b"\r\n" + invite("a", FLASH)), CORE)])
    assert outcomes(explain(capture, "--json")) == [("a", "accepted")]


def test_indented_text_with_stray_bytes_is_read_and_shown_harmlessly(explain):
    text = b"  " + invite("\x1b[2J", "Subject: Jos\xe9", FLASH).replace(b"\r\n", b"\n  ")
    shown = explain("-", "--source", CORE, input=text).stdout
    assert "accepted: goes on with dsn.flash" in shown
    assert "\x1b" not in shown


@pytest.mark.parametrize("name", ["calls.pcap", "calls.pcapng"])
@pytest.mark.parametrize("link", ["ethernet", "vlan", "any", "any2", "raw"])
def test_a_capture_gives_each_initial_request_once(explain, tmp_path, name, link):
    first = packet(udp(invite("a", FLASH)), CORE)
    packets = [
        first,
        packet(udp(invite("a", FLASH)), PROXY, "192.0.2.99"),
        first,
        packet(udp(b"\x80\x00 not SIP"), CORE),
        packet(udp(invite("b", FLASH)), STRANGER),
        packet(udp(invite("c", FLASH)), "2001:db8::7"),
    ]
    found = outcomes(explain(write_capture(tmp_path / name, packets, link), "--json"))
    assert found == [("a", "accepted"), ("b", "forbidden"), ("c", "accepted")]


def test_the_proxys_address_picks_the_copy_that_reached_it(explain, tmp_path):
    request = udp(invite("a", FLASH))
    capture = write_capture(
        tmp_path / "a.pcap", [packet(request, STRANGER, CORE), packet(request, CORE)]
    )
    assert outcomes(explain(capture, "--json", "--proxy", f"{PROXY}:5060")) == [("a", "accepted")]


@pytest.mark.parametrize("source", [CORE, "2001:db8::7"])
def test_fragments_are_joined_in_any_order(explain, tmp_path, source):
    pieces = fragments(udp(invite("a", f"Subject: {'x' * 300}", FLASH)), source)
    whole = write_capture(tmp_path / "a.pcap", pieces[::-1])
    assert lines(explain(whole, "--json"))[0]["values"] == ["dsn.flash"]
    assert "lack fragments" in explain(write_capture(tmp_path / "b.pcap", pieces[:1])).stderr


def test_a_tcp_stream_is_put_in_order(explain, tmp_path):
    data = b"\r\n\r\n" + invite("a", FLASH, body="v=0\r\n") + invite("b", FLASH) + invite("c")
    first = 2**32 - 100
    segments = [tcp(data[at : at + 90], first + at) for at in range(0, len(data), 90)]
    segments = [segments[1], *segments[:3], *segments[2:]]
    packets = [packet(each, CORE) for each in (tcp(b"", first - 1, dpkt.tcp.TH_SYN), *segments)]
    found = lines(explain(write_capture(tmp_path / "a.pcap", packets), "--json"))
    assert [line["value"] for line in found] == ["dsn.flash", "dsn.flash", None]


def test_two_policies_list_only_the_calls_that_differ(explain, tmp_path):
    (tmp_path / "new.yaml").write_text(POLICY.replace("true, allow: [dsn.flash]", "true"))
    packets = [packet(udp(invite("a", FLASH)), CORE), packet(udp(invite("b")), CORE)]
    capture = write_capture(tmp_path / "a.pcap", packets)
    (change,) = lines(explain(capture, "--compare", "new.yaml", "--json"))
    assert (change["before"]["outcome"], change["after"]["outcome"]) == ("accepted", "stripped")
    shown = explain(capture, "--compare", "new.yaml").stdout
    assert "new.yaml: stripped" in shown
    assert shown.endswith("The result differs for 1 of 2 requests.\n")


def test_rates_and_recent_emergency_calls_follow_the_captures_clock(explain, tmp_path):
    def callback(call_id):
        marks = ["Priority: psap-callback", "P-Asserted-Identity: <sip:psap@example.org>"]
        return packet(udp(invite(call_id, *marks, uri="sip:alice@example.com")), CORE)

    timed = [(100 + t, packet(udp(invite(t, FLASH)), "192.0.2.8")) for t in (0, 0.1, 5)]
    timed += [(200, callback("early")), (210, packet(udp(invite("sos", uri=signing.SOS)), CORE))]
    timed += [(220, callback("timely")), (9000, callback("late"))]
    found = lines(explain(write_capture(tmp_path / "a.pcap", timed), "--json"))
    assert [line["value"] for line in found[:3]] == ["dsn.flash", None, "dsn.flash"]
    assert [line["call_id"] for line in found if line["callback"]] == ["timely"]


def test_a_passport_is_verified_at_the_captures_time_and_once(explain, tmp_path):
    (tmp_path / "policy.yaml").write_text(signing.policy(tmp_path))
    then = time.time() + 3600
    headers = [
        "Resource-Priority: ets.0",
        f"Identity: {identity(signing.SIGNER, claims(then), X5U)}",
    ]
    requests = [
        invite(call_id, *headers, uri=signing.PARTIES["uri"]).replace(
            b"alice", f"+{CALLER}".encode()
        )
        for call_id in "ab"
    ]
    capture = write_capture(tmp_path / "a.pcap", [(then, packet(udp(r), CORE)) for r in requests])
    first, second = lines(explain(capture, "--json"))
    assert (first["values"], second["values"]) == (["ets.0"], [])
    assert "(replayed)" in second["steps"][1]["text"]
    assert "(stale)" in explain(capture, "--at", time.time()).stdout


@pytest.mark.parametrize("name", ["a.pcap", "a.pcapng"])
def test_a_damaged_capture_never_ends_in_a_traceback(explain, tmp_path, name):
    request = invite("a", FLASH)
    packets = [packet(udp(request), CORE), packet(tcp(request, 1), CORE)]
    capture = write_capture(tmp_path / name, [*packets, *fragments(udp(request), "2001:db8::7")])
    sound, chance = capture.read_bytes(), random.Random(1)
    capture.write_bytes(sound[:-30])
    assert outcomes(explain(capture, "--json")) == [("a", "accepted")]
    for _ in range(100):
        damaged = bytearray(sound)
        for _ in range(20):
            damaged[chance.randrange(4, len(sound))] = chance.choice([0, 1, 44, 255])
        capture.write_bytes(damaged)
        assert explain(capture).exit_code in (0, 1)


def test_what_cannot_be_read_is_refused_with_a_remedy(explain, tmp_path):
    wireless = write_capture(tmp_path / "a.pcap", [packet(udp(invite("a")), CORE)], "wireless")
    for arguments, words in (
        ([wireless], "capture with -i any"),
        (["policy.yaml"], "found no initial SIP request"),
        (["missing.txt"], "cannot read missing.txt"),
        ([wireless, "-p", "ets.0"], "leave out -p"),
    ):
        result = explain(*arguments)
        assert (result.exit_code, words in result.stderr) == (1, True), result.stderr


def test_progress_shows_on_a_terminal_and_stays_out_of_the_results(explain, tmp_path):
    capture = write_capture(tmp_path / "a.pcap", [packet(udp(invite("a", FLASH)), CORE)])
    command = [RPCTL, "explain", capture, "--policy", "policy.yaml", "--json"]
    screen, terminal = pty.openpty()
    with os.fdopen(screen, "rb", buffering=0) as shown, os.fdopen(terminal, "wb") as stderr:
        printed = subprocess.check_output(command, stderr=stderr, env={"TERM": "xterm"})
        assert b"Reading" in shown.read(65536)
    assert json.loads(printed)["outcome"] == "accepted"
    assert explain(capture).stderr == ""


def test_it_tells_what_a_border_does_to_an_entering_call(explain, tmp_path):
    peer = f"  carrier: {{addresses: [{STRANGER}], emergency_only: true}}\nusers:"
    text = POLICY.replace("users:", peer) + "emergency: {identifiers: BCF.example.net}"
    (tmp_path / "policy.yaml").write_text(text)
    kept = "Call-Info: <urn:emergency:uid:callid:0123456789:a.example>;purpose=emergency-CallId"

    def border(*flags):
        [line] = lines(explain("--json", "--source", STRANGER, *flags))
        return line["values"], line["retarget"], line["identifiers"]

    assert border("-H", kept) == (["esnet.1"], signing.SOS, ["incident", "source"])
    assert border("--to", f"{signing.SOS}.fire")[1:] == (None, ["call", "incident", "source"])
    assert border("--method", "OPTIONS") == ([], None, [])
    steps = explain("--source", STRANGER).stdout
    assert "its peer sends only emergency calls  [policy.yaml:8]" in steps
    assert "identifiers of bcf.example.net" in steps
    assert "pool 'trunk'" in CliRunner().invoke(main, ["check", "policy.yaml"]).stderr


def test_it_tells_of_verstat_reasons_and_revocation(explain, tmp_path):
    keys = json.loads(signing.policy(tmp_path))
    keys["passport"] |= {"verstat": True, "reasons": True}
    keys["passport"]["authorities"][0]["crl"] = {"file": "ca.crl"}
    (tmp_path / "policy.yaml").write_text(json.dumps(keys))
    header = signing.token("ets.0")
    flags = ["--json", "-p", "ets.0", "-H", f"Identity: {header}", "--to", signing.PARTIES["uri"]]
    flags += ["--user", signing.PARTIES["caller"]]
    [line] = lines(result := explain(*flags))
    assert (line["verstat"], line["stir_reasons"]) == ("RPH-Validation-Passed", [])
    assert "ca.crl cannot be used" in result.stderr
    (tmp_path / "ca.crl").write_bytes(crl(signing.CA, signing.SIGNER))
    [line] = lines(explain(*flags))
    signature = header.partition(";")[0].split(".")[2]
    reason = f'STIR;cause=437;text="Unsupported Credential";ppi="..{signature}"'
    assert (line["values"], line["verstat"], line["stir_reasons"]) == ([], None, [reason])


def test_each_pool_of_a_list_is_named_with_its_party_size_wait_and_refusal(explain, tmp_path):
    (tmp_path / "policy.yaml").write_text("""
        version: 1
        namespaces: [ets]
        users: [{id: "*@example.com", allow: [ets.0], capacity: 30}]
        routes: [{match: {carries: ets}, pool: [customers, trunk]}]
        pools:
          customers: {per: caller, capacity: 2, refuse: 486}
          trunk: {capacity: 9, queue: {timeouts: {ets.1: 90s}}}
    """)
    [line] = lines(explain("--json", "--user", "ann@example.com", "-p", "ets.0"))
    assert (line["pool"], line["pools"]) == ("customers", ["customers", "trunk"])
    assert [step["text"] for step in line["steps"]][-4:] == [
        "it needs a place in pool customers, of 30 for caller *@example.com",
        "that pool refuses with 486 Busy Here",
        "it needs a place in pool trunk, of 9",
        "if that is full, it waits for up to 90 s",
    ]

"""rpctl explain says what the proxy does."""

import json
import time

from tests.live import signing
from tests.live.messages import encode
from tests.live.phones import values
from tests.live.servers import rpctl
from tests.live.signing import CARRIER, CORE, MARK, PARTIES, SOS, token
from tests.unit.cli.captures import packet, udp, write_capture

STRANGER = "127.0.0.9"
MEDIC = "P-Asserted-Identity: <sip:medic@example.com>"
PSAP = "P-Asserted-Identity: <sip:psap@example.org>"


def requests():
    signed = f"Identity: {token()}"
    return [
        (STRANGER, None, [], {}),
        (STRANGER, "dsn.flash", [], {}),
        (STRANGER, "q735.1", ["Require: resource-priority"], {}),
        (STRANGER, "esnet.4", [], {"uri": SOS}),
        (STRANGER, None, [MEDIC], {"uri": "sip:911@example.com"}),
        (STRANGER, None, [MARK, PSAP], {}),
        (STRANGER, "ets.0", [signed], PARTIES),
        (STRANGER, "ets.0", [signed], PARTIES),
        (CARRIER, "dsn.flash", [], {}),
        (CORE, "DSN.Flash, foo.1", [], {}),
        (CORE, "dsn.flash-override, ets.0", [], {}),
        (CORE, "dsn, ets.1", [], {}),
        (CORE, None, [MEDIC], {}),
        (CORE, None, [MARK, PSAP], {}),
    ]


def test_a_capture_of_live_calls_is_explained_as_they_went(start_proxy, tmp_path, way):
    policy = signing.policy(
        tmp_path,
        unauthenticated="reject",
        unauthorized="downgrade",
        users=[{"id": "sip:medic@example.com", "default": ["wps.2"]}],
        callbacks={"psaps": ["sip:psap@example.org"]},
    )
    proxy = start_proxy(policy, way=way)
    calls = []
    for source, marks, headers, options in requests():
        calls.append((source, proxy.phone(source).send(marks, *headers, **options)))
        calls[-1][1].phone.listen(10)  # judged before the next is sent
    packets = [(time.time(), packet(udp(encode(call.sent)), source)) for source, call in calls]
    capture = write_capture(tmp_path / "calls.pcapng", packets)
    printed = rpctl("explain", capture, "--policy", proxy.policy, "--json").stdout
    told = [json.loads(line) for line in printed.splitlines()]
    for (_, call), account in zip(calls, told, strict=True):
        if account["response"]:
            assert " ".join(call.response().start_line[1:]).strip() == account["response"]
            continue
        request = proxy.passes(call)
        assert values(request) == account["values"]
        assert ("priority" in request.fields) == account["callback"]
        if "P-Asserted-Identity" in call.sent:
            assert account["asserted_identity_removed"] != ("p-asserted-identity" in request.fields)
    outcomes = [account["outcome"] for account in told]
    assert len(set(outcomes)) == 6
    assert all(proxy.counted(outcome) == outcomes.count(outcome) for outcome in set(outcomes))

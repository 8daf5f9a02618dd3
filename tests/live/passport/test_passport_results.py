"""What the proxy tells its neighbours of PASSporTs: `verstat`, `reasons`, and a list in `sign`."""

import json

import pytest

from rp_module.passport.authority import make_signer
from rp_module.shipped import SHIPPED
from tests.live import signing
from tests.live.certificate_server import CertificateServer
from tests.live.messages import split_addresses
from tests.live.phones import Phone, values
from tests.live.servers import HOST, WAYS
from tests.live.signing import CA, CALLER, CORE, SIGNER, SOS, counted, send, token
from tests.unit.passport.tokens import verified_claims

PASSED = "RPH-Validation-Passed"
ESNET_SIGNER = make_signer(CA, "esnet")
GATEWAY = "127.0.0.4"


@pytest.fixture(scope="module")
def server():
    with CertificateServer() as running:
        yield running


@pytest.fixture(scope="module")
def hops():
    phones = Phone.listening(), Phone.listening(GATEWAY)
    yield phones
    for phone in phones:
        phone.line.close()


@pytest.fixture(scope="module", params=WAYS)
def proxy(request, start_shared_proxy, tmp_path_factory, server, hops):
    directory = tmp_path_factory.mktemp("keys")
    keys = json.loads(signing.policy(directory, server, sign=True))
    (directory / "esnet.key").write_bytes(ESNET_SIGNER.key_pem)
    esnet = {"key": str(directory / "esnet.key"), "x5u": "https://certs.example.com/esnet.pem"}
    sign = [
        keys["passport"]["sign"] | {"namespaces": ["ets", "wps"]},
        esnet | {"namespaces": "esnet"},
    ]
    keys["passport"] |= {"verstat": True, "reasons": True, "sign": sign}
    keys["peers"]["gateway"] = {"addresses": [GATEWAY], "egress": {"map": {"wps.0": "wps.1"}}}
    keys["pools"] = {"none": {"capacity": 0}, "one": {"capacity": 1, "queue": {}}}
    keys["routes"] = [
        {"match": {"prefix": "full"}, "pool": "none"},
        {"match": {"prefix": "queue"}, "pool": "one"},
        {"match": {"prefix": "two"}, "to": [hop.uri for hop in hops]},
        {"match": {"prefix": "gateway"}, "to": hops[1].uri},
    ]
    return start_shared_proxy(json.dumps(keys), way=request.param)


def to(user):
    return {"uri": f"sip:{user}@example.com", "to": signing.PARTIES["uri"]}


def ppi(header):
    return f'ppi="..{header.partition(";")[0].split(".")[2]}"'


def reasons(response):
    return split_addresses(response.joined("reason"))


def invalid(header):
    return f'STIR;cause=438;text="Invalid Identity Header";{ppi(header)}'


def forged(*auth):
    return token(*auth, signer=signing.FOREIGN)


def assert_no_100_has_a_reason(call):
    assert not [m for m in call.phone.heard if m.status == 100 and reasons(m)]


def test_verstat_is_added_only_if_valid_tokens_cover_all_that_goes_on(proxy, hops):
    def verstat(marks, *tokens, callee=None, **options):
        request = proxy.passes(send(proxy, marks, *tokens, **options), callee=callee)
        return request.fields.get("priority-verstat", [])

    assert verstat("ets.0, wps.0", token("ets.0"), token("wps.0")) == [PASSED]
    assert verstat("ets.0, malformed", token("ets.0")) == [PASSED]
    assert verstat("ets.0, dsn.flash", token("ets.0"), source=CORE) == []
    assert verstat("ets.0, foo.bar", token("ets.0")) == []
    assert verstat("ets.1", forged("ets.1"), source=CORE) == []
    assert verstat("ets.0", forged("ets.0"), headers=[f"Priority-Verstat: {PASSED}"]) == []
    assert verstat("wps.0", token("wps.0"), callee=hops[1], **to("gateway")) == []
    for source in (None, CORE):
        theirs = ["Priority-Verstat: RPH-Validation-Failed"]
        assert verstat("ets.0", token("ets.0"), headers=theirs, source=source) == [PASSED]
    theirs = [f"Priority-Verstat: {PASSED}"]
    assert verstat("ets.1", headers=theirs, source=CORE) == [PASSED]
    assert verstat("ets.1", forged("ets.1"), headers=theirs, source=CORE) == []


def test_each_failed_token_is_reported_once_in_the_next_response(proxy):
    bad, stale = forged("ets.0"), token("ets.0", iat=1)
    foreign = token("ets.0", signer=signing.FOREIGN, x5u=signing.FOREIGN_X5U)
    call = send(proxy, "ets.0, wps.0", bad, token("wps.0"), stale, foreign)
    callee = proxy.callee.incoming(call).reply("100 Trying").reply("180 Ringing")
    assert reasons(call.response(180)) == [
        invalid(bad),
        f'STIR;cause=403;text="Stale Date";{ppi(stale)}',
        f'STIR;cause=437;text="Unsupported Credential";{ppi(foreign)}',
    ]
    assert reasons(callee.pick_up(call)) == []
    assert_no_100_has_a_reason(call)


def test_a_final_response_has_the_report_beside_its_own_reason(proxy):
    call = send(proxy, "ets.0", "junk;ppt=rph", bad := forged("ets.0"), method="MESSAGE")
    proxy.callee.incoming(call, "MESSAGE").reply("486 Busy Here", "Reason: Q.850;cause=17")
    unnamed = 'STIR;cause=438;text="Invalid Identity Header"'
    assert reasons(call.response(486)) == ["Q.850;cause=17", unnamed, invalid(bad)]


def test_a_certificate_that_cannot_be_fetched_is_reported_after_the_wait(proxy, server):
    for user, status in (("bob", 603), ("full", 488)):
        header = token("ets.0", x5u=f"{server.prefix}sti/{proxy.way}-{user}.pem")
        call = send(proxy, "ets.0", header, **to(user))
        if status == 603:
            proxy.callee.incoming(call).reply("603 Decline")
        expected = f'STIR;cause=436;text="Bad Identity Info";{ppi(header)}'
        assert reasons(call.response(status)) == [expected]


def test_the_report_outlasts_a_failover(proxy, hops):
    call = send(proxy, "ets.0", bad := forged("ets.0"), **to("two"))
    hops[0].incoming(call).reply("503 Service Unavailable")
    assert reasons(hops[1].incoming(call).pick_up(call)) == [invalid(bad)]


def test_the_proxys_own_responses_have_the_report(proxy):
    bad = forged("ets.1")
    required = send(proxy, "foo.bar", bad, headers=["Require: resource-priority"])
    assert reasons(required.response(417)) == [invalid(bad)]
    refused = send(proxy, "ets.1", bad, **to("full"))
    assert reasons(refused.response(488)) == [invalid(bad)]
    first = proxy.connect(proxy.phone(), uri="sip:queue@example.com")
    waiting = send(proxy, "ets.1", bad, source=CORE, **to("queue"))
    assert reasons(waiting.response(182)) == [invalid(bad)]
    first[0].hang_up(first[1])
    proxy.callee.incoming(waiting).reply("603 Decline")
    assert reasons(waiting.response(603)) == []
    for call in (refused, waiting):
        assert_no_100_has_a_reason(call)


def test_reports_of_our_own_tokens_are_removed_and_counted(proxy):
    before, theirs = counted(proxy, "reported"), token("wps.0")
    call = send(proxy, "ets.1, wps.0", theirs, source=CORE)
    callee = proxy.callee.incoming(call)
    [ours] = set(callee.request.fields["identity"]) - {theirs}
    callee.reply("180 Ringing", f"Reason: {invalid(ours)}", f"Reason: {invalid(theirs)}")
    assert reasons(call.response(180)) == [invalid(theirs)]
    full = f'stir ;cause=436 ;text="Bad, Info" ;ppi="{ours.partition(";")[0]}"'
    callee.reply("486 Busy Here", f"Reason: Q.850;cause=17, {full}")
    assert reasons(call.response(486)) == ["Q.850;cause=17"]
    assert counted(proxy, "reported") == before + 1


def test_each_namespace_is_signed_with_its_own_credential(proxy):
    request = proxy.passes(send(proxy, "ets.1", source=CORE, uri=SOS))
    assert sorted(values(request)) == ["esnet.1", "ets.1"]
    ets, esnet = request.fields["identity"]
    assert verified_claims(ets, SIGNER)["rph"] == {"auth": ["ets.1"]}
    assert verified_claims(esnet, ESNET_SIGNER)["rph"] == {"auth": ["esnet.1"]}
    assert verified_claims(esnet, ESNET_SIGNER)["orig"] == {"tn": CALLER}
    assert "info=<https://certs.example.com/esnet.pem>" in esnet
    assert len(request.fields["date"]) == 1


def test_a_refusal_that_passes_the_scripts_failure_route_has_the_report_once(start_proxy, tmp_path):
    keys = json.loads(signing.policy(tmp_path))
    keys["passport"]["reasons"] = True
    config = (SHIPPED / HOST / "examples/native.cfg").read_text()
    assert "if (route(RP_JUDGE)) route(RELAY);" in config
    config = config.replace("if (route(RP_JUDGE)) route(RELAY);", "")
    proxy = start_proxy(json.dumps(keys), way="native", config=config)
    bad, required = forged("ets.0"), ["Require: resource-priority"]
    call = send(proxy, "foo.bar", bad, headers=required, source=CORE)
    assert reasons(call.response(417)) == [invalid(bad)]
    assert_no_100_has_a_reason(call)


def test_without_the_keys_nothing_is_told(start_proxy, tmp_path):
    proxy = start_proxy(signing.policy(tmp_path))
    call = send(proxy, "ets.0, wps.0", token("ets.0"), forged("wps.0"))
    callee = proxy.callee.incoming(call).reply("603 Decline")
    assert (callee.values, callee.request.first("priority-verstat")) == (["ets.0"], "")
    assert reasons(call.response(603)) == []

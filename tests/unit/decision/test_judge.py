"""The pure core. The live tests show that what it decides is what happens."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rp_module.decision.egress import response_values, towards
from rp_module.decision.judge import Judge
from rp_module.decision.request import Attestation, Request, Sender
from rp_module.policy.loader import load_policy

POLICY = """
version: 1
namespaces: [dsn, esnet, ets]
peers:
  strict: {addresses: [192.0.2.1], allow: [dsn.priority], asserts_identity: true}
  lenient:
    addresses: [192.0.2.2]
    allow: [ets.3, esnet.0]
    default: dsn.routine
    unauthorized: downgrade
    egress: {strip: [dsn], map: {esnet.1: ets.0, x.1: y.1}}
  signed: {addresses: [192.0.2.3], allow: [ets.4], require_passport: true, unauthorized: strip}
users: [{id: "sip:chief@example.com", allow: [dsn.flash], destinations: ["+1*"]}]
emergency: {numbers: ["911"]}
access_numbers: [{prefix: "+1710", value: ets.2}]
callbacks: {psaps: ["sip:psap@example.com"]}
"""
STRICT, LENIENT, SIGNED, STRANGER = (f"192.0.2.{number}" for number in (1, 2, 3, 99))
CHIEF, PSAP = "sip:chief@example.com", "sip:psap@example.com"


@pytest.fixture(scope="module")
def judge(tmp_path_factory):
    path = tmp_path_factory.mktemp("policy") / "policy.yaml"
    path.write_text(POLICY)
    return Judge(load_policy(path))


def request(source, marks="", uri="sip:bob@example.com", user="", method="INVITE", **rest):
    return Request(method, uri, Sender(source, (), user, True), marks, **rest)


@pytest.mark.parametrize(
    ("sent", "outcome", "values"),
    [
        (request(STRANGER, "dsn.routine"), "challenged", ()),
        (request(STRANGER, "dsn.routine", user="sip:x@example.com"), "forbidden", ()),
        (request(STRANGER, "DSN.flash", "tel:+1202", CHIEF), "accepted", ("DSN.flash",)),
        (request(STRANGER, "dsn.flash", "tel:+44", CHIEF), "forbidden", ()),
        (request(STRANGER, "dsn.flash", method="BYE"), "stripped", ()),
        (request(STRANGER, "x.1", requires=True), "unknown", ()),
        (request(STRANGER, "esnet.30, dsn.flash, x", "tel:911"), "stripped", ("esnet.1",)),
        (request(STRANGER, "", "tel:911", method="SUBSCRIBE"), "accepted", ()),
        (request(STRANGER, "ets.4", "tel:+17105550100"), "accepted", ("ets.2",)),
        (request(STRANGER, "ets.0", attestation=Attestation(failed=True)), "stripped", ()),
        (request(LENIENT, "ets.0"), "downgraded", ("ets.3", "dsn.routine")),
        (request(LENIENT, "esnet.0", callback_mark=True), "stripped", ("dsn.routine",)),
        (request(LENIENT, "ets.3", over_rate=True), "stripped", ()),
        (request(SIGNED, "ets.4"), "stripped", ()),
        (request(STRICT, asserted=f"<{PSAP}>", callback_mark=True), "accepted", ("esnet.0",)),
    ],
)
def test_decisions(judge, sent, outcome, values):
    decision = judge.decide(sent)
    assert (decision.outcome, decision.values) == (outcome, values)


def test_egress_keeps_one_value_in_a_namespace(judge):
    peer = judge.policy.peers.at_address(LENIENT)
    assert towards(peer, ("DSN.flash", "ESNET.1", "X.1", "z.1")) == ("z.1", "ets.0", "y.1")
    assert towards(peer, ("esnet.1", "ets.3")) == ("ets.3",)


def test_a_response_that_needs_no_change_is_left_alone(judge):
    assert response_values("ets.3, X.1", ["ets.2"], None, judge.policy) is None
    assert response_values("ets.1, X.1", ["ets.2"], None, judge.policy) == ("X.1",)


UNDERSTOOD = ["dsn.routine", "dsn.priority", "dsn.flash", "dsn.flash-override"]
UNDERSTOOD += [f"{namespace}.{level}" for namespace in ("ets", "esnet") for level in range(5)]
ITEMS = st.sampled_from([*UNDERSTOOD, "DSN.FLASH", "dsn.bogus", "x.1", "dsn.flash;a", "ets", ""])
REQUESTS = st.builds(
    request,
    source=st.sampled_from([STRICT, LENIENT, SIGNED, STRANGER]),
    marks=st.lists(ITEMS, max_size=4).map(",".join),
    uri=st.sampled_from(["sip:bob@example.com", "tel:911", "tel:+17105550100", "tel:+1202"]),
    user=st.sampled_from(["", "", CHIEF, PSAP]),
    method=st.sampled_from(["INVITE", "MESSAGE", "REFER", "ACK", "BYE"]),
    requires=st.booleans(),
    callback_mark=st.booleans(),
    asserted=st.sampled_from([None, f"<{CHIEF}>", f"<{PSAP}>"]),
    in_dialog=st.booleans(),
    attestation=st.sampled_from(
        [Attestation(), Attestation(failed=True), Attestation(frozenset({"ets.1"}))]
    ),
    over_rate=st.booleans(),
)


def grantable(sent):
    """What POLICY gives this request, worked out without the code under test."""
    source = sent.sender.address
    identities = {sent.sender.user, (sent.asserted or "").strip("<>") if source == STRICT else ""}
    initial = not sent.in_dialog and sent.method not in ("ACK", "BYE")
    low_dsn = {"dsn.routine", "dsn.priority"}
    grants = [
        (source == STRICT, low_dsn),
        (source == LENIENT, {"ets.3", "ets.4", "esnet.0", "dsn.routine"}),
        (source == SIGNED and sent.attestation.values, {"ets.4"}),
        (CHIEF in identities and "+1" in sent.uri, low_dsn | {"dsn.immediate", "dsn.flash"}),
        (initial and sent.uri == "tel:911", {"esnet.1"}),
        (initial and "+1710" in sent.uri, {"ets.2", "ets.3", "ets.4"}),
        (initial and sent.callback_mark and PSAP in identities, {"esnet.0"}),
        (True, sent.attestation.values),
    ]
    return {value for holds, values in grants if holds for value in values}


@settings(derandomize=True, max_examples=3000, deadline=None, database=None)
@given(REQUESTS)
def test_nothing_goes_on_that_was_not_granted(judge, sent):
    decision = judge.decide(sent)
    going_on = {value.lower() for value in decision.values}
    assert going_on - {"dsn.bogus", "x.1"} == set(decision.granted) <= grantable(sent)
    assert decision.rank == max((judge.policy.levels[v].rank for v in decision.granted), default=0)
    if sent.in_dialog or sent.method in ("ACK", "BYE"):
        assert decision.refusal is None
    elif sent.uri == "tel:911" and sent.method != "REFER":
        assert decision.refusal is None
        assert any(value.startswith("esnet.") for value in going_on)
    if not decision.refusal:
        assert ("x.1" in going_on) == ("x.1" in sent.marks)
    assert decision == Judge(judge.policy).decide(sent), "a remembered decision differs"


def test_peers_with_the_same_terms_keep_their_own_names_and_routes(tmp_path):
    peers = ", ".join(f"p{n}: {{addresses: [192.0.2.{n}], allow: [ets.0]}}" for n in (1, 2, 3))
    routes = '[{match: {peer: p3}, to: "sip:three"}, {match: {prefix: "b"}, to: "sip:b"}]'
    path = tmp_path / "policy.yaml"
    path.write_text(f"{{version: 1, namespaces: [ets], peers: {{{peers}}}, routes: {routes}}}")
    judge = Judge(load_policy(path))
    decisions = [judge.decide(request(f"192.0.2.{n}", "ets.0")) for n in (1, 2, 3)]
    assert [(one.peer.name, *one.route.to) for one in decisions] == [
        ("p1", "sip:b"),
        ("p2", "sip:b"),
        ("p3", "sip:three"),
    ]

import socket

import pytest
from cryptography.hazmat.primitives.asymmetric import ec

from rp_module.policy.loader import load_policy
from rp_module.policy.model import Callbacks, Cluster, Overload, Queue, SessionTimers
from rp_module.sip.uri import parse_uri
from tests.unit.policy.pem_files import certificate_pem, key_pem
from tests.unit.policy.policies import faults, load


def test_defaults(tmp_path):
    policy = load(tmp_path)
    assert not policy.monitor
    assert policy.treatment.unauthenticated == "challenge"
    assert (policy.emergency.value, policy.callbacks.value) == ("esnet.1", "esnet.0")
    assert policy.callbacks.window == Callbacks().window
    assert (policy.sessions, policy.overload) == (SessionTimers(), Overload())
    assert (policy.passport, policy.cluster, policy.callbacks.psaps) == (None, None, None)


def test_without_esnet_emergency_calls_have_no_value(tmp_path):
    policy = load(tmp_path, head="version: 1\nnamespaces: [ets]")
    assert (policy.emergency.value, policy.callbacks.value) == (None, None)


def test_a_registered_namespace_may_take_the_other_algorithm(tmp_path):
    policy = load(tmp_path, head="version: 1\nnamespaces: [{name: esnet, algorithm: preemption}]")
    assert policy.levels["esnet.1"].algorithm == "preemption"


def test_a_peer_overrides_the_treatment(tmp_path):
    [peer] = load(
        tmp_path,
        """
        unauthorized: Downgrade
        wps_requires_ets: yes
        peers:
          core:
            tls_names: core.example.net
            wps_requires_ets: false
            allow: [ETS.3]
            default: dsn.priority
            rate: 30/m
            egress: {strip: [DSN, other.1], map: {wps.0: Other.2}}
        """,
    ).peers.all
    assert (peer.treatment.unauthorized, peer.treatment.wps_requires_ets) == ("downgrade", False)
    assert peer.treatment.origins == {
        "unauthorized": f"{tmp_path}/policy.yaml:3",
        "wps_requires_ets": f"{tmp_path}/policy.yaml:8",
    }
    assert peer.grant.allow == {"ets.3", "ets.4", "dsn.priority"}
    assert (peer.grant.default, peer.rate) == (("dsn.priority",), 0.5)
    assert (peer.egress.strip_all, peer.egress.strip) == (False, {"dsn", "other.1"})
    assert peer.egress.map == {"wps.0": "other.2"}


def test_routes_and_pools(tmp_path):
    policy = load(
        tmp_path,
        """
        routes:
          - match:
              namespace: ets
              at_least: wps.4
              prefix: ["+1 (710)", Desk, "URN:service:test.sos"]
              method: invite
            to: "sip:[2001:db8::1]:5061;transport=tls"
            retarget: urn:service:sos
          - pool: p
        pools:
          p: {capacity: 9, per: callee, cost: {Video: 4}, reserve: {wps.3: 2}, limit: {wps: 3},
              queue: {timeout: 500ms, repeat: 2m}, preempt: same-namespace, cause: 2}
          q: {capacity: 0, preempt: true}
        """,
    )
    first, last = policy.routes
    assert first.match.prefixes == ("+1710", "Desk", "urn:service:test.sos")
    assert (first.match.namespaces, first.match.methods) == ({"ets"}, {"INVITE"})
    assert (first.match.at_least, first.match.peers) == (1, None)
    assert first.to == ("sip:[2001:db8::1]:5061;transport=tls",)
    assert (last.pools, last.origin) == (("p",), f"{tmp_path}/policy.yaml:11")
    p, q = policy.pools.values()
    assert (p.cost, p.reserve, p.limit) == ({"video": 4}, {2: 2}, {"wps": 3})
    assert (p.per, p.preempt, p.cause) == ("callee", "same-namespace", 2)
    assert p.queue == Queue(timeout=0.5, repeat=120)
    assert (q.preempt, q.queue) == ("any", None)


def test_the_small_sections(tmp_path, monkeypatch):
    monkeypatch.setenv("SECRET", "p@ss/word")
    policy = load(
        tmp_path,
        """
        mode: monitor
        sessions: {probe: 0, max_duration: 2h}
        overload: {enabled: off, max_cps: 2000}
        access_numbers: [{prefix: +1, value: ets.4}, {prefix: +1-710, value: ets.0}]
        callbacks: {psaps: "*@psap.example.org", window: 90}
        cluster: {redis: "redis://:${SECRET}@127.0.0.1/0", share: 0.25}
        """,
    )
    assert policy.monitor
    assert policy.sessions == SessionTimers(probe=0, max_duration=7200)
    assert policy.overload == Overload(False, 2000)
    assert [number.prefix for number in policy.access_numbers] == ["+1710", "+1"]
    assert policy.callbacks.psaps.matches(parse_uri("sip:desk@PSAP.example.org"))
    assert policy.cluster == Cluster(
        "redis://:p%40ss%2Fword@127.0.0.1/0", socket.gethostname(), share=0.25
    )


@pytest.fixture
def with_pem_files(tmp_path):
    for name, pem in {
        "good.key": key_pem(),
        "good.pem": certificate_pem(),
        "p384.key": key_pem(ec.SECP384R1),
        "p384.pem": certificate_pem(ec.SECP384R1),
        "locked.key": key_pem(password=b"secret"),
    }.items():
        (tmp_path / name).write_bytes(pem)
    return tmp_path


def test_passport(with_pem_files):
    passport = load(
        with_pem_files,
        """
        passport:
          https_ca: p384.pem
          authorities:
            - ca: p384.pem
              allow: esnet.1
              x5u: https://certs.example.net
              certificates: {"https://certs.example.net/a.pem": good.pem}
          sign: {key: good.key, x5u: "https://certs.example.com/b.pem", namespaces: esnet}
        """,
    ).passport
    [authority] = passport.authorities
    assert authority.ca == passport.https_ca == (with_pem_files / "p384.pem").read_bytes()
    assert authority.allow == {"esnet.0", "esnet.1"}
    assert authority.x5u == ("https://certs.example.net/",)
    assert list(authority.certificates) == ["https://certs.example.net/a.pem"]
    assert passport.sign[0].key == (with_pem_files / "good.key").read_bytes()
    assert passport.sign[0].namespaces == {"esnet"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("sign: {key: p384.key, x5u: 'https://a/'}", "not a P-256 private key"),
        ("sign: {key: good.pem, x5u: 'https://a/'}", "not a P-256 private key"),
        ("sign: {key: locked.key, x5u: 'https://a/'}", "encrypted"),
        ("sign: {key: '-----BEGIN PRIVATE KEY', x5u: 'https://a/'}", "where a file name belongs"),
        ("sign: {key: good.key, x5u: 'https://a/$fu'}", "not an https URL"),
        ("sign: {key: good.key, x5u: 'https://a/', namespace: ets}", "'namespace'"),
        ("sign: {key: good.key}", "x5u"),
        (
            "sign: [{key: good.key, x5u: 'https://a/'}, {key: good.key, x5u: 'https://b/'}]",
            "already signed",
        ),
        ("authorities: [{ca: good.pem, crl: {signer: good.pem}}]", "either 'file' or 'url'"),
        ("authorities: [{ca: good.pem, crl: {file: a, url: 'https://a/'}}]", "either 'file'"),
        ("authorities: [{ca: good.pem, crl: {url: 'http://a/'}}]", "not an https URL"),
        ("authorities: [{ca: good.pem, crl: {file: 'https://a/'}}]", "not a file"),
        ("authorities: [{ca: good.pem, crl: {file: a, signer: good.key}}]", "no readable"),
        ("authorities: [{ca: good.key}]", "no readable certificate"),
        ("authorities: [{ca: good.pem, x5u: 'http://a/'}]", "not an https URL"),
        ("authorities: [{ca: good.pem, x5u: 'https://a/get?id='}]", "would be fetched"),
        ("authorities: [{ca: good.pem, x5u: 'https://a/b%2Fc/'}]", "would be fetched"),
        ("authorities: [{ca: good.pem, certificates: {'https://a/': p384.pem}}]", "no P-256 key"),
    ],
)
def test_passport_faults(with_pem_files, text, cause):
    [fault] = faults(with_pem_files, f"passport: {{{text}}}")
    assert cause in fault.cause


def test_a_key_without_namespaces_signs_those_that_no_other_does(with_pem_files):
    key = "key: good.key, x5u: 'https://a/'"
    text = f"passport: {{sign: [{{{key}}}, {{{key}, namespaces: [ets, wps]}}]}}"
    rest, named = load(with_pem_files, text).passport.sign
    assert (rest.namespaces, named.namespaces) == ({"esnet", "dsn"}, {"ets", "wps"})


@pytest.mark.parametrize("text", ["true", "bcf", "192.0.2.1", "a.example>;x", "sip:a.example"])
def test_identifiers_need_a_domain_name(tmp_path, text):
    [fault] = faults(tmp_path, f"emergency: {{identifiers: '{text}'}}")
    assert "not a domain name" in fault.cause


def test_a_json_policy_may_name_its_schema(tmp_path):
    path = tmp_path / "policy.json"
    path.write_text('{\n\t"$schema": "a.json",\n\t"version": 1,\n\t"namespaces": ["ets"]\n}')
    assert list(load_policy(path).namespaces) == ["ets"]

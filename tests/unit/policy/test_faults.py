import json
import pickle
from copy import deepcopy

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from rp_module.policy.faults import PolicyError
from rp_module.shipped import SHIPPED
from tests.unit.policy.policies import faults, load

PEER = "peers: {a: {addresses: 192.0.2.1, %s}}"
POOL = "pools: {p: {capacity: 2, %s}}"


@pytest.mark.parametrize(
    ("text", "cause", "remedy"),
    [
        ("unauthorised: strip", "unknown key 'unauthorised'", "did you mean 'unauthorized'?"),
        ("xyzzy: red", "unknown key 'xyzzy'", "use one of"),
        ("version: 1", "duplicate key 'version', first on line 1", "keep one"),
        ("malformed: drop", "'drop'", "strip, reject"),
        ("malformed:", "'malformed' has no value", "give it one"),
        ("users: {id: 1}", "expected a list, found a mapping", "'- '"),
        ("peers: [a]", "expected a mapping, found a list", "key: value"),
        (PEER % "alow: ets.0", "'alow' in 'peers.a'", "'allow'"),
        (PEER % "egress: {stripp: all}", "'stripp'", "'strip'"),
        (PEER % "allow: q735.0", "'q735.0' is outside", "add 'q735' to 'namespaces'"),
        (PEER % "allow: esnt.0", "'esnt.0' is outside", "'esnet'"),
        (PEER % "allow: esnet.30", "'esnet.30'", "esnet.4"),
        (PEER % "allow: ets", "'ets' is a namespace", "ets.0"),
        (PEER % "default: [ets.0, ets.1]", "'ets.0' and 'ets.1'", "keep one"),
        (PEER % "rate: 0/s", "'0/s'", "200/s"),
        (PEER % "asserts_identity: maybe", "'maybe'", "true or false"),
        (PEER % "tls_names: '*.example.net'", "'*.example.net'", "in full"),
        (PEER % "egress: {map: {ets.0: wps.9}}", "'wps.9'", "wps.0"),
        (PEER % "egress: {strip: [a.b.c]}", "'a.b.c'", "namespace"),
        ("peers: {a: {addresses: 192.0.2.300}}", "'192.0.2.300'", "192.0.2.0/24"),
        ("peers: {a: {addresses: '192.0.2.1:5060'}}", "'192.0.2.1:5060'", "without a port"),
        ("peers: {a: {addresses: 192.0.2.1/24}}", "host bits", "192.0.2.0/24"),
        ("peers: {a: {allow: ets.0}}", "nothing identifies", "addresses"),
        ("peers: {a: {addresses: [[1]]}}", "found a list", "one value"),
        ("peers: {a: {tls_names: x}, b: {tls_names: X}}", "belongs to the peer 'a'", "one peer"),
        ("peers: {a b: {tls_names: x}}", "'a b'", "letters"),
        ("users: [{allow: ets.0}]", "'users.id' is missing", "add it"),
        ("users: [{id: chief@example.com}]", "not an id", "'sip:chief@example.com'"),
        ("users: [{id: 'sip:chief*@example.com'}]", "not an id", "prefix"),
        ("users: [{id: 1, destinations: []}]", "empty list", "entry"),
        ("users: [{id: 1, destinations: ~}]", "has no value", "give it one"),
        ("users: [{id: 1, allow: ets.0}, {id: 1, allow: ets.1}]", "different grant", "keep one"),
        ("routes: [{match: ~, to: 'sip:a'}]", "'routes.match' has no value", "give it one"),
        ("routes: [{match: {at_lest: ets.0}}]", "'at_lest'", "'at_least'"),
        ("routes: [{match: {peer: a}}]", "'a' is not one of the peers", "define it"),
        ("routes: [{match: {method: INVTE}}]", "'INVTE'", "INVITE"),
        ("routes: [{match: {prefix: +1*}}]", "'+1*'", "leave the star out"),
        (POOL % "emergency: overflw", "'overflw'", "wait, overflow, preempt"),
        (POOL % "emergency: overflw, overflow: 2", "'overflw'", "wait, overflow, preempt"),
        (POOL % "emergency: overflow, overflow: -1", "found '-1'", "in that range"),
        (POOL % "overflow: 2", "no effect with 'emergency: wait'", "'emergency: overflow'"),
        (PEER % "forwards_identity: maybe", "'maybe'", "true or false"),
        ("routes: [{pool: pp}]\n" + POOL % "cause: 1", "'pp'", "'p'"),
        ("routes: [{to: gateway.example.net}]", "not a SIP URI", "sip:host"),
        ("routes: [{to: 'sip:$rU@host'}]", "'sip:$rU@host'", "$"),
        ("routes: [{to: 'sip:host:99999'}]", "99999", "sip:host"),
        ('routes: [{retarget: "sip:a@b;x=\\r\\nVia:x"}]', "\\r\\n", "without spaces"),
        ("pools: {p: {capacity: 1.5}}", "a whole number from 0", "in that range"),
        (POOL % "reserve: {ets.0: 3}", "3 units", "capacity"),
        (POOL % "cost: {vidoe: 3}", "'vidoe'", "'video'"),
        (POOL % "limit: {ets.0: 1}", "'ets.0' is not a listed namespace", "'ets'"),
        (POOL % "cause: 6", "from 1 to 5, found '6'", "in that range"),
        (POOL % "refuse: 302", "a SIP failure code from 400 to 699, found '302'", "such as 486"),
        (POOL % "refuse: 401", "must carry the header WWW-Authenticate", "such as 486"),
        (POOL % "refuse: 407", "must carry the header Proxy-Authenticate", "such as 486"),
        (POOL % "queue: {timeouts: {ets.9: 5s}}", "'ets.9'", "ets"),
        ("dscp: {ets.0: 64}", "from 0 to 63, found '64'", "in that range"),
        ("routes: [{pool: [p, p]}]\n" + POOL % "cause: 1", "'p' is listed twice", "once"),
        (POOL % "queue: {timeout: soon}", "'soon'", "30s"),
        (POOL % "queue: {timeout: 0}", "'0'", "30s"),
        ("emergency: {numbers: [sos]}", "'sos'", "digits"),
        ("emergency: {value: ets.0}", "not an esnet value", "use one"),
        ("order: [esnet.4]", "leaves out 'esnet.1'", "emergency.value"),
        ("access_numbers: [{prefix: 1, value: ets.0}]\norder: [esnet]", "left out", "add it"),
        ("tables: [{csv: a.csv, refresh: 1m}]", "csv, refresh", "'csv' alone"),
        ("tables: [{csv: a.csv}]", "cannot read 'a.csv'", "path"),
        ("cluster: {redis: 'redis://:${RP_UNSET}@h'}", "RP_UNSET is not set", "set it"),
        ("cluster: {redis: 'redis://h', share: 2}", "'2'", "0 to 1"),
    ],
)
def test_a_fault_gives_line_value_and_remedy(tmp_path, text, cause, remedy):
    [fault] = faults(tmp_path, text)
    assert str(fault).startswith(f"{tmp_path}/policy.yaml:3: ")
    assert cause in fault.cause
    assert remedy in fault.remedy


@pytest.mark.parametrize(
    ("head", "cause"),
    [
        ("", "found nothing"),
        ("namespaces: [ets]", "'version' is missing"),
        ("version: 2\nnamespaces: [ets]", "'2'"),
        ("version: 1", "'namespaces' is missing"),
        ("version: 1\nnamespaces: [esnett]", "'esnett' is not a registered"),
        ("version: 1\nnamespaces: [ets, ETS]", "twice"),
        ("version: 1\nnamespaces: [{name: ets, levels: [0, 1]}]", "registered with"),
        ("version: 1\nnamespaces: [{name: x, levels: [1]}]\norder: [x.1]", "no algorithm"),
        ("version: 1\nnamespaces: [{name: x, levels: [1.5], algorithm: queue}]", "'1.5'"),
        ("version: 1\nnamespaces: [{name: x, levels: [a, A], algorithm: queue}]", "twice"),
        ("version: 1\nnamespaces: [{name: none, levels: [a], algorithm: queue}]", "'none'"),
    ],
)
def test_faults_in_the_required_keys(tmp_path, head, cause):
    [fault] = faults(tmp_path, head=head)
    assert cause in fault.cause


def test_every_fault_is_reported_at_once_and_none_follows_from_another(tmp_path):
    found = faults(
        tmp_path,
        """
        mode: enforce
        mode: monitor
        peers:
          core:
            addresses:
              - [192.0.2.1]
              - 192.0.2.2
              - 192.0.2.300
            alow: [ets.0]
            default: q735.0
        pools:
          pstn: {capacity: many}
        routes:
          - {pool: pstn, match: {peer: core}}
          - {pool: other}
        """,
    )
    assert [fault.line for fault in found] == [4, 8, 10, 11, 12, 14, 17]


@pytest.mark.parametrize(
    "text",
    [
        "tables: ['postgresql://rp:hunter2@db/x']",
        "tables: [{sql: 'oracle://rp:hunter2@db/x', query: q}]",
        "tables: [{sql: 'postgresql://rp:a@hunter2@db/x', query: q}]",
        "tables: [{sql: 'postgresql://rp:hunter2', query: q}]",
        "tables: [{sql: 'postgresql://rp:hunter2@db/x}]",
        "cluster: 'redis://:hunter2@h'",
        "cluster: {redis: redis://:a,hunter2@h}",
        "cluster: {redis: 'rdis://:hunter2@h'}",
    ],
)
def test_no_fault_shows_a_password(tmp_path, text):
    assert "hunter2" not in repr(faults(tmp_path, text))


def test_the_error_crosses_a_process_boundary(tmp_path):
    error = PolicyError(faults(tmp_path, "a: 1\nb: 2"))
    assert str(pickle.loads(pickle.dumps(error))) == str(error)
    assert len(str(error).splitlines()) == 2


EXAMPLES = [yaml.safe_load(p.read_text()) for p in sorted(SHIPPED.glob("etc/examples/*.yaml"))]
JUNK = st.recursive(
    st.none() | st.sampled_from(["", "ets.0", "dsn", "unmarked", "*", "1"]) | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["name", "id", "x", "levels"]), inner, max_size=2)
    ),
    max_leaves=4,
)


def slots(node):
    if isinstance(node, dict | list):
        for step in node if isinstance(node, dict) else range(len(node)):
            yield node, step
            yield from slots(node[step])


@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(data=st.data())
def test_a_mangled_policy_loads_or_is_refused_in_words(tmp_path_factory, data):
    document = deepcopy(data.draw(st.sampled_from(EXAMPLES)))
    for _ in range(data.draw(st.integers(1, 4))):
        places = list(slots(document))
        node, step = places[data.draw(st.integers(0, len(places) - 1))]
        node[step] = data.draw(JUNK)
    try:
        assert load(tmp_path_factory.getbasetemp(), head=json.dumps(document, indent=1)).levels
    except PolicyError as error:
        assert len(str(error).splitlines()) == len(error.faults) > 0
        assert all(fault.line and fault.remedy for fault in error.faults)

import tracemalloc

import pytest

from rp_module.policy import peer_index
from rp_module.policy.ids import KeySet, id_key
from rp_module.sip.uri import parse_uri
from tests.unit.policy.policies import find, load

IDS = ["sip:+12025550123@a.example", "+12025550123", "+1202*", "+1*", "*@a.example", "sip:Al@b"]
CASES = [
    ("sips:+12025550123@A.example:5061;user=phone", "sip:+12025550123@a.example"),
    ("sip:+1-202-555-0123@elsewhere", "+12025550123"),
    ("tel:555-0123;phone-context=+1-202", "+12025550123"),
    ("sip:+12025550124@a.example", "+1202*"),
    ("tel:+1202", "+1202*"),
    ("tel:+1303", "+1*"),
    ("sip:12025550123@a.example", "*@a.example"),
    ("sip:%41l@B", "sip:Al@b"),
    ("tel:12025550123", None),
    ("sip:al@b", None),
    ("sip:x@sub.a.example", None),
    ("sip:%ff@b", None),
    ("urn:service:sos", None),
]


@pytest.fixture
def policy(tmp_path):
    return load(tmp_path, f"users: {[{'id': id, 'allow': 'ets.2'} for id in IDS]}")


@pytest.mark.parametrize(("uri", "id"), CASES)
def test_the_most_specific_id_wins(policy, uri, id):
    for _cold_then_cached in range(2):
        user = find(policy, uri)
        assert (user and user.id) == id
    assert KeySet(map(id_key, IDS)).matches(parse_uri(uri)) == bool(id)


def test_specificity_is_compared_across_identities(policy):
    assert find(policy, "sip:x@a.example", "tel:+1303").id == "+1*"
    assert find(policy, "tel:+12029", "tel:+1303", "sip:nobody@c").id == "+1202*"
    assert find(policy) is None


@pytest.mark.parametrize(
    ("written", "key"),
    [
        ("+1 (202) 555-0123", "+12025550123"),
        ("\u202a+1\u00a0202\u2011555.0123\u202c", "+12025550123"),
        ("tel:+1-202", "+1202"),
        ("+1 202 *", "+1202*"),
        ("+*", "+*"),
        ("*272*", "*272*"),
        ("<SIPS:Al@Example.COM;transport=tls>", "sip:Al@example.com"),
        ("sip:*@Example.com", "*@example.com"),
    ],
)
def test_ids_as_people_write_them(written, key):
    assert id_key(written) == key


def test_equal_grants_are_one_object(policy):
    assert find(policy, "tel:+1303").grant is find(policy, "sip:Al@b").grant
    assert not policy.users.has_defaults


def test_defaults_and_destinations(tmp_path):
    policy = load(tmp_path, "users: [{id: 1, default: [wps.1, ets.1], destinations: +1*}]")
    grant = find(policy, "tel:1").grant
    assert policy.users.has_defaults
    assert (grant.allow, grant.default) == ({"ets.1", "wps.1"}, ("ets.1", "wps.1"))
    assert grant.destinations.matches(parse_uri("sip:+1202@gateway"))
    assert not grant.destinations.matches(parse_uri("sip:+44@gateway"))


def test_each_of_many_users_is_found(tmp_path):
    rows = "".join(f"+{n},ets.{n % 5}\n" for n in range(5000))
    (tmp_path / "users.csv").write_text(f"id,allow\n{rows}")
    policy = load(tmp_path, "tables: [{csv: users.csv}]")
    for n in range(5000):
        assert min(find(policy, f"tel:+{n}").grant.allow) == f"ets.{n % 5}"
        assert find(policy, f"tel:+{n + 5000}") is None


def test_strangers_do_not_fill_the_memory(policy, monkeypatch):
    monkeypatch.setattr(peer_index, "CACHED_ADDRESSES", 100)
    tracemalloc.start()
    for n in range(5000):
        find(policy, f"sip:{n}@c", f"sip:{n:05000}@c")
        policy.peers.at_address(f"2001:db8::{n}")
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 250_000


@pytest.mark.parametrize(
    ("address", "name"),
    [
        ("192.0.2.1", "wide"),
        ("192.0.2.7", "narrow"),
        ("[::ffff:192.0.2.7]", "narrow"),
        ("198.51.100.9", "narrow"),
        ("2001:DB8:0:0:0:0:0:1", "wide"),
        ("[2001:db8:1::5]", "narrow"),
        ("192.0.3.1", None),
        ("::c000:207", None),
        ("core.example.net", None),
        ("\udcff", None),
        ("", None),
    ],
)
def test_peers_by_longest_prefix(tmp_path, address, name):
    peers = load(
        tmp_path,
        """
        peers:
          wide: {addresses: [192.0.2.0/24, "2001:db8::/32"]}
          narrow: {addresses: [192.0.2.7, "[2001:db8:1::]/48", "::ffff:198.51.100.0/120"]}
        """,
    ).peers
    peer = peers.at_address(address)
    assert (peer and peer.name) == name
    assert {"192.0.2.7/32", "198.51.100.0/24"} < set(peers.networks)


def test_peers_by_certificate_name(tmp_path):
    peers = load(tmp_path, "peers: {a: {tls_names: Trunk.example.net}}").peers
    assert peers.named("trunk.EXAMPLE.net").name == "a"
    assert peers.named("trun\u212a.example.net") is None

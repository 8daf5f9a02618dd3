import pytest

from rp_module.policy.faults import PolicyError
from rp_module.policy.loader import LARGEST_POLICY, load_policy
from tests.unit.policy.policies import HEAD, faults, find, load, write


def test_scalars_mean_what_they_spell(tmp_path):
    policy = load(
        tmp_path,
        head="""
        version: 1
        namespaces: [{name: x, levels: [0, 2, 010, on], algorithm: queue}]
        peers: {no: {addresses: 192.0.2.1}, null: {addresses: 1:2:3:4:5:6:7:8}}
        users: [{id: +12025550123}, {id: 0123}]
        emergency: {numbers: [911, 000]}
        routes: [{match: {peer: no}}]
        """,
    )
    assert policy.namespaces["x"].levels == ("0", "2", "010", "on")
    assert [peer.name for peer in policy.peers.all] == ["no", "null"]
    assert policy.routes[0].match.peers == {"no"}
    assert find(policy, "tel:+12025550123").id == "+12025550123"
    assert find(policy, "tel:0123").id == "0123"
    assert policy.emergency.numbers == {"911", "000"}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, line_end):
    path = tmp_path / "policy.yaml"
    text = f"{HEAD}users:\n  - id:\u00a0sip:jos\u00e9@example.com\n"
    path.write_bytes(text.replace("\n", line_end).encode(encoding))
    assert find(load_policy(path), "sip:jos%C3%A9@example.com").origin == f"{path}:4"


def test_aliases_and_merges(tmp_path):
    policy = load(
        tmp_path,
        """
        peers:
          a: &trusted {addresses: 192.0.2.1, allow: &top [ets.3], asserts_identity: true}
          b: {<<: *trusted, addresses: 192.0.2.2}
        users: [{id: 1, allow: *top}]
        """,
    )
    peer = policy.peers.at_address("192.0.2.2")
    assert (peer.name, peer.asserts_identity) == ("b", True)
    assert peer.grant.allow == find(policy, "tel:1").grant.allow == {"ets.3", "ets.4"}


def test_a_section_with_everything_commented_out_is_absent(tmp_path):
    policy = load(tmp_path, "peers:\n#  a: {}\ncluster:\n---\n")
    assert (policy.peers.all, policy.cluster) == ((), None)


BOMB = "a0: &a0 [x, x]\n" + "".join(
    f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 10)}]\n" for n in range(1, 12)
)


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        pytest.param(BOMB, 8, "aliases expand", id="alias bomb"),
        pytest.param("a: " + "[" * 20 + "]" * 20, 3, "nested more than 16", id="deep"),
        pytest.param("a: " + "[" * 100_000, 3, "nest", id="deep enough to overflow a stack"),
        ("a: &a [*a]", 3, "no finished anchor"),
        ("users:\n\t- id: 1", 4, "not tabs"),
        ("users:\n  - id: *@example.org", 4, "quote values"),
        ("mode: enforce\n---\nmode: monitor", 5, "second YAML document"),
        ("# \u00e9\nmode: \x07", 4, "control character 0x07"),
        ("[a]: b", 3, "write a name"),
        ("<<: text", 3, "merges no mapping"),
        ("mode: !!python/name:os.getcwd x", 3, "cannot be 'x'"),
    ],
)
def test_refusals(tmp_path, text, line, words):
    [fault] = faults(tmp_path, text)
    assert fault.line == line
    assert words in str(fault)


def test_files_that_are_no_policy(tmp_path):
    path = write(tmp_path)
    with path.open("ab") as file:
        file.truncate(LARGEST_POLICY + 1)
    (tmp_path / "image").write_bytes(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR")
    for name, words in [
        ("policy.yaml", "limit of 16 MB"),
        ("image", "not text"),
        ("absent", "No such file"),
        (".", "not a regular file"),
    ]:
        with pytest.raises(PolicyError, match=words):
            load_policy(tmp_path / name)

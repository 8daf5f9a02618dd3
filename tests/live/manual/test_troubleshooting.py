"""The troubleshooting page quotes what the product says, and its remedies work."""

import ast
import json
import re

import pytest

from rp_module.keeper.control import ask
from rp_module.shipped import SHIPPED
from tests.live.phones import values

PAGE = (SHIPPED / "docs/guides/troubleshooting.md").read_text()
QUOTED = re.findall(r"^\| `([^`]+)` \|", PAGE, re.MULTILINE)
SOURCE = "127.0.0.2"
ETS = "Resource-Priority: ets.0"
CHIEF = "P-Asserted-Identity: <sip:chief@example.org>"
CALLBACK = "Priority: psap-callback"


def peer(**keys):
    return {"peers": {"core": {"addresses": [SOURCE], **keys}}}


def chief(**keys):
    return {"users": [{"id": "sip:chief@example.org", "allow": "ets.0", **keys}]}


def psap(**keys):
    return peer(asserts_identity=True) | {"callbacks": {"psaps": "sip:chief@example.org", **keys}}


def no_room(**keys):
    return {"routes": [{"pool": "trunk"}], "pools": {"trunk": {"capacity": 0, **keys}}}


class Operator:
    def __init__(self, proxy):
        self.proxy = proxy
        self.policy = {"version": 1, "namespaces": ["esnet", "ets", "wps"]}

    def edits(self, keys):
        self.policy |= keys
        self.proxy.policy.write_text(json.dumps(self.policy))
        assert "generation" in ask(self.proxy.state_dir, "reload")

    def calls(self, *headers, **options):
        self.call = self.proxy.phone(SOURCE).send(None, *headers, **options)
        return self.call

    def sees_arrive(self, *headers, **options):
        return values(self.proxy.passes(self.calls(*headers, **options)))

    def finds_in_log(self, words):
        assert f"`{words}`" in PAGE
        self.proxy.logged(f"{self.call.id}.*{words}")


@pytest.fixture(scope="module")
def proxy(start_shared_proxy):
    return start_shared_proxy("{version: 1, namespaces: [ets]}")


@pytest.fixture
def operator(proxy):
    return Operator(proxy)


def test_every_quoted_message_is_one_of_the_products():
    texts = "\n".join(
        node.value
        for path in (SHIPPED / "rp_module").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    # That one is put together from two pieces, and a call below sees it.
    assert [words for words in QUOTED if words not in texts] == [
        "not authorized for this destination"
    ]


@pytest.mark.parametrize(
    ("reason", "policy", "status", "remedy"),
    [
        ("the caller is not authenticated", {}, 403, peer(allow="ets.0")),
        ("not authorized", peer(allow="ets.4"), 403, peer(allow="ets.0")),
        (
            "not authorized for this destination",
            peer(asserts_identity=True) | chief(destinations="+1*"),
            403,
            chief(),
        ),
        ("P-Asserted-Identity is not believed", peer() | chief(), 403, peer(asserts_identity=True)),
        (
            "priority is required and no value is understood",
            peer() | {"namespaces": ["dsn"]},
            417,
            peer(allow="ets.0") | {"namespaces": ["dsn", "ets"]},
        ),
    ],
)
def test_a_refused_priority_call(operator, reason, policy, status, remedy):
    request = ETS, CHIEF, "Require: resource-priority"
    operator.edits(policy)
    operator.calls(*request).response(status)
    operator.finds_in_log(reason)
    operator.edits(remedy)
    assert operator.sees_arrive(*request) == ["ets.0"]


def test_a_call_that_loses_its_priority(operator):
    operator.edits(peer(allow=["ets.0", "wps.0"], rate="1/h") | {"wps_requires_ets": True})
    assert operator.sees_arrive("Resource-Priority: wps.0") == []
    operator.finds_in_log("needs an ets value")
    assert operator.sees_arrive("Resource-Priority: ets.0, ets.1") == []
    operator.finds_in_log("malformed values give no priority")
    assert [operator.sees_arrive(ETS) for _ in range(2)] == [["ets.0"], []]
    operator.finds_in_log("is over the peer's rate")


def test_a_forged_value_that_reaches_the_next_hop(operator):
    operator.edits({"mode": "monitor"})
    assert operator.sees_arrive(ETS) == ["ets.0"]
    operator.edits({"mode": "enforce", "namespaces": ["dsn"]})
    assert operator.sees_arrive(ETS) == ["ets.0"]
    operator.edits({"peers": {"next": {"addresses": "127.0.0.1", "egress": {"strip": "ets"}}}})
    assert operator.sees_arrive(ETS) == []


def test_a_priority_call_that_neither_waits_nor_gets_a_place(operator):
    operator.edits(peer(allow="ets.0") | no_room(preempt=True))
    operator.calls(ETS).response(488)
    operator.finds_in_log("no room in pool")
    queue = {"timeout": "300ms"}
    operator.edits(no_room(queue=queue))
    operator.calls(ETS).response(488)  # it would not fit into the empty pool
    operator.edits(no_room(queue=queue, capacity=1))
    holder = operator.calls()
    callee = operator.proxy.callee.incoming(holder, "INVITE")
    callee.reply("180 Ringing")
    operator.calls(ETS).response(182)
    operator.call.response(408)
    callee.reply("603 Decline")
    holder.response(603)


def test_an_emergency_call_that_is_not_marked_or_is_refused(operator):
    sos = {"uri": "sip:911@example.com"}
    operator.edits({})
    assert operator.sees_arrive(**sos) == []
    operator.edits({"emergency": {"numbers": "911"}, "namespaces": ["ets"]})
    assert operator.sees_arrive(**sos) == []
    operator.edits({"namespaces": ["esnet"]} | no_room())
    operator.calls(**sos).response(488)
    operator.edits(no_room(emergency="overflow"))
    assert operator.sees_arrive(**sos) == ["esnet.1"]
    for forwards in (False, True):
        operator.edits(peer(forwards_identity=forwards))
        arrived = operator.proxy.passes(operator.calls(CHIEF, **sos))
        assert ("p-asserted-identity" in arrived.fields) is forwards


@pytest.mark.parametrize(
    ("reason", "policy", "mark"),
    [
        ("the callback mark is not vouched for", psap() | peer(), CALLBACK),
        ("the callback mark is misspelt", psap(), f"{CALLBACK};x"),
        ("has made no recent emergency call", psap(require_recent_call=True), CALLBACK),
    ],
)
def test_a_callback_that_arrives_as_an_ordinary_call(operator, reason, policy, mark):
    operator.edits(policy)
    assert operator.sees_arrive(mark, CHIEF) == []
    operator.finds_in_log(reason)
    operator.edits(psap())
    assert operator.sees_arrive(CALLBACK, CHIEF) == ["esnet.0"]

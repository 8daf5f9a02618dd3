"""The pool keys `emergency` and `overflow`, and what check, doctor and explain say of them."""

import re

import pytest

from rp_module.shipped import SHIPPED
from tests.unit.cli.test_policy_commands import rpctl
from tests.unit.policy.policies import HEAD, load, write

WITHOUT_ESNET = "version: 1\nnamespaces: [dsn, ets]\n"
ESNET_LOW = "version: 1\nnamespaces: [dsn, esnet]\n"
SHIPPED_POLICIES = [SHIPPED / "etc/policy.yaml", *sorted(SHIPPED.glob("etc/examples/*.yaml"))]


def policy(directory, routes=("pool: p",), pool="", head=HEAD, numbers="['911']"):
    """Its first route is on line 7."""
    text = f"emergency: {{numbers: {numbers}}}\n"
    text += "peers: {a: {addresses: 192.0.2.1}, b: {addresses: 192.0.2.2}}\n"
    text += f"pools: {{p: {{capacity: 4, {pool}}}}}\nroutes:\n"
    return write(directory, text + "".join(f"  - {{{route}}}\n" for route in routes), head)


def warnings(path):
    result = rpctl("check", path)
    assert result.exit_code == 0
    assert re.fullmatch(rf"{re.escape(str(path))}: ok: .*\n", result.stdout)
    return result.stderr.splitlines()


@pytest.mark.parametrize(("capacity", "overflow"), [(0, 2), (29, 2), (30, 3), (125, 12)])
def test_the_overflow_is_a_tenth_and_at_least_two(tmp_path, capacity, overflow):
    pools = load(tmp_path, f"pools: {{p: {{capacity: {capacity}, emergency: Overflow}}}}").pools
    assert (pools["p"].emergency, pools["p"].overflow) == ("overflow", overflow)


@pytest.mark.parametrize("path", SHIPPED_POLICIES, ids=lambda path: path.name)
def test_no_shipped_policy_gets_a_warning(path):
    assert warnings(path) == []


def test_the_warning_is_as_documented_and_doctor_gives_it_too(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path, "routes:\n  - pool: trunk\npools:\n  trunk: {capacity: 2}")
    (warning,) = warnings("policy.yaml")
    assert f"\n{warning}\n" in (SHIPPED / "docs/guides/pools.md").read_text()
    cause, remedy = warning.replace("warning: ", "").split("; ")
    report = rpctl("doctor", "--policy", "policy.yaml", "--state-dir", tmp_path / "state").stdout
    assert f"warning {cause}\n        Remedy: {remedy}\n" in report


@pytest.mark.parametrize(
    ("routes", "warned"),
    [
        (["match: {emergency: true}", "pool: p"], []),
        (["match: {emergency: true, method: INVITE}", "pool: p"], []),
        (["match: {emergency: true, method: MESSAGE}", "pool: p"], [1]),
        (["match: {emergency: true, peer: a}", "pool: p"], [1]),
        (["match: {emergency: true, peer: a}", "match: {peer: a}, pool: p"], []),
        (["match: {emergency: true, peer: a}", "match: {peer: [a, b]}, pool: p"], [1]),
        (["match: {peer: b}, pool: p", "pool: p", "pool: p"], [0, 1]),
        (["match: {emergency: false}, pool: p"], []),
        (["match: {callback: true}, pool: p"], []),
        (["match: {method: MESSAGE}, pool: p"], []),
        (["match: {prefix: [trunk, '+1', '9110', 'urn:service:counseling']}, pool: p"], []),
        (["match: {prefix: '9'}, pool: p"], [0]),
        (["match: {prefix: 'urn:service:'}, pool: p"], [0]),
        (["match: {prefix: 'urn:service:sos.fire'}, pool: p"], [0]),
        (["match: {prefix: ['911', '+911']}", "pool: p"], [1]),
        (["match: {prefix: 'urn:service:sos'}", "pool: p"], [1]),
        (["match: {prefix: ['911', '+911', 'urn:service:sos']}", "pool: p"], []),
        (["match: {namespace: esnet}", "pool: p"], []),
        (["match: {namespace: ets}, pool: p"], []),
        (["match: {at_least: esnet.1}", "pool: p"], [1]),  # a caller may be granted esnet.0
        (["match: {at_least: esnet.0}", "pool: p"], []),
        (["match: {at_least: esnet.4}, pool: p"], [0]),
    ],
)
def test_only_routes_that_an_emergency_call_can_take_are_named(tmp_path, routes, warned):
    path = policy(tmp_path, routes)
    assert [line.split(": ")[0] for line in warnings(path)] == [f"{path}:{7 + n}" for n in warned]


def test_the_service_urn_is_an_emergency_under_any_policy(tmp_path):
    assert len(warnings(policy(tmp_path, head=WITHOUT_ESNET, numbers="[]"))) == 1


def test_a_higher_value_can_take_an_emergency_call_past_the_route_for_esnet(tmp_path):
    routes = ["match: {namespace: esnet}", "pool: p"]
    assert len(warnings(policy(tmp_path, routes, head=ESNET_LOW))) == 1


@pytest.mark.parametrize(
    ("head", "pool", "when"),
    [
        (HEAD, "queue: {}", "stays full"),
        (HEAD, "preempt: true, reserve: {esnet.0: 2}", "is full"),
        (HEAD, "emergency: overflow", None),
        (HEAD, "emergency: overflow, overflow: 1", None),
        (HEAD, "emergency: overflow, overflow: 0", "an overflow of 0"),
        (HEAD, "emergency: overflow, cost: {audio: 3}", "'overflow' of 3 or more"),
        (HEAD, "emergency: overflow, cost: {video: 4}", "holds no video call"),
        (HEAD, "emergency: preempt", None),
        (WITHOUT_ESNET, "emergency: preempt", None),
        (ESNET_LOW, "emergency: preempt", "such as dsn.routine"),
        (HEAD, "emergency: preempt, limit: {esnet: 1}", "its limit for esnet"),
        (HEAD, "emergency: preempt, reserve: {esnet.4: 4}", "too few units"),
    ],
)
def test_which_pools_can_refuse(tmp_path, head, pool, when):
    found = warnings(policy(tmp_path, pool=pool, head=head))
    assert [when in line for line in found] == ([True] if when else [])


@pytest.mark.parametrize("head", [HEAD, WITHOUT_ESNET])
@pytest.mark.parametrize(
    ("pool", "fate"),
    [
        ("", "it is refused"),
        ("queue: {timeout: 9s}", "it waits for up to 9 s"),
        (
            "emergency: overflow",
            "it goes on at once, within an overflow of 2; past that, it is ref",
        ),
        (
            "emergency: preempt, queue: {}",
            "it ends the lowest call that it outranks; with none, it w",
        ),
    ],
)
def test_explain_says_what_an_emergency_call_does_at_a_full_pool(tmp_path, head, pool, fate):
    explain = ("explain", "--policy", policy(tmp_path, pool=pool, head=head), "--to")
    assert f"if that is full, {fate}" in rpctl(*explain, "911").stdout
    assert "if that is full" not in rpctl(*explain, "912").stdout


def test_any_pool_of_a_list_can_refuse_an_emergency_call(tmp_path):
    pools = "pools: {a: {capacity: 9, emergency: overflow}, b: {per: caller, capacity: 1}}"
    (warning,) = warnings(write(tmp_path, f"routes: [{{pool: [a, b]}}]\n{pools}"))
    assert "when pool 'b' is full" in warning

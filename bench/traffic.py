"""The policy that the servers enforce, and who calls them."""

from dataclasses import replace

import yaml

from bench.load import Stream
from rp_module.shipped import SHIPPED

PEER = "127.0.0.2"
HOLD = 2.0  # seconds, so that no call's admission and release meet in one batch
PROFILES = ("carrier", "mlpp", "as-sip", "esinet")
_PROFILES_PEER = "192.0.2.0/24"  # in each, the network of a peer that asserts identities
PRIORITY_MARK = "Resource-Priority: ets.0\r\n"
# The grant is the user's and not the peer's, so the cfg cannot settle it.
USERS_MARK = "Resource-Priority: dsn.flash\r\nP-Asserted-Identity: <sip:chief@example.com>\r\n"
EACH_ITS_OWN_CALLER = "P-Asserted-Identity: <sip:+1303555#@example.com>\r\n"
# One number, as carriers' switches spell it (RFC 3966, RFC 4694 and RFC 4904).
CARRIER_URIS = (
    "sip:+1202555#@example.com",
    "sip:+1202555#@example.com;user=phone",
    "sip:+1202555#;npdi@example.com;user=phone",
    "sip:+1202555#;npdi;rn=+12025559999@example.com;user=phone",
    "sip:+1202555#;tgrp=tg1;trunk-context=example.com@example.com;user=phone",
    "sip:+1-202-555-#@example.com;user=phone",
    "sip:202555#;phone-context=+1@example.com;user=phone",
    "sip:%2B1202555#@example.com",
    "tel:+1202555#",
)

POLICY = f"""\
version: 1
namespaces: [esnet, dsn, ets, wps]
peers:
  core: {{addresses: [{PEER}], asserts_identity: true, allow: [ets.0, wps.0]}}
users:
  - {{id: "sip:chief@example.com", allow: [dsn.flash-override]}}
emergency:
  numbers: ["911", "112"]
"""


def pooled_policy(capacity: int = 1_000_000) -> str:
    pool = f"{{capacity: {capacity}, queue: {{length: 10}}, preempt: true}}"
    return f"{POLICY}routes: [{{pool: trunk}}]\npools: {{trunk: {pool}}}\n"


def three_pools_policy() -> str:
    """The pool of `pooled_policy`, and one like it for each caller and for each peer."""
    keys = "capacity: 1000000, queue: {length: 10}, preempt: true"
    pools = f"callers: {{per: caller, {keys}}}, peers: {{per: peer, {keys}}}, trunk: {{{keys}}}"
    return f"{POLICY}routes: [{{pool: [callers, peers, trunk]}}]\npools: {{{pools}}}\n"


def shipped_policy(profile: str) -> str:
    """With that peer on loopback, and room in the pools that all calls share."""
    text = (SHIPPED / "etc" / "examples" / f"{profile}.yaml").read_text()
    policy = yaml.safe_load(text.replace(_PROFILES_PEER, PEER))
    for pool in policy.get("pools", {}).values():
        if "per" not in pool:
            pool["capacity"] = 1_000_000
    return yaml.safe_dump(policy, sort_keys=False)


def held_calls(rate: float, seconds: float) -> Stream:
    """Ordinary calls that stay up."""
    return replace(ordinary_calls(rate, seconds), hold=HOLD)


def peers_calls(rate: float, seconds: float) -> Stream:
    """The same from a peer, each with a caller and a callee of its own."""
    return replace(held_calls(rate, seconds), source=PEER, sources=1, headers=EACH_ITS_OWN_CALLER)


def ordinary_calls(rate: float, seconds: float, start: float = 0.0) -> Stream:
    return Stream("ordinary", rate, seconds, start, sources=1000)


def priority_calls(rate: float, seconds: float, start: float = 0.0) -> Stream:
    return Stream("priority", rate, seconds, start, source=PEER, headers=PRIORITY_MARK)

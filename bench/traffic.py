"""The policy that the servers enforce, and who calls them."""

from bench.load import Stream

PEER = "127.0.0.2"
PRIORITY_MARK = "Resource-Priority: ets.0\r\n"
# The grant is the user's and not the peer's, so the cfg cannot settle it.
USERS_MARK = "Resource-Priority: dsn.flash\r\nP-Asserted-Identity: <sip:chief@example.com>\r\n"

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


def ordinary_calls(rate: float, seconds: float, start: float = 0.0) -> Stream:
    return Stream("ordinary", rate, seconds, start, sources=1000)


def priority_calls(rate: float, seconds: float, start: float = 0.0) -> Stream:
    return Stream("priority", rate, seconds, start, source=PEER, headers=PRIORITY_MARK)

"""The policy of the tests of explain, and how they read its results."""

import json

CORE, STRANGER = "192.0.2.7", "192.0.2.66"
FLASH = "Resource-Priority: dsn.flash"
POLICY = f"""\
version: 1
namespaces: [esnet, dsn, ets]
unauthorized: downgrade
peers:
  core: {{addresses: [{CORE}, "2001:db8::7"], asserts_identity: true, allow: [dsn.flash]}}
  exit: {{addresses: [192.0.2.99], egress: {{strip: [ets]}}}}
  slow: {{addresses: [192.0.2.8], allow: [dsn.flash], rate: 1}}
users:
  - {{id: "sip:medic@example.com", allow: [ets.2], default: [ets.4]}}
routes:
  - {{match: {{prefix: trunk}}, to: ["sip:192.0.2.99"], pool: trunk}}
pools:
  trunk: {{capacity: 2}}
callbacks: {{psaps: ["sip:psap@example.org"], require_recent_call: true}}
"""


def lines(result):
    assert result.exit_code == 0, result.output
    return [json.loads(line) for line in result.stdout.splitlines()]


def outcomes(result):
    return [(line["call_id"], line["outcome"]) for line in lines(result)]

# yaml-language-server: $schema=policy.schema.json
# The policy that `make run` starts with. docs/reference/policy.md explains every key.
version: 1

namespaces: [esnet, dsn, ets, wps]

# Highest first; a list is a tie.
order:
  - dsn.flash-override
  - esnet
  - dsn.flash
  - [ets.0, wps.0]
  - [ets.1, wps.1]
  - [ets.2, wps.2]
  - [ets.3, wps.3]
  - [ets.4, wps.4]
  - dsn.immediate
  - dsn.priority
  - [dsn.routine, unmarked]

peers:
  core:
    addresses: [127.0.0.2]
    asserts_identity: true
    allow: [dsn.flash, ets.0, wps.0]

users:
  - {id: "sip:chief@example.com", allow: [dsn.flash-override]}
  - {id: "sip:medic@example.com", allow: [ets.2]}

emergency:
  numbers: ["911", "112"]

# Calls to sip:trunk@... share two lines.
routes:
  - {match: {prefix: trunk}, pool: trunk}

pools:
  trunk:
    capacity: 2
    queue: {length: 10, timeout: 30s}
    preempt: true
    emergency: overflow  # up to two emergency calls go on beyond the capacity

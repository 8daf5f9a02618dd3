# yaml-language-server: $schema=../policy.schema.json
#
# A carrier with priority service for government users. When the trunks are full, ETS and WPS
# calls wait for the next free one, and no call in progress is ended.
# The addresses and numbers are examples. `rpctl check` verifies your edits.
version: 1

# Change to `monitor` for a trial: decisions are counted and logged, and calls are untouched.
mode: enforce

namespaces: [ets, wps]  # in both, 0 is the highest and 4 the lowest

# Highest first. The values in one pair of brackets rank equally.
order:
  - [ets.0, wps.0]
  - [ets.1, wps.1]
  - [ets.2, wps.2]
  - [ets.3, wps.3]
  - [ets.4, wps.4]

unauthenticated: strip
unauthorized: downgrade
wps_requires_ets: true

peers:
  mobile-core:
    addresses: [192.0.2.0/24]
    asserts_identity: true  # callers get the grant of their number under `users`
  partner:
    addresses: [198.51.100.7]
    allow: [ets.0, wps.0]  # it has authorized its own callers
    rate: 50/s  # beyond this, its calls are ordinary ones
  transit:
    addresses: [203.0.113.0/24]
    egress: {strip: all}  # no priority agreement, in either direction

users:
  - {id: "+12025550123", allow: [ets.0, wps.1]}
  - {id: "+120255502*", allow: [ets.3, wps.3], destinations: ["+1*"]}
  - {id: "*@customer.example", capacity: 30}  # all its callers share thirty lines

# Long lists belong in a file or a database, with the columns id, allow and capacity.
# tables:
#   - {csv: users.csv}

emergency:
  numbers: ["911"]  # esnet is not listed, so these stay unmarked and outrank everything

# Anybody who dials the access number gets priority on the way to its PIN check.
access_numbers:
  - {prefix: "+1710", value: ets.0}
  - {prefix: "1710", value: ets.0}
  - {prefix: "7106274387", value: ets.0}  # whole, since a local number may start with 710

routes:
  - match: {emergency: true}  # no customer's limit keeps 911 out
    pool: trunks
  - match: {peer: [partner, transit]}  # their callers are not our customers
    pool: trunks
  - pool: [customers, trunks]  # a place in both, or in neither

pools:
  trunks:
    capacity: 120
    reserve: {ets.4: 6}  # ordinary calls cannot take the last six
    queue: {length: 50, timeout: 30s}
    emergency: overflow  # 911 goes on at once when the trunks are full
    overflow: 12  # the next hop must be able to take this many more
  customers:
    per: caller  # by verified identity; callers without one share by source address
    capacity: 4  # unless the caller has a capacity under `users`
    refuse: 486
    queue: {length: 5, timeout: 30s}  # a priority call waits for its caller's next free line
    emergency: overflow

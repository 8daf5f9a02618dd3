# yaml-language-server: $schema=../policy.schema.json
#
# Multilevel precedence and preemption. When the link or a line is full, a call ends one of
# lower precedence and takes its place.
# The addresses and names are examples. `rpctl check` verifies your edits.
version: 1

# Change to `monitor` for a trial: decisions are counted and logged, and calls are untouched.
mode: enforce

namespaces: [dsn]

# Highest first. A routine call ties with an unmarked one, so it cannot preempt it.
order:
  - dsn.flash-override
  - dsn.flash
  - dsn.immediate
  - dsn.priority
  - [dsn.routine, unmarked]

unauthenticated: challenge  # ask for digest credentials
unauthorized: reject  # 403
advertise: authorized  # tell callers only of the values that they may use

peers:
  backbone:
    addresses: [192.0.2.0/24]
    asserts_identity: true
    allow: [dsn.flash-override]  # and every value below it
    default: dsn.routine
  public-gateway:
    addresses: [198.51.100.7]
    unauthorized: strip
    egress: {strip: all}

# The most specific id applies.
users:
  - {id: "sip:commander@example.org", allow: [dsn.flash-override], default: dsn.routine}
  - {id: "sip:operations@example.org", allow: [dsn.immediate], default: dsn.routine}
  - {id: "*@example.org", allow: [dsn.routine], default: dsn.routine}

emergency:
  numbers: ["911", "112"]  # never preempted

routes:
  - match: {peer: backbone, emergency: true}  # no pool: an emergency desk has more than one line
  - match: {peer: backbone}  # incoming
    pool: lines
  - pool: link

pools:
  link:
    capacity: 24
    cost: {audio: 1, video: 4}
    preempt: true
    emergency: overflow  # an emergency call goes on at once when the link is full
    overflow: 8  # eight voice calls or two with video; the link must be able to carry them
  lines:
    per: callee  # each called user has a pool of this size
    capacity: 1
    preempt: true
    emergency: overflow  # if you list `callbacks.psaps`, a callback reaches a busy user

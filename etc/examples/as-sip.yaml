# yaml-language-server: $schema=../policy.schema.json
#
# Precedence and preemption for equipment that speaks Assured Services SIP, and so marks a flash
# call uc-000000.6. Inbound and outbound calls each have a budget, within a total.
# The addresses and names are examples. `rpctl check` verifies your edits.
version: 1

# Change to `monitor` for a trial: decisions are counted and logged, and calls are untouched.
mode: enforce

namespaces:
  - {name: uc-000000, levels: [0, 2, 4, 6, 8], algorithm: preemption}

# Highest first. A routine call ties with an unmarked one, so it cannot preempt it.
order:
  - uc-000000.8  # flash override
  - uc-000000.6  # flash
  - uc-000000.4  # immediate
  - uc-000000.2  # priority
  - [uc-000000.0, unmarked]  # routine

unauthenticated: challenge  # ask for digest credentials
unauthorized: reject  # 403
advertise: authorized  # tell callers only of the values that they may use
repeat_marks: true  # a call's later requests and responses carry its precedence too

peers:
  backbone:
    addresses: [192.0.2.0/24]
    asserts_identity: true
    allow: [uc-000000.8]  # and every value below it
    default: uc-000000.0

# The most specific id applies.
users:
  - {id: "sip:commander@example.org", allow: [uc-000000.8], default: uc-000000.0}
  - {id: "sip:operations@example.org", allow: [uc-000000.4], default: uc-000000.0}
  - {id: "*@example.org", allow: [uc-000000.0], default: uc-000000.0}

# A caller dials one of these before the number, and must be allowed its value.
access_numbers:
  - {prefix: "*90", value: uc-000000.8, authorize: true, strip: true}
  - {prefix: "*91", value: uc-000000.6, authorize: true, strip: true}
  - {prefix: "*92", value: uc-000000.4, authorize: true, strip: true}
  - {prefix: "*93", value: uc-000000.2, authorize: true, strip: true}

# Your script reads a call's code point from $avp(rp_dscp). Use those of your own network.
dscp: {uc-000000.8: 41, uc-000000.6: 43, uc-000000.4: 45, uc-000000.2: 47, uc-000000.0: 49}

emergency:
  numbers: ["911", "112"]  # never preempted

routes:
  - match: {peer: backbone}
    pool: [inbound, total]
  - pool: [outbound, total]

pools:
  total: &budget
    capacity: 24
    preempt: true
    cause: 5  # Network Preemption
    emergency: overflow  # an emergency call goes on at once when a budget is spent
    overflow: 4  # the link must be able to carry this many more
  inbound: {<<: *budget, capacity: 16}
  outbound: {<<: *budget, capacity: 16}

# yaml-language-server: $schema=../policy.schema.json
#
# The border of an emergency services network. Every emergency call is marked and sent to the
# routing proxies, and only listed PSAPs can claim to be calling back.
# The addresses and names are examples. `rpctl check` verifies your edits.
version: 1

# Change to `monitor` for a trial: decisions are counted and logged, and calls are untouched.
mode: enforce

namespaces: [esnet]  # esnet.4 is the highest, esnet.0 the lowest

# Lower or remove a mark that is not deserved, and let the call through.
unauthenticated: strip
unauthorized: downgrade

peers:
  originating-carrier:
    addresses: [198.51.100.0/24]
    # With no `allow` it can claim nothing. Its emergency calls are marked all the same.
    emergency_only: true  # whatever it dials becomes urn:service:sos
    forwards_identity: true  # its P-Asserted-Identity is the number that the PSAP calls back
    egress: {strip: [esnet]}  # esnet values do not leave the network
  core:
    addresses: [192.0.2.0/24]
    asserts_identity: true  # its P-Asserted-Identity says which PSAP is calling
    allow: [esnet.2]  # and every value below it

users:
  - {id: "sip:supervisor@psap.example.org", allow: [esnet.4]}

emergency:
  numbers: ["911", "112"]  # urn:service:sos needs no entry
  value: esnet.1
  identifiers: bcf.example.org  # this border's name, in each call's NENA i3 identifiers

callbacks:
  psaps: ["*@psap.example.org"]
  value: esnet.0

routes:
  - match: {emergency: true}
    to: ["sip:esrp1.example.org", "sip:esrp2.example.org"]  # the second if the first fails

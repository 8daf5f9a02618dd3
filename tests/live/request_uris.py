"""Request-URIs for the tests that hold the cfg and the kernel's filter to Python's result."""

POLICY = """
    version: 1
    namespaces: [esnet, ets]
    emergency: {numbers: ["911", "112", "000", "+4930110"]}
    access_numbers: [{prefix: "+1710", value: ets.0}, {prefix: "*272", value: ets.4}]
"""
CARRIER_FORMS = [
    "sip:+12025550123@example.com",
    "sip:+12025550123;npdi@example.com",
    "sip:+12025550123;npdi;rn=+12025559999@example.com;user=phone",
    "sip:2025550123;npdi;rn=2025559999@example.com;user=phone",
    "sip:+1-202-555-0123@example.com",
    "sip:+1(202)555.0123@example.com",
    "sip:%2B12025550123@example.com",
    "sip:2025550123;phone-context=+1@example.com;user=phone",
    "sip:5550123;phone-context=example.com@example.com;user=dialstring",
    "sip:+12025550123;tgrp=tg1;trunk-context=example.com@example.com",
    "sip:+9112345678@example.com",
    "sip:*672025550123@example.com",
    "tel:+12025550123",
    "tel:+1-202-555-0123;npdi",
    "tel:555-0123;phone-context=+1-202",
    "sip:Bob@example.com",
    "sip:ursula@example.com",
]
EMERGENCY_FORMS = [
    *("sip:911@example.com", "sip:+911@example.com;user=phone", "tel:+911", "sip:9-1-1@h"),
    *("sip:%2B911@h", "sip:%39%31%31@h", "sip:911;phone-context=+1@h", "urn:service:sos"),
    *("URN:Service:SOS.fire", "sip:urn%3Aservice%3Asos@h", "sip:urn%3aservice%3asos.police@h"),
    *("sip:urn%3Aservice:sos@h", "sip:urn:service%3Asos@h"),
]
PREFIXED_FORMS = ["sip:9911@h", "sip:+1911@h", "sip:9-9-911@h", "tel:+44911"]

_NUMBERS = [
    *("911", "+911", "112", "+112", "000", "+000", "+4930110", "4930110", "91", "9110", "9911"),
    *("+9112345678", "+12025550123", "2025550123", "+17105550100", "7105550100", "105550100"),
    *("+1711", "*2725", "*27", "0100", "+", "-", "#911"),
]
_NAMES = [
    *("bob", "Bob", "_x", "ursula", "urn", "a911", "sos", "urn:service:sos", "URN:Service:SOS"),
    *("urn:service:sos.police", "urn:service:sossy", "urn:service:test.sos", "911a"),
]
_PARAMETERS = [
    *(";npdi", ";rn=+19115550000", ";ext=911", ";phone-context=+1", ";Phone-Context=%2B1"),
    *(";phone-context=+1-7", ";phone-context=+1710", ";phone-context=example.com", ";phone=1"),
]
_FORMS = [
    *("sip:{}@example.com", "sip:{}@example.com;user=phone", "SIP:{}@127.0.0.1:5060"),
    *("sips:{}@example.com", "sip:{}:secret@example.com", "tel:{}", "TEL:{}"),
]
_WITHOUT_USER = [
    "sip:example.com",
    "sip:911",
    "urn:service:sos",
    "URN:service:SOS.a",
    "urn:service:x",
]


def generate(generator):
    """A number or a name, with separators, escapes and parameters in random places."""
    if generator.random() < 0.04:
        return generator.choice(_WITHOUT_USER)
    user = generator.choice(generator.choice([_NUMBERS, _NUMBERS, _NAMES]))
    separated = generator.choice([0, 0.3]) if user in _NUMBERS else 0
    escaped = generator.choice([0, 0, 0.3])
    spelled = ""
    for character in user:
        while generator.random() < separated:
            spelled += generator.choice(["-", "-", ".", "(", ")", "%20", "%2d"])
        if generator.random() < (0.7 if character == ":" else escaped):
            character = generator.choice(["%{:02x}", "%{:02X}"]).format(ord(character))
        spelled += character
    parameters = generator.sample(_PARAMETERS, generator.choice([0, 0, 1, 2]))
    return generator.choice(_FORMS).format(spelled + "".join(parameters))

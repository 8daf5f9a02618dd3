"""Which Request-URIs make an emergency call."""

import pytest

from rp_module.decision.dialled import DialPlan
from tests.unit.policy.policies import load

POLICY = """
    version: 1
    namespaces: [esnet]
    emergency: {numbers: ["911", "000", "+4930110"]}
"""
EMERGENCY = [
    *("sip:911@h", "sip:+911@h", "sips:+911@h;user=phone", "tel:+911", "TEL:+9-1-1;npdi"),
    *("sip:%2B911@h", "sip:%2b%39%31%31@h", "sip:+(911)@h", "sip:+911;phone-context=+1@h"),
    *("sip:+911:secret@h", "sip:+000@h", "sip:+49-30-110@h", "urn:service:sos.fire"),
    *("sip:urn%3Aservice%3Asos@h", "sip:urn%3aservice%3asos.police@h", "sip:urn:service:sos@h"),
    *("sip:urn%3Aservice:sos@h", "sip:urn:service%3Asos@h", "sips:URN%3AService%3ASOS%2Efire@h"),
    *("sip:%75rn%3Aservice%3Asos@h:5060;user=phone", "sip:urn%3Aservice%3Asos;x=y@h"),
    "sip:urn%3Aservice%3Asos:secret@h",
]
ORDINARY = [
    *("sip:+9112345678@h", "tel:+91-11-2345-6789", "sip:+9110@h", "sip:++911@h", "sip:9+11@h"),
    *("sip:4930110@h", "tel:11;phone-context=+9", "sip:9911@h", "sip:911", "sip:bob:911@h"),
    *("sip:sos@h", "sip:urn@h", "sip:urn%3Aservice%3Asossy@h", "sip:urn%3Aservice%3Atest.sos@h"),
    *("sip:urn%253Aservice%253Asos@h", "sip:xurn%3Aservice%3Asos@h", "tel:urn%3Aservice%3Asos"),
    *("sip:bob@h;x=urn:service:sos", "sip:bob;urn%3Aservice%3Asos@h", "sip:bob:urn:service:sos@h"),
]


@pytest.mark.parametrize("uri", EMERGENCY + ORDINARY)
def test_an_emergency_call_is_known_in_each_spelling_and_nothing_else_is_one(tmp_path, uri):
    plan = DialPlan(load(tmp_path, POLICY, head=""))
    assert plan.classify(uri).emergency is (uri in EMERGENCY)

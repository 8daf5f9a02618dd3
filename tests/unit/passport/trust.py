"""One CA, its signer, and a call for tokens to be checked against."""

import time

from rp_module.passport.authority import make_ca, make_signer
from rp_module.passport.credentials import Lookup
from rp_module.passport.parties import Call
from rp_module.passport.verifier import Verifier
from rp_module.policy.model import Authority, Passport
from rp_module.sip.uri import is_sos_urn, parse_uri
from tests.unit.passport.tokens import CALLEE, CALLER, X5U

NOW = int(time.time())
CA = make_ca()
SIGNER = make_signer(CA)
ALLOW = frozenset({"esnet.0", "esnet.1", "ets.0", "wps.0"})
DIAL_STRINGS = frozenset({"911", "112"})


class Source:
    """A CertificateSource that has what it is given, and is still fetching the rest."""

    def __init__(self, answers=()):
        self.answers = dict(answers)
        self.asked = []

    def lookup(self, url, now):
        self.asked.append(url)
        return self.answers.get(url, Lookup())


def authority(signer=SIGNER, ca=CA, **changes):
    usual = {"allow": ALLOW, "callbacks": True, "certificates": {X5U: signer.chain_pem}}
    return Authority(ca=ca.chain_pem, **(usual | changes))


def verifier(*authorities, source=None, **passport):
    authorities = authorities or (authority(),)
    return Verifier(Passport(authorities=authorities, **passport), source or Source())


def call(*values, origins=(f"tel:+{CALLER}",), to=f"tel:+{CALLEE}", uri=None, mark=False):
    uri = uri or to
    return Call(
        origins=tuple(map(parse_uri, origins)),
        to=parse_uri(to),
        to_text=to,
        request_uri=uri,
        emergency=is_sos_urn(uri) or parse_uri(uri).number in DIAL_STRINGS,
        values=frozenset(values or ["ets.0"]),
        callback_mark=mark,
        dial_strings=DIAL_STRINGS,
    )

"""Proofs that are well formed, and fail only at the last and dearest check."""

import json
import time
from functools import cache

from bench.machine import BUILD
from rp_module.passport.authority import Holder, make_ca, make_signer
from rp_module.passport.parties import Call
from rp_module.passport.signer import Signer
from rp_module.policy.model import Signing
from rp_module.sip.uri import parse_uri

CALLEE = "+12025550100"
FALSE_CREDENTIALS = (
    'Proxy-Authorization: Digest username="chief", realm="example.com", '
    f'nonce="{"0" * 44}", uri="sip:example.com", response="{"0" * 32}", '
    'nc=00000001, cnonce="#", qop=auth\r\n'
)
_X5U = "https://certs.example.net/s.pem"


@cache
def _ca() -> Holder:
    return make_ca()


@cache
def passport_policy() -> str:
    """Trusts one signer, whose certificate it holds."""
    ca, signer = BUILD / "ca.pem", BUILD / "signer.pem"
    ca.write_bytes(_ca().chain_pem)
    signer.write_bytes(make_signer(_ca()).chain_pem)
    authority = {"ca": str(ca), "allow": ["ets.0"], "certificates": {_X5U: str(signer)}}
    return f"passport: {json.dumps({'authorities': [authority]})}\n"


def false_passport() -> str:
    """In that signer's name, with another key."""
    forger = Signer(Signing(make_signer(_ca()).key_pem, _X5U, frozenset({"ets"})))
    caller, callee = parse_uri("sip:caller@example.com"), f"tel:{CALLEE}"
    call = Call(
        origins=(caller,),
        to=parse_uri(callee),
        to_text=callee,
        request_uri=callee,
        emergency=False,
        values=frozenset({"ets.0"}),
        callback_mark=False,
    )
    return f"Identity: {forger.sign(['ets.0'], call, False, time.time())}\r\n"

"""Verifying an rph PASSporT whose certificate is cached, beside the bare ES256 check."""

import time
from collections.abc import Iterator
from itertools import cycle

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec

from bench.figures import Figure, ratios
from bench.machine import BenchError
from bench.options import Options
from bench.stopwatch import in_turns, time_each
from rp_module.passport import es256
from rp_module.passport.authority import make_ca, make_signer
from rp_module.passport.credentials import Lookup
from rp_module.passport.parties import Call
from rp_module.passport.signer import Signer
from rp_module.passport.verifier import Verifier
from rp_module.policy.model import Authority, Passport, Signing
from rp_module.sip.uri import parse_uri

CASES = ("verify",)
_CERTIFICATES = "https://certs.example.net/"
_VALUES = frozenset({"ets.0"})
_TOKENS, _BATCH = 5000, 50  # more tokens than any cache holds


class _Fetched:
    def __init__(self, chain: bytes) -> None:
        self._lookup = Lookup(chain)

    def lookup(self, url: str, now: float) -> Lookup:
        return self._lookup


def measure(options: Options) -> Iterator[Figure]:
    ca = make_ca()
    holder, now = make_signer(ca), time.time()
    signer = Signer(Signing(holder.key_pem, f"{_CERTIFICATES}signer.pem", frozenset({"ets"})))
    authority = Authority(ca.chain_pem, _VALUES, x5u=(_CERTIFICATES,))
    verifier = Verifier(Passport(authorities=(authority,)), _Fetched(holder.chain_pem))
    calls = map(_call, range(_TOKENS))
    tokens = [(signer.sign(list(_VALUES), call, False, now) or "", call) for call in calls]
    batches = cycle([tokens[i : i + _BATCH] for i in range(0, _TOKENS, _BATCH)])

    def verify(token: tuple[str, Call]) -> None:
        if (result := verifier.verify(*token, now)).failure:
            raise BenchError(result.detail)

    key, ecdsa = es256.load_key(holder.key_pem), ec.ECDSA(hashes.SHA256())
    public = key.public_key()
    texts = (header.partition(";")[0].rpartition(".")[0].encode() for header, _ in tokens[:_BATCH])
    signed = [(key.sign(text, ecdsa), text) for text in texts]
    ours, bare = in_turns(
        [
            lambda: time_each(verify, next(batches)),
            lambda: time_each(lambda pair: public.verify(*pair, ecdsa), signed),
        ],
        options,
    )
    yield Figure("verify", "One token (baseline: bare ES256)", "µs", ours, bare)
    yield Figure("verify", "Time", "times the baseline", ratios(ours, bare), at_most=2)


def _call(number: int) -> Call:
    caller, callee = f"tel:+1202{number:07}", f"tel:+1303{number:07}"
    return Call(
        origins=(parse_uri(caller),),
        to=parse_uri(callee),
        to_text=callee,
        request_uri=callee,
        emergency=False,
        values=_VALUES,
        callback_mark=False,
    )

"""The Reason header field that reports a failed PASSporT (RFC 9410)."""

import re

from rp_module.sip.uri import split_addresses

# RFC 8224 section 6.2.2
_STALE = 403, "Stale Date"
_NO_CREDENTIAL = 436, "Bad Identity Info"
_UNSUPPORTED = 437, "Unsupported Credential"
_INVALID = 438, "Invalid Identity Header"
_CAUSES = {
    "stale": _STALE,
    "x5u": _NO_CREDENTIAL,
    "certificate_unavailable": _NO_CREDENTIAL,
    "algorithm": _UNSUPPORTED,
    "certificate_untrusted": _UNSUPPORTED,
    "certificate_expired": _UNSUPPORTED,
    "certificate_revoked": _UNSUPPORTED,
    "not_allowed": _UNSUPPORTED,
}

_TOKEN = re.compile(r"[^.]*+\.[^.]*+\.([A-Za-z0-9_-]{1,400})")
_STIR = re.compile(r"\s*STIR\s*;", re.IGNORECASE)
_PPI = re.compile(r';\s*+ppi\s*+=\s*+("[^"]*+"|[^;\s]*+)', re.IGNORECASE)


def signature_of(token: str) -> str:
    """Of a token or an Identity header, still encoded. Empty if it has none that can be quoted."""
    match = _TOKEN.fullmatch("".join(token.partition(";")[0].split()))
    return match[1] if match else ""


def reason_for(failure: str, identity_header: str) -> str:
    """The field's value. It names the token in compact form, which gives no party away."""
    cause, text = _CAUSES.get(failure, _INVALID)
    signature = signature_of(identity_header)
    return f'STIR;cause={cause};text="{text}"' + (f';ppi="..{signature}"' if signature else "")


def named_signatures(line: str) -> list[tuple[str, str]]:
    """Each value of a Reason line, with the signature of the token that it reports, if any."""
    found = []
    for value in split_addresses(line):
        ppi = _PPI.search(value) if _STIR.match(value) else None
        found.append((value, signature_of(ppi[1].strip('"')) if ppi else ""))
    return found

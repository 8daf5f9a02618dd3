"""The Record-Route parameters that prove a dialog was let through here, and with which grant.

They need no memory and outlive a restart. The cfg makes and checks the same token for plain
calls, which is why it is a keyed MD5: that is the digest which every host's cfg has.

`rpg` holds `s` if the call is in the ledger, then a letter for the kind of grant, then its values
in hex. The cfg looks for `;rpg=s` and `;rpg=sx`.

    p   The values are the caller's own.
    x   Its provisional responses are followed too. If it has values for this call alone, all its
        values are in its dialog record, and not here.
    g   Format 1, which did not tell those two apart. After `s` it had no letter.
"""

import hmac
import re
from hashlib import md5
from typing import NamedTuple

from rp_module.sip.message import Message, encode

_LENGTH = 20
_TOKEN = re.compile(
    rf";rpriority=([0-9a-f]{{{_LENGTH}}})(?:;rpg=((s?[gpx]?)((?:[0-9a-f]{{2}})*)))?"
)
_LONGEST_GRANT = 100  # the hosts' buffers for these parameters are small


class Token(NamedTuple):
    """A token that has been found true."""

    values: tuple[str, ...]
    in_ledger: bool
    format_1: bool
    text: str


def _digest(secret: str, call_id: str, grant: str) -> str:
    return md5(encode(f"{secret}{grant}|{call_id}{secret}")).hexdigest()[:_LENGTH]


def grant_text(
    values: tuple[str, ...], in_ledger: bool, per_call: bool = False, protected: bool = False
) -> str:
    if per_call:
        return "sx" if in_ledger else ""
    if not values and not in_ledger:
        return ""
    kind = ("sx" if protected else "sp") if in_ledger else "p"
    return kind + ",".join(values)[:_LONGEST_GRANT].encode().hex()


def make_token(secret: str, call_id: str, grant: str = "") -> str:
    token = f";rpriority={_digest(secret, call_id, grant)}"
    return f"{token};rpg={grant}" if grant else token


def read_token(secret: str, request: Message) -> Token | None:
    return find_token(secret, request.first("call-id"), routes_of(request))


def routes_of(request: Message) -> str:
    """A strict router puts the first route into the Request-URI (RFC 3261 section 16.4)."""
    return ",".join((*request.start_line[1:2], request.joined("route"))).lower()


def find_token(secret: str, call_id: str, routes: str) -> Token | None:
    for digest, grant, kind, in_hex in _TOKEN.findall(routes.lower())[:4]:
        if hmac.compare_digest(digest, _digest(secret, call_id, grant)):
            values = bytes.fromhex(in_hex).decode()
            # The last of a list that was cut short may read as another value.
            whole = values.split(",")[: -1 if len(values) == _LONGEST_GRANT else None]
            return Token(
                values=tuple(filter(None, whole)),
                in_ledger=kind.startswith("s"),
                format_1=kind in ("g", "s"),
                text=make_token(secret, call_id, grant),
            )
    return None

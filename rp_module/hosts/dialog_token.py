"""The Record-Route parameters that prove a dialog was let through here, and with which grant.

They need no memory and outlive a restart. The cfg makes and checks the same token for plain
calls, which is why it is a keyed MD5: that is the digest which every host's cfg has.
"""

import hmac
import re
from hashlib import md5
from typing import NamedTuple

from rp_module.sip.message import Message, encode

_LENGTH = 20
_TOKEN = re.compile(rf";rpriority=([0-9a-f]{{{_LENGTH}}})(?:;rpg=([sg](?:[0-9a-f]{{2}})*))?", re.I)
_LONGEST_GRANT = 100  # the hosts' buffers for these parameters are small


class Proof(NamedTuple):
    values: tuple[str, ...]
    in_ledger: bool


def _digest(secret: str, call_id: str, grant: str) -> str:
    return md5(encode(f"{secret}{grant}|{call_id}{secret}")).hexdigest()[:_LENGTH]


def grant_text(values: tuple[str, ...], in_ledger: bool) -> str:
    return ("s" if in_ledger else "g") + ",".join(values)[:_LONGEST_GRANT].encode().hex()


def make_token(secret: str, call_id: str, values: tuple[str, ...], in_ledger: bool) -> str:
    if not values and not in_ledger:
        return f";rpriority={_digest(secret, call_id, '')}"
    grant = grant_text(values, in_ledger)
    return f";rpriority={_digest(secret, call_id, grant)};rpg={grant}"


def read_token(secret: str, request: Message) -> Proof | None:
    call_id = request.first("call-id")
    for digest, grant in _TOKEN.findall(request.joined("route").lower())[:4]:
        if hmac.compare_digest(digest, _digest(secret, call_id, grant)):
            values = bytes.fromhex(grant[1:]).decode()
            # The last of a list that was cut short may read as another value.
            whole = values.split(",")[: -1 if len(values) == _LONGEST_GRANT else None]
            return Proof(tuple(filter(None, whole)), grant[:1] == "s")
    return None

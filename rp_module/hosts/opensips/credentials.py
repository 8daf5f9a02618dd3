"""Which digest credentials the auth module may see.

It refuses a request by itself, even an emergency call, if it meets some that are malformed or
incomplete. Those must count as none.
"""

import re
from hashlib import sha256

from rp_module.proxy.subscribers import Subscriber
from rp_module.sip.message import Message, encode

_SPACE = r"[ \t\r\n]"
# auth-param = token EQUAL ( token / quoted-string ), without the escapes that OpenSIPS misreads
_PARAMETER = re.compile(
    rf'([\w.!%*+`~-]++){_SPACE}*+={_SPACE}*+(?:"([^"\\\0]*+)"|([!#-+\--~]++))', re.ASCII
)
# credentials = "Digest" LWS auth-param *( COMMA auth-param )
_DIGEST = re.compile(
    rf"digest{_SPACE}++{_PARAMETER.pattern}(?:{_SPACE}*+,{_SPACE}*+{_PARAMETER.pattern})*",
    re.ASCII | re.IGNORECASE,
)
_REQUIRED = {"username", "realm", "nonce", "uri", "response"}
_COUNT = re.compile(r"[0-9a-fA-F]{8}")


def nonce_use(request: Message, subscriber: Subscriber) -> str | None:
    """A key that is the same if the credentials come again. None if they are not fit to check."""
    lines = request.fields.get("proxy-authorization", ())
    offered = [_parameters(line) for line in lines if line[:6].lower() == "digest"]
    if not all(offered):
        return None
    # OpenSIPS picks a line by its realm, and must pick the one that the key is made from.
    ours = [found for found in offered if found["realm"].lower() == subscriber.realm.lower()]
    if len(ours) != 1:
        return None
    found, count = ours[0], ""  # without qop, the response does not cover a count
    if "qop" in found:
        count = found.get("nc", "")
        if found["qop"].lower() != "auth" or "cnonce" not in found or not _COUNT.fullmatch(count):
            return None
    return sha256(encode(f"{count} {found['nonce']}")).hexdigest()[:32]


def _parameters(line: str) -> dict[str, str]:
    """Empty unless the line is well formed."""
    if not _DIGEST.fullmatch(line):
        return {}
    found = {name.lower(): text or bare for name, text, bare in _PARAMETER.findall(line)}
    return found if found.keys() >= _REQUIRED else {}

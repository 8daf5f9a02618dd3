"""The text of what a phone sends."""

import re
import secrets
from collections.abc import Iterable
from hashlib import md5

from rp_module.sip.message import Message, encode
from rp_module.sip.uri import address_tag


def compose(start_line: str, headers: Iterable[str], body: str = "") -> str:
    lines = [start_line, *headers]
    if body and not any(line.lower().startswith("content-type") for line in lines):
        lines.append("Content-Type: application/sdp")
    return "\r\n".join([*lines, f"Content-Length: {len(encode(body))}", "", body])


def sdp(*media: str) -> str:
    streams = "".join(f"m={medium} 9 RTP/AVP 0\r\na=inactive\r\n" for medium in media)
    return f"v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n{streams}"


def response_to(
    request: Message, status: str, tag: str, headers: Iterable[str] = (), body: str = ""
) -> str:
    to = request.first("to")
    copied = [
        *(f"Via: {via}" for via in request.fields["via"]),
        *(f"Record-Route: {route}" for route in request.fields.get("record-route", ())),
        f"From: {request.first('from')}",
        f"To: {to}" if address_tag(to) else f"To: {to};tag={tag}",
        f"Call-ID: {request.first('call-id')}",
        f"CSeq: {request.first('cseq')}",
    ]
    return compose(f"SIP/2.0 {status}", [*copied, *headers], body)


def credentials(challenge: Message, method: str, uri: str, user: str, password: str) -> str:
    """The header line that answers a 401 or 407 (RFC 2617)."""

    def digest(*parts: str) -> str:
        return md5(encode(":".join(parts))).hexdigest()

    proxy = challenge.status == 407
    offered = challenge.first("proxy-authenticate" if proxy else "www-authenticate")
    given = dict(re.findall(r'(\w+)="([^"]*)"', offered))
    realm, nonce = given.get("realm", ""), given.get("nonce", "")
    fields = f'username="{user}", realm="{realm}", nonce="{nonce}", uri="{uri}"'
    protection: tuple[str, ...] = ()
    if "qop" in given:
        protection = ("00000001", secrets.token_hex(8), "auth")
        fields += ', nc={}, cnonce="{}", qop={}'.format(*protection)
    response = digest(digest(user, realm, password), nonce, *protection, digest(method, uri))
    return f'{"Proxy-" if proxy else ""}Authorization: Digest {fields}, response="{response}"'

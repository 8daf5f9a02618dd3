"""How the test phones read and word SIP. Nothing here comes from the product.

A fault in the product's reader must not hide itself by being in the phones too. This one reads as
a lenient next hop does: a name and a colon after any line end, a bare CR included, start a header.
Text is UTF-8, with other bytes as surrogate escapes, so every byte survives.
"""

import hashlib
import secrets
import string
from urllib.request import parse_http_list, parse_keqv_list

_TOKEN = frozenset((string.ascii_letters + string.digits + "-.!%*_+`'~").encode())
# RFC 3261 section 7.3.3 and RFC 8224 section 4
_LONG_NAMES = {
    "c": "content-type",
    "e": "content-encoding",
    "f": "from",
    "i": "call-id",
    "k": "supported",
    "l": "content-length",
    "m": "contact",
    "s": "subject",
    "t": "to",
    "v": "via",
    "y": "identity",
}


def encode(text):
    return text.encode(errors="surrogateescape")


def decode(data):
    return data.decode(errors="surrogateescape")


def _head_and_body(data):
    """The lines before the first empty one, and what follows it; None if there is no such line."""
    lines = data.lstrip(b"\r\n").splitlines(keepends=True)
    for number, line in enumerate(lines):
        if line in (b"\r\n", b"\n") and lines[number - 1].endswith(b"\n"):
            return lines[:number], b"".join(lines[number + 1 :])
    return lines, None


def _fields(lines):
    found = []
    for previous, line in zip([b"\r\n", *lines], lines, strict=False):
        name, colon, value = line.partition(b":")
        name = name.rstrip(b" \t")
        if colon and name and _TOKEN.issuperset(name):
            found.append([name.decode().lower(), value])
        elif found and (line[:1] in b" \t" or previous.endswith(b"\r")):
            found[-1][1] += line
        else:
            found.append(["", line])  # no header, but a test can see that it came
    fields = {}
    for name, value in found:
        fields.setdefault(_LONG_NAMES.get(name, name), []).append(decode(value.strip(b" \t\r\n")))
    return fields


def frame(stream):
    """The first whole message of a stream and the rest, or nothing and the stream."""
    stream = stream.lstrip(b"\r\n")
    head, after = _head_and_body(stream)
    if after is None:
        return b"", stream
    (length,) = set(_fields(head[1:])["content-length"])  # RFC 3261 section 18.3
    end = len(stream) - len(after) + int(length)
    return (stream[:end], stream[end:]) if end <= len(stream) else (b"", stream)


class Message:
    """`fields` has the lines of each header under its full name in lower case, folds and all."""

    def __init__(self, text):
        head, body = _head_and_body(encode(text))
        self.start_line = [decode(word) for word in b"".join(head[:1]).strip().split(None, 2)]
        self.fields = _fields(head[1:])
        self.body = decode(body or b"")

    def __repr__(self):
        return f"<{' '.join(self.start_line)!r} CSeq {self.first('cseq')!r}>"

    def first(self, name):
        return self.fields.get(name, [""])[0]

    def joined(self, name):
        return ",".join(self.fields.get(name, []))

    @property
    def status(self):
        """0 for a request."""
        return int(self.start_line[1]) if self.method == "SIP/2.0" else 0

    @property
    def method(self):
        return self.start_line[0].upper() if self.start_line else ""

    @property
    def uri(self):
        return self.start_line[1]

    @property
    def cseq(self):
        return int(self.first("cseq").split()[0])


def _split(text, separator):
    """At each separator that stands outside quotes and angle brackets."""
    parts, closer, escaped = [""], None, False
    for character in text:
        if not closer and character == separator:
            parts.append("")
            continue
        parts[-1] += character
        if escaped or (closer == '"' and character == "\\"):
            escaped = not escaped
        elif not closer:
            closer = {'"': '"', "<": ">"}.get(character)
        elif character == closer:
            closer = None
    return [part.strip(" \t\r\n") for part in parts]


def split_addresses(value):
    return [address for address in _split(value, ",") if address]


def address_uri(value):
    address = _split(_split(value, ",")[0], ";")[0]
    return address[address.rindex("<") + 1 : -1] if address.endswith(">") else address


def address_tag(value):
    for parameter in _split(value, ";")[1:]:
        name, _, tag = parameter.partition("=")
        if name.strip().lower() == "tag":
            return tag.strip()
    return ""


def vias(message):
    """Each Via's parameters, from the top, as pairs of a name and a value or None."""
    found = []
    for via in split_addresses(message.joined("via")):
        pairs = (parameter.partition("=") for parameter in _split(via, ";")[1:])
        found.append(
            [
                (name.strip().lower(), value.strip() if equals else None)
                for name, equals, value in pairs
            ]
        )
    return found


def compose(start_line, headers, body=""):
    lines = [start_line, *headers]
    if body and not any(line.lower().startswith("content-type") for line in lines):
        lines.append("Content-Type: application/sdp")
    lines.append(f"Content-Length: {len(encode(body))}")
    return "".join(f"{line}\r\n" for line in lines) + f"\r\n{body}"


def sdp(*media):
    lines = ["v=0", "o=- 1 1 IN IP4 127.0.0.1", "s=-", "c=IN IP4 127.0.0.1", "t=0 0"]
    for medium in media:
        lines += [f"m={medium} 9 RTP/AVP 0", "a=inactive"]
    return "".join(f"{line}\r\n" for line in lines)


def response_to(request, status, tag, headers=(), body=""):
    """RFC 3261 sections 8.2.6.2 and 12.1.1."""
    to = request.first("to")
    if not address_tag(to) and not status.startswith("100"):
        to += f";tag={tag}"
    copied = [
        f"{name}: {value}"
        for name in ("Via", "Record-Route")
        for value in request.fields.get(name.lower(), [])
    ]
    copied += [f"From: {request.first('from')}", f"To: {to}"]
    copied += [f"Call-ID: {request.first('call-id')}", f"CSeq: {request.first('cseq')}"]
    return compose(f"SIP/2.0 {status}", [*copied, *headers], body)


def credentials(challenge, method, uri, user, password):
    """The header line that answers a 401 or 407 (RFC 2617 section 3.2.2)."""

    def md5(*parts):
        return hashlib.md5(encode(":".join(parts))).hexdigest()

    asks, answers = {
        401: ("www-authenticate", "Authorization"),
        407: ("proxy-authenticate", "Proxy-Authorization"),
    }[challenge.status]
    offered = parse_keqv_list(parse_http_list(challenge.first(asks).removeprefix("Digest ")))
    realm, nonce = offered["realm"], offered["nonce"]
    line = f'{answers}: Digest username="{user}", realm="{realm}", nonce="{nonce}", uri="{uri}"'
    protection = ()
    if "qop" in offered:
        protection = "00000001", secrets.token_hex(8), "auth"
        line += ', nc={}, cnonce="{}", qop={}'.format(*protection)
    proof = md5(md5(user, realm, password), nonce, *protection, md5(method, uri))
    return f'{line}, response="{proof}"'

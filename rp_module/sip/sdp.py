"""The media streams that a message body offers."""

import re

_DEEPEST_MULTIPART = 3
_FLAGS = re.IGNORECASE | re.ASCII
# media-field = "m=" media SP port ["/" integer] SP proto 1*(SP fmt)
_MEDIA = re.compile(r"\nm=[ \t]*([!-~]+)[ \t]+([0-9]*)", _FLAGS)
_BUNDLE_ONLY = re.compile(r"\na=bundle-only\b", _FLAGS)
# m-parameter = m-attribute EQUAL ( token / quoted-string )
_PARAMETER = re.compile(r';\s*+([^;=\s]*+)\s*+=\s*+(?:"((?:[^"\\]|\\.)*+)"|([^;\s]*+))', re.ASCII)
_QUOTED_PAIR = re.compile(r"\\(.)")
_PART_TYPE = re.compile(r"\n(?:content-type|c)[ \t]*:(.*(?:\n[ \t].*)*)", _FLAGS)
_BLANK_LINE = re.compile(r"\n\r?\n")


def active_media(content_type: str, body: str, depth: int = 0) -> list[str] | None:
    """The type of each stream that is not switched off; None if the body holds no SDP."""
    kind = "".join(content_type.partition(";")[0].lower().split())
    if kind == "application/sdp" and body.strip():
        return _streams(body)
    if not kind.startswith("multipart/") or not (boundary := _boundary(content_type)):
        return None
    if depth == _DEEPEST_MULTIPART:
        # Whatever looks like a stream counts, so that nesting makes no call cheaper.
        return _streams(body) or None
    offers = []
    for part in f"\n{body}".split(f"\n--{boundary}")[1:]:
        head, *content = _BLANK_LINE.split(part, 1)
        if content and (part_type := _PART_TYPE.search(head)):
            offers.append(active_media(part_type[1], content[0], depth + 1))
    found = [offer for offer in offers if offer is not None]
    return [medium for offer in found for medium in offer] if found else None


def _streams(sdp: str) -> list[str]:
    pieces = iter(_MEDIA.split(f"\n{sdp}")[1:])
    return [
        medium.lower()
        for medium, port, attributes in zip(pieces, pieces, pieces, strict=True)
        # Port zero switches a stream off, unless it shares another's port (RFC 8843).
        if not port or port.strip("0") or _BUNDLE_ONLY.search(attributes)
    ]


def _boundary(content_type: str) -> str:
    for name, quoted, token in _PARAMETER.findall(content_type):
        if name.lower() == "boundary":
            return token or _QUOTED_PAIR.sub(r"\1", quoted)
    return ""

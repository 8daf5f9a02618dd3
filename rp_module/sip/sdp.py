"""The media streams that a message body offers."""

import re

_DEEPEST_MULTIPART = 3
# media-field = "m=" media SP port ["/" integer] SP proto 1*(SP fmt)
_MEDIA = re.compile(r"^m=[ \t]*([!-~]+)[ \t]+([0-9]*)", re.MULTILINE | re.IGNORECASE)
_BOUNDARY = re.compile(r';\s*boundary\s*=\s*(?:"([^"]+)"|([^;\s]+))', re.IGNORECASE)
_PART_TYPE = re.compile(r"\n(?:content-type|c)[ \t]*:(.*(?:\n[ \t].*)*)", re.IGNORECASE)
_BLANK_LINE = re.compile(r"\n\r?\n")


def active_media(content_type: str, body: str, depth: int = 0) -> list[str] | None:
    """The type of each stream whose port is not zero; None if the body holds no SDP."""
    kind = "".join(content_type.partition(";")[0].lower().split())
    if kind == "application/sdp" and body.strip():
        streams = _MEDIA.findall(body)
        return [media.lower() for media, port in streams if not port or port.strip("0")]
    boundary = _BOUNDARY.search(content_type)
    if not kind.startswith("multipart/") or not boundary or depth == _DEEPEST_MULTIPART:
        return None
    offers = []
    for part in f"\n{body}".split(f"\n--{boundary[1] or boundary[2]}")[1:]:
        head, *content = _BLANK_LINE.split(part, 1)
        if content and (part_type := _PART_TYPE.search(head)):
            offers.append(active_media(part_type[1], content[0], depth + 1))
    found = [offer for offer in offers if offer is not None]
    return [medium for offer in found for medium in offer] if found else None

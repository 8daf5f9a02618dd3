"""Which certificate URLs may be fetched. The URL comes from the caller, so it must be plain."""

import re
from collections.abc import Iterable
from typing import NamedTuple

LONGEST_URL = 1024

# No user, query, fragment or path parameter. An escape may not hide a dot, slash, backslash,
# semicolon, percent sign, control character or a byte beyond ASCII: servers differ on those.
_URL = re.compile(
    r"https://(\[[0-9a-f:.]+\]|[a-z0-9._-]+)(?::([0-9]{1,5}))?"
    r"(/(?:[a-z0-9._~!$&'()*+,=:@/-]|%(?!2[5ef]|3b|5c|7f)[2-7][0-9a-f])*)?",
    re.IGNORECASE | re.ASCII,
)
_DOT_SEGMENT = re.compile(r"/\.(?:\.|%20)*(?:/|$)")


class HttpsUrl(NamedTuple):
    """The parts of a URL that is plain enough to fetch."""

    host: str  # lower case, IPv6 without brackets
    port: int
    path: str


def parse_url(text: str) -> HttpsUrl | None:
    match = _URL.fullmatch(text) if len(text) <= LONGEST_URL else None
    if match is None:
        return None
    url = HttpsUrl(match[1].lower().strip("[]"), int(match[2] or 443), match[3] or "/")
    return url if 0 < url.port < 65536 and not _DOT_SEGMENT.search(url.path) else None


def is_under(text: str, prefixes: Iterable[str]) -> bool:
    """Whether the URL has a prefix's host and port, and starts with its whole path segments."""
    url = parse_url(text)
    return url is not None and any(
        prefix is not None
        and (url.host, url.port) == (prefix.host, prefix.port)
        and f"{url.path}/".startswith(prefix.path.removesuffix("/") + "/")
        for prefix in map(parse_url, prefixes)
    )

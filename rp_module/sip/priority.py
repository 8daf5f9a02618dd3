"""The header fields beside Resource-Priority that bear on it."""

import re
from functools import lru_cache
from urllib.parse import unquote

from rp_module.sip.message import Message
from rp_module.sip.uri import Uri, address_uri, parse_uri, split_addresses

CALLBACK_MARK = "psap-callback"
OPTION_TAG = "resource-priority"
_MOST_ASSERTED = 2  # one SIP URI and one tel URI (RFC 3325 section 9.1)
_NOT_A_LETTER = re.compile("[^a-z]+")


def is_callback_mark(priority_line: str) -> bool:
    """For removing it: as lenient as any next hop might be, so that no spelling slips through."""
    return "psapcallback" in _NOT_A_LETTER.sub("", unquote(priority_line).casefold())


def has_callback_mark(message: Message) -> bool:
    return any(map(is_callback_mark, message.fields.get("priority", ())))


def claims_callback(message: Message) -> bool:
    """For honouring the mark: only the value that RFC 7090 section 4.2 defines."""
    lines = message.fields.get("priority", ())
    return any(line.isascii() and line.lower() == CALLBACK_MARK for line in lines)


def requires_priority(message: Message) -> bool:
    return OPTION_TAG in map(str.strip, message.joined("require").lower().split(","))


@lru_cache(1)  # a request is asked for its grant, and then for its pools
def asserted_uris(field: str) -> tuple[Uri, ...]:
    addresses = split_addresses(field)[:_MOST_ASSERTED] if "," in field else [field]
    return tuple(uri for address in addresses if (uri := parse_uri(address_uri(address))).scheme)

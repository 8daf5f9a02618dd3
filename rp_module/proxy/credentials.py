"""Whether the user that the script names can be the one whose digest credentials passed.

Both hosts' `$au` and `$ar` read the first credentials line, which need not be the one that passed.
So a script that builds `$avp(rp_user)` from them can be told any name.
"""

import re

from rp_module.decision.request import Sender
from rp_module.proxy.host import Host
from rp_module.sip.message import Message
from rp_module.sip.uri import address_uri, parse_uri

_FIELDS = ("proxy-authorization", "authorization")
# Even inside a quoted string, since the host's parser may see the quotes otherwise.
_USERNAME, _REALM = (
    re.compile(rf'(?={name}\s*+=\s*+("[^"]{{0,256}}+"?|[^\s,]{{0,256}}+))', re.IGNORECASE)
    for name in ("username", "realm")
)


def believed_sender(host: Host, message: Message) -> Sender:
    sender = host.sender()
    if sender.user and _may_be_another_lines(sender.user, message) and not host.user_is_checked():
        return sender._replace(user="")
    return sender


def _may_be_another_lines(identity: str, message: Message) -> bool:
    lines = [line for name in _FIELDS for line in message.fields.get(name, ())]
    if len(lines) < 2:
        return False
    user, caller = parse_uri(identity), parse_uri(address_uri(message.first("from")))
    if _differ(_REALM, lines) and user.host != caller.host:
        return True
    spelling = identity.partition(":")[2].partition("@")[0].lower()
    read_by_au = any(spelling in message.first(name).lower() for name in _FIELDS)
    return _differ(_USERNAME, lines) and (read_by_au or user.user != caller.user)


def _differ(parameter: re.Pattern[str], lines: list[str]) -> bool:
    values = [tuple(parameter.findall(line)) for line in lines]
    escaped = any("\\" in value for found in values for value in found)
    return escaped or len(set(values)) > 1 or len(values[0]) != 1

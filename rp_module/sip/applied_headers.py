"""Which header lines the script has written itself, once msg_apply_changes() has mixed them in.

In doubt a line is the sender's, so that no edit by the script can pass a forged one off as its own.
"""

from urllib.parse import unquote

from rp_module.sip.message import Message
from rp_module.sip.priority import asserted_uris, is_callback_mark

_ASSERTED = "p-asserted-identity"
_SUBSCRIBER_DIGITS = 4  # what is left of a number however it is normalized


def scripts_lines(message: Message, name: str) -> list[str]:
    """`name` is in lower case."""
    arrived = message.arrived
    if arrived is None or arrived.hides_marks:
        return []
    lines, sent = list(message.fields.get(name, ())), arrived.fields.get(name, [])
    # The script may have replaced a line by an equal one, which append_hf() puts last.
    if len(sent) == 1 and _before_length(arrived, name) and _before_length(message, name) is False:
        return lines
    edited = []
    for line in sent:
        if line in lines:
            lines.remove(line)
        else:
            edited.append(line)
    return [line for line in lines if not any(_may_come_from(line, each) for each in edited)]


def senders_identity(message: Message) -> str | None:
    """The P-Asserted-Identity to judge by. The script's own may be no more than a copy of From."""
    if message.arrived and scripts_lines(message, _ASSERTED):
        message = message.arrived
    return message.joined(_ASSERTED) if _ASSERTED in message.fields else None


def _before_length(message: Message, name: str) -> bool | None:
    """Whether the field starts before Content-Length; None if either is missing."""
    order = [field for field in message.fields if field in (name, "content-length")]
    return order[0] == name if len(order) == 2 else None


def _may_come_from(line: str, sent: str) -> bool:
    """Whether tidying the sender's line, or rewriting its domain or prefix, could give this one."""
    users = ((uri.number or uri.user)[-_SUBSCRIBER_DIGITS:].lower() for uri in asserted_uris(line))
    said = _letters(sent)
    return (
        _letters(line) in said
        or (is_callback_mark(line) and is_callback_mark(sent))
        or any(_letters(user) in said for user in users)
    )


def _letters(text: str) -> str:
    return "".join(filter(str.isalnum, unquote(text).lower()))

"""Keeps each dialog's token here, where topology_hiding leaves no Record-Route to carry it.

It stays in the local cache, by Call-ID and caller's tag. The shared code finds it where it always
does, as if the message had brought it.
"""

import os
from hashlib import md5
from pathlib import Path

from rp_module.hosts.opensips.script import Script, read
from rp_module.sip.message import Message, encode
from rp_module.sip.uri import address_tag

# In seconds. rp-hiding.cfg keeps the token of a plain INVITE for the first of these.
_RINGING, _DIALOG, _ENDING = 300, 24 * 3600, 40


def announce_hiding() -> bool:
    """Whether OpenSIPS has loaded that module. A cfg cannot ask, so it is told here."""
    if is_loaded := "/topology_hiding.so" in Path("/proc/self/maps").read_text(errors="replace"):
        os.environ["RP_HIDING"] = "yes"
    return is_loaded


def keep_token(script: Script, request: Message, token: str) -> None:
    if address_tag(request.first("to")):
        return
    if request.method == "INVITE":
        _store(script, _key(request, "from"), token, _RINGING)
    elif request.method in ("SUBSCRIBE", "REFER") and ";rpg=" in token:
        _store(script, _key(request, "from"), token, _DIALOG)


def restore_token(script: Script, message: Message, socket: str) -> None:
    """Give a message within a dialog the route that this proxy would have recorded.

    Not a final response, from which the ledger learns the route that the parties really have.
    """
    if not address_tag(message.first("to")):
        return
    token, name = _fetch(script, message), "record-route" if message.status else "route"
    if token and message.status < 200 and token not in message.joined(name):
        routes = message.fields.setdefault(name, [])
        own = f"<sip:{socket.partition(':')[2]};lr{token}>"
        routes.insert(len(routes) if message.status else 0, own)


def _fetch(script: Script, message: Message) -> str:
    for key in (_key(message, "from"), _key(message, "to")):
        if script.call_function("cache_fetch", "local", key, "$var(rp_token)") > 0:
            token = read(script, "$var(rp_token)")
            if seconds := _new_lifetime(message):
                _store(script, key, token, seconds)
            return token
    return ""


def _key(message: Message, callers_field: str) -> str:
    names = f"{message.first('call-id')} {address_tag(message.first(callers_field))}"
    return f"rp_token_{md5(encode(names)).hexdigest()}"


def _store(script: Script, key: str, token: str, seconds: int) -> None:
    script.call_function("cache_store", "local", key, token, str(seconds))


def _new_lifetime(message: Message) -> int | None:
    if message.method == "BYE":
        return _ENDING
    is_answer = message.status // 100 == 2 and message.first("cseq").upper().endswith("INVITE")
    return _DIALOG if is_answer else None

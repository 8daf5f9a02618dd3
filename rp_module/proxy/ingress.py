"""What the border of an emergency services network does to an entering call (NENA i3)."""

import hmac
from urllib.parse import quote

from rp_module.decision.caller import find_peer
from rp_module.decision.dialled import SOS, is_emergency_by_peer
from rp_module.proxy.host import Host
from rp_module.proxy.runtime import Runtime
from rp_module.sip.call_info import lines_with_a_source, missing_identifiers
from rp_module.sip.message import Message, encode
from rp_module.sip.uri import address_tag, is_sos_urn

_ID_LENGTH = 32


def is_from_emergency_peer(runtime: Runtime, message: Message) -> bool:
    """Whether it is an emergency call for who sends it."""
    peer = find_peer(runtime.host.sender(), runtime.policy)
    return is_emergency_by_peer(peer, message.method) and not address_tag(message.first("to"))


def mend_uri(runtime: Runtime, message: Message) -> None:
    """Before the script routes it, since no script can route what its host cannot parse."""
    wanted = not runtime.policy.monitor and is_from_emergency_peer(runtime, message)
    if wanted and not is_sos_urn(message.uri):
        runtime.host.retarget(SOS)


def address_to_sos(host: Host) -> None:
    """It still goes where the script meant to send it, since a URN leads nowhere."""
    if not is_sos_urn(host.request_uri()):
        host.readdress(SOS)


def write_identifiers(runtime: Runtime, message: Message, domain: str) -> None:
    host = runtime.host
    for line, others in lines_with_a_source(message).items():
        # A sender could otherwise have its calls blamed on another source.
        host.remove_header_line("Call-Info", line)
        if rest := " ".join(", ".join(others).split()):
            escaped = (each if each.isprintable() else quote(encode(each)) for each in rest)
            host.add_header("Call-Info", "".join(escaped))
    # Derived and not drawn, so that every copy and every attempt has the same ones.
    sender, tag = host.sender().address, address_tag(message.first("from"))
    request = f"{sender}\n{message.first('call-id')}\n{tag}\n{message.cseq}"
    for identifier in missing_identifiers(message):
        digest = hmac.digest(
            encode(runtime.secret), encode(f"{identifier.name}\n{request}"), "sha256"
        )
        host.add_header("Call-Info", identifier.form.format(digest.hex()[:_ID_LENGTH], domain))

"""The SIP parsers. Each must take any text, and read text in the grammar as a plain reader does."""

import email
import re
import string
import tempfile
from functools import cache
from pathlib import Path
from urllib.parse import unquote

from rp_module.calls.dialog import Ack, Dialog
from rp_module.calls.record import pack, unpack
from rp_module.calls.requests import as_received, as_sent_by_caller
from rp_module.decision.dialled import DialPlan
from rp_module.proxy.dialog_token import read_token
from rp_module.proxy.transactions import transaction_key
from rp_module.sip.message import Message
from rp_module.sip.priority import asserted_uris, has_callback_mark, requires_priority
from rp_module.sip.rvalue import parse_marking
from rp_module.sip.sdp import active_media
from rp_module.sip.uri import address_tag, address_uri, parse_uri, split_addresses, uri_parameter
from tests.fuzz.target import Target
from tests.unit.policy.policies import load

TOKEN = r"[-A-Za-z0-9.!%*_+`'~]+"
QUOTED = r'"(?:[ !#-\[\]-~]|\\[ -~])*"'
_SPACE = r"[ \t]*(?:\r\n[ \t]+)?"
_PARAMETER = rf"{_SPACE};{_SPACE}({TOKEN})(?:{_SPACE}={_SPACE}({TOKEN}|{QUOTED}))?"
_LISTED = ("dsn", "ets")


def _check_marking(text, marking):
    items = [item for part in text.split(",") if (item := part.strip(" \t\r\n"))]
    allowed = set(string.ascii_letters + string.digits + "-!%*_+`'~.")
    good = {
        item.lower()
        for item in items
        if set(item) <= allowed and item.count(".") == 1 and "." not in (item[0], item[-1])
    }
    for namespace in _LISTED:
        if len(rivals := {value for value in good if value.startswith(f"{namespace}.")}) > 1:
            good -= rivals
    assert set(marking.spellings) == (good if len(items) <= 32 else set())
    assert {item.lower() for item in items} == {*good, *map(str.lower, marking.malformed)}


_ESCAPED = "%[0-9A-Fa-f]{2}"
_USER = rf"(?:[\w\-.!~*'()&=+$,;?/]|{_ESCAPED})+"
_URI_PARAMETERS = r"(?:;[\w\-.+]+(?:=[\w\-.+]+)?)*"
_URI = re.compile(
    rf"(?i:sips?):(?:({_USER})(?::\w*)?@)?([A-Za-z0-9.-]+|\[::1\])(?::\d{{1,5}})?"
    rf"{_URI_PARAMETERS}(?:\?\w+=\w*)?|(?i:tel):([-\d+*#.()]+{_URI_PARAMETERS})",
    re.ASCII,
)


def _number(text):
    kept = "".join(character for character in unquote(text) if character not in "-.() ")
    digits = kept.removeprefix("+")
    return kept if digits and set(digits) <= set("0123456789*#") else ""


@cache
def _dial_plan():
    policy = """
        emergency: {numbers: ["911", "112"]}
        access_numbers: [{prefix: "+1710", value: ets.0}]
        routes: [{match: {prefix: ["+1", "+1202", bob]}, to: "sip:127.0.0.1"}]
    """
    with tempfile.TemporaryDirectory() as directory:
        return DialPlan(load(Path(directory), policy))


def _check_uri(text, read):
    uri, dialled = read
    assert set(uri.global_number) <= set("+0123456789*#")
    if text.startswith("sip:"):  # in capitals, it takes no shortcut
        assert dialled == _dial_plan().classify(f"SIP:{text[4:]}")
    if text.isascii() and text.lower().startswith("urn:"):
        service, *below = text.lower().split(".")
        named = all(re.fullmatch("[a-z0-9-]+", label) for label in below)
        assert dialled.emergency == (service == "urn:service:sos" and named)
    if not (match := _URI.fullmatch(text)):
        return
    subscriber, *parameters = (match[1] or match[3] or "").split(";")
    number = whole = _number(subscriber)
    contexts = [item[14:] for item in parameters if item.lower().startswith("phone-context=")]
    if number[:1] not in ("", "+") and contexts and _number(contexts[0]).startswith("+"):
        whole = _number(contexts[0]) + number
    assert (uri.host, uri.number, uri.global_number) == ((match[2] or "").lower(), number, whole)
    assert dialled.emergency == (number in ("911", "112", "+911", "+112"))
    assert bool(dialled.access) == whole.startswith("+1710")


_ADDRESS = re.compile(
    rf"(?:(?:{QUOTED}|[A-Za-z ]*){_SPACE}<(?P<inner>[\w:@.;=,+]+)>|(?P<bare>\w+:[\w@.+]+))"
    rf"(?P<parameters>(?:{_PARAMETER})*)",
    re.ASCII,
)


def _read_address(text):
    uris = asserted_uris(text)
    return uris, address_uri(text), address_tag(text), uri_parameter(text, "branch")


def _check_address(text, read):
    asserted, uri, tag, _ = read
    assert len(asserted) <= 2
    assert not set(tag) & set("; \r\n")
    if not (match := _ADDRESS.fullmatch(text)):
        return
    assert uri == (match["inner"] or match["bare"])
    assert split_addresses(f"{text},{text}") == [text.strip()] * 2
    parameters = re.findall(_PARAMETER, match["parameters"])
    values = [value for name, value in parameters if name.lower() == "tag"] or [""]
    if len(values) == 1 and '"' not in values[0]:
        assert tag == values[0]
        assert uri_parameter(match["parameters"], "tag") == tag.lower()


def _read_message(text):
    message = Message(text)
    has_callback_mark(message)
    requires_priority(message)
    assert 0 <= message.status < 1000
    assert read_token("secret", message) is None
    assert isinstance(transaction_key(message), int)
    if len(message.start_line) > 1:
        flow = "udp:127.0.0.1:1", "udp:127.0.0.1:2"
        invited = Dialog.of_invite(message, flow, "1:2")
        dialog = unpack(pack(invited.answered_by(message, flow, 0, Ack.AWAITED)))
        assert len(dialog.invites) == 1
        dialog = dialog.routed(message, False, message.uri, message.uri)
        byes = [as_received(dialog, "BYE", to_caller) for to_caller in (True, False)]
        for bye in (*byes, as_sent_by_caller(dialog, "BYE")):
            assert bye.headers.endswith(" BYE\r\n")
    return message


def _check_message(text, message):
    head, blank_line, body = text.lstrip("\r\n").partition("\r\n\r\n")
    start_line, *lines = re.split("\r\n(?![ \t])", head)
    request = re.fullmatch(rf"({TOKEN}) ([^ \t\r\n]+) SIP/2\.0", start_line)
    fields = [re.fullmatch(rf"({TOKEN})[ \t]*:((?:[^\r\n]|\r\n)*)", line) for line in lines]
    if not (blank_line and request and all(fields)):
        return
    assert (message.method, message.uri, message.body) == (request[1].upper(), request[2], body)
    for names in (("resource-priority",), ("to", "t"), ("identity", "y")):
        values = [field[2].strip(" \t\r\n") for field in fields if field[1].lower() in names]
        assert message.fields.get(names[0], []) == values


def _read_body(text):
    content_type, _, body = text.partition("\r\n\r\n")
    return active_media(content_type, body)


def _is_plain_mime(part):
    """Whether the standard library's reading of a part is the only one."""
    parameters = r'(?: ?; ?[a-z]+=(?:\w+|"[\w ;=]*\w"))*'
    return (
        not part.defects
        and [name.lower() for name in part] == ["content-type"]
        and re.fullmatch(rf"(?ai:(?!message)\w+/\w+{parameters})", str(part["content-type"]))
        and "--" not in (part.epilogue or "") + (part.preamble or "")
        and (part.is_multipart() or "--" not in part.get_payload())
    )


def _check_body(text, media):
    assert all(medium.isascii() for medium in media or ())
    if not re.fullmatch(r"(?:[ -~]|\r\n)*", text):
        return
    parts = list(email.message_from_string(f"Content-Type: {text}").walk())
    boundaries = [part.get_boundary() for part in parts if part.is_multipart()]
    if not all(map(_is_plain_mime, parts)) or len({b[0] for b in boundaries}) < len(boundaries):
        return
    for part in parts:
        if part.get_content_type() == "application/sdp":
            for section in f"\r\n{part.get_payload()}".split("\r\nm=")[1:]:
                line, *attributes = section.split("\r\n")
                stream = re.fullmatch(r"(\w+) (\d{1,5})(?:/\d+)? \S+(?: \w+)+", line)
                if stream and (int(stream[2]) or "a=bundle-only" in attributes):
                    assert stream[1].lower() in (media or ())


def _nested(boundaries, part):
    for boundary in boundaries:
        head = f"multipart/mixed;boundary={boundary}\r\n\r\n"
        part = f"{head}--{boundary}\r\nContent-Type: {part}\r\n--{boundary}--"
    return part


_OFFER = "application/sdp\r\n\r\nm=audio 9 x 0\r\nm=video 9/2 x 31\r\nm=text 0 x 98\r\na=mid:2\r\n"
_INVITE = (
    "INVITE sip:+1-202;phone-context=+1@[::1]:5060;user=phone SIP/2.0\r\n"
    'Via: SIP/2.0/UDP h;branch=z9\r\nFrom: "A \\" b" <tel:%39-11>;tag=1\r\nTo: sip:b@h\r\n'
    "CSeq: 12 INVITE\r\nCall-ID: c\r\nContact: <sip:a@10.0.0.1>\r\n"
    "Record-Route: <sip:h:5;lr;rp=0>,<sip:g>\r\nRoute: <sip:h;rp=0123456789abcdef0123;rpg=s61>\r\n"
    "Resource-Priority: dsn.flash,\r\n ets.0\r\nRequire: x\r\nPriority: urgent\r\n\r\nbody"
)

TARGETS = {
    "r-values": Target(
        lambda text: parse_marking(text, _LISTED),
        _check_marking,
        ("dsn.flash,\r\n ETS.0, x.1", ",".join(f"n{n}.0" for n in range(31))),
        (",dsn.routine", ",DSN.Flash", ",x.2"),
    ),
    "uris": Target(
        lambda text: (parse_uri(text), _dial_plan().classify(text)),
        _check_uri,
        (
            *("sip:911@h", "sips:9-1-1:pw@[::1]:5061;user=phone?a=b", "sip:bob@h", "sip:+1710@h"),
            *("tel:710;phone-context=+1", "sip:112;phone-context=h@h", "urn:service:sos.fire"),
        ),
        ("%39", "%31", "%2B", "(", ";phone-context=+1", ";ext=1", ";x", "SOS"),
    ),
    "addresses": Target(
        _read_address,
        _check_address,
        ('"A \\" b" <sip:a@h;lr>;x="y";tag=1', "sip:b@h ; TAG = 2", "<sip:a@h>, tel:+1"),
        (";tag=3", ';y="z"', "<sip:c@h>"),
    ),
    "messages": Target(
        _read_message,
        _check_message,
        (_INVITE, "BYE tel:911 SIP/2.0\r\nt: a\r\ny : b\r\n\r\n", "SIP/2.0 200 OK\nCSeq: 1 A\n\n"),
        ("\r\nRESOURCE-priority\t: wps.0", "\r\nT:"),
    ),
    "sdp": Target(
        _read_body,
        _check_body,
        (_OFFER, _nested("a", _OFFER), _nested("abcd", _OFFER)),
        ("a=bundle-only\r\n", ';x="y;boundary=z"', ";charset=x", "\r\nm=image 09 x 1\r\n"),
    ),
}

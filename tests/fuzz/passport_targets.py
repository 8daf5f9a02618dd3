"""The PASSporT parsers. Each must refuse what it cannot read, by the error that callers expect."""

import base64
import json
import posixpath
import re
from types import SimpleNamespace
from urllib.parse import unquote, urlsplit

from rp_module.passport import identity, parties, reason_header
from rp_module.passport.constraints import read_constraints
from rp_module.passport.failures import PassportError
from rp_module.policy.certificate_urls import is_under
from rp_module.sip.message import encode
from rp_module.sip.uri import parse_uri
from tests.fuzz.sip_targets import QUOTED, TOKEN
from tests.fuzz.target import Target

_PARAMETER = rf" ?; ?({TOKEN})(?: ?= ?({TOKEN}|{QUOTED}|<[\w:/.;=]+>))?"


def _or_none(read, *arguments):
    try:
        return read(*arguments)
    except PassportError:
        return None


def _refuses(check, *arguments):
    try:
        check(*arguments)
    except PassportError:
        return True
    return False


def _read_identity(text):
    identity.claims_sph(text)
    parts, parameters = _or_none(identity.split_header, text) or ([b"", b""], "")
    return (
        identity.is_rph(text),
        _or_none(identity.parse_parameters, parameters),
        _or_none(identity.decode_object, parts[1], "payload"),
    )


def _check_identity(text, read):
    is_rph, parameters, claims = read
    if claims is not None:
        payload = "".join(text.partition(";")[0].split(".")[1].split())
        assert claims == json.loads(base64.urlsafe_b64decode(payload + "=="))
    match = re.fullmatch(rf"[\w-]+\.[\w-]+\.[\w-]+((?:{_PARAMETER})*)", text, re.ASCII)
    if match and len(text) <= identity.LONGEST_HEADER:
        pairs = [
            (name.lower(), value[1:-1] if value.startswith(('"', "<")) else value, value)
            for name, value in re.findall(_PARAMETER, match[1])
        ]
        expected = {name: value for name, value, _ in pairs}
        assert parameters == (expected if len(expected) == len(pairs) else None)
        assert is_rph == any(n == "ppt" and v.lower() in ("rph", '"rph"') for n, _, v in pairs)


def _call(text):
    uri = parse_uri(text)
    return parties.Call((uri,), uri, text, text, False, frozenset(), False)


def _read_parties(text):
    """A line of claims, and a line with the URI of both ends of the call."""
    payload, _, uri = text.partition("\n")
    call = _call(uri)
    claims = _or_none(identity.decode_object, identity.encode_bytes(encode(payload)).encode(), "")
    if orig := claims and _or_none(parties.read_orig, claims.get("orig")):
        _or_none(parties.check_orig, orig, call)
    if dest := claims and _or_none(parties.read_dest, claims.get("dest")):
        for emergency in (False, True):
            _or_none(parties.check_dest, dest, call._replace(emergency=emergency), True)
    return call, parties.dest_of(call)


def _check_parties(_, read):
    call, party = read
    if party is None:
        return
    # What we sign names its own call, and no other.
    kind, name = party
    dest = parties.read_dest({kind: [name]})
    parties.check_dest(dest, call, True)
    assert _refuses(parties.check_dest, dest, _call("sip:somebody.else@example.org"), False)
    if kind == "tn" and call.to.host and len(name) < 7 and call.to.global_number[0] != "+":
        assert "user=phone" in call.to.parameters.lower().split(";")


def _check_url(text, allowed):
    if allowed:
        url = urlsplit(text)
        assert (url.scheme, url.hostname, url.port or 443) == ("https", "example.net", 443)
        assert not (url.username or url.query or url.fragment)
        path = unquote(unquote(url.path)).replace("\\", "/")
        assert f"{posixpath.normpath(path)}/".startswith("/sti/")


def _read_constraints(text):
    try:
        return read_constraints(SimpleNamespace(extension=lambda oid: encode(text)))
    except ValueError:
        return None


def _check_constraints(text, constraints):
    if constraints is not None:
        values = [value for values in constraints.permitted.values() for value in values]
        assert all(
            word.encode() in encode(text)
            for word in (*constraints.required, *constraints.permitted, *values)
        )
        assert bool(constraints.required) == _refuses(constraints.check, {})


_CLAIMS = '{"orig":{"tn":"1202"},"dest":{"uri":["sip:b@h"],"tn":["911"]},"sph":1e9}'
_TOKEN = f"e30.{identity.encode_bytes(_CLAIMS.encode())}.c2ln"


def _read_reports(text):
    return reason_header.reason_for("signature", text), reason_header.named_signatures(text)


def _check_reports(text, read):
    """Whatever the token holds, only base64url of it goes into a response."""
    reason, named = read
    assert re.fullmatch(r'STIR;cause=438;text="[A-Za-z ]+"(;ppi="\.\.[\w-]+")?', reason, re.ASCII)
    assert all(value in text for value, _ in named)


TARGETS = {
    "reports": Target(
        _read_reports,
        _check_reports,
        (f"{_TOKEN};ppt=rph", 'Q.850;cause=1, STIR ;cause=436 ;text="a,b" ;ppi="..c2ln"'),
        (";ppi=", "STIR;", "..", "$"),
    ),
    "identity": Target(
        _read_identity,
        _check_identity,
        (f'{_TOKEN};info=<https://h/a;b>;alg=ES256;ppt="rph"', "a.e30.c ; ppt = shaken"),
        (";ppt=rph", ';x="', ";y=<", "W1tb"),
    ),
    "parties": Target(
        _read_parties,
        _check_parties,
        tuple(
            f"{_CLAIMS}\n{uri}"
            for uri in ("sip:b@h", "tel:+1-202", "sip:911@h;user=phone", "urn:service:sos")
        ),
        ("\\ud800", "null", "{}", "%C4%B0", "%ff", ";phone-context=+1"),
    ),
    "urls": Target(
        lambda text: is_under(text, ["https://example.net/sti/"]),
        _check_url,
        ("https://example.net/sti/a.pem", "HTTPS://Example.NET:443/sti/a/b%20c"),
        ("/", "/..", "../", "%2e", "%2F", "%25", "%5c", "?", "#"),
    ),
    "constraints": Target(
        _read_constraints,
        _check_constraints,
        ("0\x19\udca0\x070\x05\x16\x03rph\udca1\x0e0\x0c0\x0a\x16\x03sph0\x03\x0c\x01x",),
        ("\udc80", "\udc81", "\udc84", "0\0"),
    ),
}

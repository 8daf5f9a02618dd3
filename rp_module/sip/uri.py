"""SIP, tel and service URIs, and the identities and numbers in them."""

import re
from typing import NamedTuple
from urllib.parse import unquote

# SIP-URI = "sip:" [ userinfo "@" ] hostport uri-parameters [ headers ]
_SIP_URI = re.compile(
    r"(sips?):(?:([^@\s]*)@)?(\[[0-9a-f:.]+\]|[a-z0-9._-]+)(?::([0-9]{1,5}))?(;[^?\s]*)?(?:\?\S*)?",
    re.IGNORECASE | re.ASCII,
)
# visual-separator = "-" / "." / "(" / ")" (RFC 3966), and the space that people type
_SEPARATORS = str.maketrans("", "", "-.() ")
_NUMBER = re.compile(r"\+?[0-9*#]+")
# service-URN = "urn:service:" top-level *("." sub-service) (RFC 5031)
_SOS_URN = re.compile(r"urn:service:sos(?:\.[a-z0-9-]+)*", re.IGNORECASE | re.ASCII)
_SPACE = " \t\r\n"
_QUOTED = r'"(?:[^"\\]++|\\.)*+(?:"|\\?$)'
# A list of name-addr or addr-spec. Commas inside quotes and angle brackets do not separate.
_ADDRESS = re.compile(rf'(?:{_QUOTED}|<[^>]*+>?|[^,"<]++)++', re.DOTALL)
_NAME_ADDR = re.compile(rf'(?:{_QUOTED}|[^"<]++)*+<([^>]*)>(.*)', re.DOTALL)
_QUOTED_STRING = re.compile(_QUOTED, re.DOTALL)
_TAG = re.compile(r";\s*tag\s*=\s*([^;\s]+)", re.IGNORECASE | re.ASCII)


class Uri(NamedTuple):
    """The parts of a SIP or tel URI."""

    scheme: str  # sip, sips or tel; empty for any other URI
    user: str = ""  # unescaped, without password or telephone parameters
    host: str = ""  # lower case, IPv6 in brackets
    port: int | None = None
    parameters: str = ""  # with its leading semicolon
    number: str = ""  # the user without separators, if it is a telephone number
    context: str = ""  # the phone-context, if that is a global prefix

    @property
    def global_number(self) -> str:
        """The number with its context before it, where it needs and has one."""
        if self.number and self.number[0] != "+":
            return self.context + self.number
        return self.number

    @property
    def identity(self) -> str:
        """The form in which identities compare: `sip:user@host`, or a tel URI's number."""
        if not self.host:
            return self.global_number
        return f"sip:{self.user}@{self.host}" if self.user else f"sip:{self.host}"


def parse_number(text: str) -> str:
    """The telephone number without its separators; empty if the text is no number."""
    number = text.translate(_SEPARATORS)
    return number if _NUMBER.fullmatch(number) else ""


def parse_uri(text: str) -> Uri:
    if match := _SIP_URI.fullmatch(text):
        scheme, userinfo, host, port, parameters = match.groups("")
        userinfo = userinfo.partition(":")[0]
    elif text[:4].lower() == "tel:":
        scheme, userinfo, host, port, parameters = "tel", text[4:], "", "", ""
    else:
        return Uri("")
    subscriber, _, telephone_parameters = userinfo.partition(";")
    number = parse_number(unquote(subscriber))
    context = ""
    if number and telephone_parameters:
        after = f";{telephone_parameters.lower()}".partition(";phone-context=")[2]
        context = parse_number(unquote(after.partition(";")[0]))
    return Uri(
        scheme=scheme.lower(),
        user=unquote(subscriber if number else userinfo, errors="surrogateescape"),
        host=host.lower(),
        port=int(port) if port else None,
        parameters=parameters,
        number=number,
        context=context if context[:1] == "+" else "",
    )


def with_number(text: str, number: str) -> str:
    """A SIP or tel URI that has a number, with this one in its place."""
    scheme, _, rest = text.partition(":")
    after = re.sub("^[^;:@]*", "", rest)
    return f"{scheme}:{number.replace('#', '%23')}{after}"


def is_sos_urn(text: str) -> bool:
    return _SOS_URN.fullmatch(text) is not None


def has_sos_user(text: str) -> bool:
    """Whether it is a SIP URI with a sos URN as its user, escaped wholly, partly or not at all."""
    match = _SIP_URI.fullmatch(text)
    # Read as part of the userinfo, since a colon that is not escaped would start a password.
    userinfo = unquote((match[2] or "").partition(";")[0]) if match else ""
    return is_sos_urn(":".join(userinfo.split(":")[:3]))


def split_addresses(field: str) -> list[str]:
    """The entries of a header field that lists addresses, such as Route."""
    return [entry for found in _ADDRESS.findall(field) if (entry := found.strip(_SPACE))]


def address_uri(address: str) -> str:
    """The URI of a name-addr or addr-spec, without the header's own parameters."""
    if match := _NAME_ADDR.match(address):
        return match[1].strip(_SPACE)
    return address.partition(";")[0].strip(_SPACE)


def address_tag(address: str) -> str:
    """The tag of a From or To field; empty if it has none."""
    match = _NAME_ADDR.match(address)
    parameters = match[2] if match else address
    tag = _TAG.search(_masked(parameters) if '"' in parameters else parameters)
    return tag[1] if tag else ""


def uri_parameter(parameters: str, name: str) -> str:
    """The value of one of a URI's or a Via's parameters, in lower case; empty if it has none."""
    if '"' in parameters:
        parameters = _masked(parameters)
    for parameter in parameters.lower().split(";")[1:]:
        key, _, value = parameter.partition("=")
        if key.strip(_SPACE) == name:
            return value.strip(_SPACE)
    return ""


def _masked(parameters: str) -> str:
    """With the semicolons inside quoted values escaped, since they start no parameter."""
    return _QUOTED_STRING.sub(lambda quoted: quoted[0].replace(";", "%3B"), parameters)

"""The whole proxy's digest subscribers, from an htdigest file."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from rp_module.errors import OperatorError
from rp_module.policy.faults import BadValueError
from rp_module.policy.text_file import as_text
from rp_module.sip.message import Message

_LINE = re.compile(r'([^\s:"\\]+):([A-Za-z0-9._-]+):([0-9a-fA-F]{32})')
_PARAMETER = re.compile(r'(?<![a-z])([a-z]++)\s*+=\s*+(?:"([^"]*)"?|([^\s,]*))', re.IGNORECASE)


class Subscriber(NamedTuple):
    """One line of the file."""

    realm: str
    ha1: str
    identity: str
    username: str


class Subscribers:
    """The whole file, by user name and realm."""

    def __init__(self, path: Path) -> None:
        try:
            lines = as_text(path.read_bytes(), path.name).splitlines()
        except (OSError, BadValueError) as error:
            cause = error.strerror if isinstance(error, OSError) else "it is not text"
            raise OperatorError(f"cannot read {path} ({cause}); name an htdigest file") from None
        self._hashes: dict[tuple[str, str], str] = {}
        for number, line in enumerate(map(str.strip, lines), 1):
            if entry := _LINE.fullmatch(line):
                self._hashes[entry[1], entry[2]] = entry[3].lower()
            elif line and not line.startswith("#"):
                raise OperatorError(
                    f"{path}:{number}: not user:realm:HA1 with a domain name as the realm; "
                    "write the file with htdigest"
                )
        if not self._hashes:
            raise OperatorError(f"{path} lists nobody; add a user:realm:HA1 line with htdigest")
        self.realms = tuple(dict.fromkeys(realm for _, realm in self._hashes))

    def claimed_by(self, request: Message) -> Subscriber | None:
        """Whom the credentials name. Only the host's check against `ha1` makes it true."""
        for line in request.fields.get("proxy-authorization", ()):
            found = {name.lower(): text or bare for name, text, bare in _PARAMETER.findall(line)}
            user, realm = found.get("username", ""), found.get("realm", "")
            if ha1 := self._hashes.get((user, realm)):
                return _subscriber(user, realm, ha1)
        return None

    def __iter__(self) -> Iterator[Subscriber]:
        return (_subscriber(user, realm, ha1) for (user, realm), ha1 in self._hashes.items())


def _subscriber(user: str, realm: str, ha1: str) -> Subscriber:
    identity = f"sip:{quote(user, safe='+')}@{realm}"
    return Subscriber(realm=realm, ha1=ha1, identity=identity, username=user)

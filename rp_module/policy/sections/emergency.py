"""The keys `emergency`, `callbacks` and `access_numbers`: calls marked for what they are."""

import re
from dataclasses import replace

from rp_module.policy.document import AccessNumberKeys, CallbackKeys, EmergencyKeys
from rp_module.policy.faults import BadValueError, shown
from rp_module.policy.ids import KeySet, id_key, typed_number
from rp_module.policy.model import AccessNumber, Callbacks, Emergency
from rp_module.policy.place import Place
from rp_module.policy.vocabulary import Vocabulary
from rp_module.sip.rvalue import namespace_of

_DOMAIN = re.compile(r"(?=.{,253}$)(?:[a-z0-9](?:[a-z0-9-]{,61}[a-z0-9])?\.)+[a-z][a-z0-9-]{1,62}")


def compile_emergency(keys: EmergencyKeys | None, vocabulary: Vocabulary, root: Place) -> Emergency:
    given, place = keys or EmergencyKeys.model_validate({}), root.at("emergency")
    return Emergency(
        numbers=frozenset(place.at("numbers").all_parsed(_number, given.numbers)),
        value=_esnet_value("emergency", given.value, "esnet.1", vocabulary, root, needed=True),
        origin=place.origin if keys else "",
        identifiers=place.at("identifiers").parsed(_domain, given.identifiers),
    )


def compile_callbacks(
    keys: CallbackKeys | None, vouched: bool, vocabulary: Vocabulary, root: Place
) -> Callbacks:
    """`vouched`: a PASSporT can make a call a callback, even with no PSAP listed."""
    given, place = keys or CallbackKeys.model_validate({}), root.at("callbacks")
    psaps = place.at("psaps").all_parsed(id_key, given.psaps)
    needed = vouched or bool(psaps)
    return Callbacks(
        psaps=KeySet(psaps) if psaps else None,
        value=_esnet_value("callbacks", given.value, "esnet.0", vocabulary, root, needed),
        require_recent_call=given.require_recent_call,
        window=given.window,
        origin=place.origin if keys else "",
    )


def compile_access_numbers(
    entries: list[AccessNumberKeys], vocabulary: Vocabulary, place: Place
) -> tuple[AccessNumber, ...]:
    numbers: dict[str, AccessNumber] = {}
    for keys, here in place.each(entries):
        prefix = here.at("prefix").parsed(_number, keys.prefix)
        value = here.at("value").parsed(vocabulary.understood, keys.value)
        if prefix and value:
            number = AccessNumber(prefix, value, here.origin, keys.authorize, keys.strip)
            first = numbers.setdefault(prefix, number)
            if first != replace(number, origin=first.origin):
                what = "another value" if first.value != value else "other options"
                cause = f"the prefix {shown(keys.prefix)} has {what} at {first.origin}"
                here.fault(cause, "keep one of them")
    return tuple(sorted(numbers.values(), key=lambda number: -len(number.prefix)))


def _number(text: str) -> str:
    if not (number := typed_number(text)) or number.endswith("*"):
        raise BadValueError(
            f"{shown(text)} is not a telephone number", "write its digits, without a wildcard"
        )
    return number


def _domain(text: str) -> str:
    if not (text.isascii() and _DOMAIN.fullmatch(domain := text.lower().removesuffix("."))):
        raise BadValueError(
            f"{shown(text)} is not a domain name", "write this border's, like bcf.example.net"
        )
    return domain


def _esnet_value(
    section: str, given: str | None, default: str, vocabulary: Vocabulary, root: Place, needed: bool
) -> str | None:
    if given is not None:
        place = root.at(section).at("value")
        value = place.parsed(vocabulary.understood, given)
        if value and namespace_of(value) != "esnet":
            place.fault(f"{shown(given)} is not an esnet value", "use one, or remove the key")
        return value
    if default in vocabulary.levels:
        return default
    if needed and "esnet" in vocabulary.namespaces and not root.at(section).has("value"):
        root.at("order").fault(
            f"'order' leaves out {default!r}, the default of {section}.value",
            f"add it, or set {section}.value to an esnet value that is in the order",
        )
    return None

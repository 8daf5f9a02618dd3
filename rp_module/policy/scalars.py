"""The kinds of value in a policy file: how each is read from text, and its JSON Schema."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, TypeVar

from pydantic import BeforeValidator, GetJsonSchemaHandler, WithJsonSchema

from rp_module.policy.faults import BadValueError, shown
from rp_module.sip.status import REQUIRED_HEADERS

_LONGEST_DURATION = 366 * 86400
_DECIMAL = r"([0-9]{1,9}(?:\.[0-9]{1,9})?)"
_DURATION = re.compile(rf"{_DECIMAL} ?(ms|s|m|h)?")
_RATE = re.compile(rf"{_DECIMAL}(?: ?/ ?(s|m|h))?")
_SECONDS = {"ms": 0.001, "s": 1, None: 1, "m": 60, "h": 3600}
_REFUSALS = "write a code such as 486, 488 or 503"
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}

_Item = TypeVar("_Item")


def kind_of(node: object) -> str:
    if isinstance(node, str):
        return shown(node)
    return "nothing" if node is None else "a list" if isinstance(node, list) else "a mapping"


def _scalar(parse: Callable[[str], object], expected: str, remedy: str) -> BeforeValidator:
    """`parse` gives None for text that is not of this kind."""

    def validate(node: object) -> object:
        value = parse(node.strip()) if isinstance(node, str) else None
        if value is None:
            raise BadValueError(f"expected {expected}, found {kind_of(node)}", remedy)
        return value

    return BeforeValidator(validate)


def _seconds(text: str) -> float | None:
    match = _DURATION.fullmatch(text.lower())
    seconds = float(match[1]) * _SECONDS[match[2]] if match else None
    return seconds if seconds is not None and seconds <= _LONGEST_DURATION else None


def _per_second(text: str) -> float | None:
    match = _RATE.fullmatch(text.lower())
    return float(match[1]) / _SECONDS[match[2]] or None if match else None


def _share(text: str) -> float | None:
    return float(text) if re.fullmatch(_DECIMAL, text) and float(text) <= 1 else None


def _between(text: str, least: int, most: int) -> int | None:
    return int(text) if re.fullmatch("[0-9]{1,10}", text) and least <= int(text) <= most else None


def _whole(least: int, most: int = 1_000_000_000) -> BeforeValidator:
    expected = f"a whole number from {least} to {most}"
    return _scalar(lambda text: _between(text, least, most), expected, "write one in that range")


def _refusal(text: str) -> int | None:
    code = _between(text, 400, 699)
    if code in REQUIRED_HEADERS:
        raise BadValueError(
            f"a {code} response must carry the header {REQUIRED_HEADERS[code]}, "
            "which a full pool cannot give",
            _REFUSALS,
        )
    return code


def _number_or_text(pattern: re.Pattern[str], **bounds: int) -> WithJsonSchema:
    text = {"type": "string", "pattern": f"^{pattern.pattern}$"}
    return WithJsonSchema({"anyOf": [{"type": "number", **bounds}, text]})


def _preemption(text: str) -> str | None:
    if text.lower() == "same-namespace":
        return "same-namespace"
    return {True: "any", False: "never", None: None}[_FLAGS.get(text.lower())]


@dataclass(frozen=True)
class OrShorthand:
    """Widens a schema by a short form: a list's one item, or a mapping's name alone."""

    def __get_pydantic_json_schema__(self, core: Any, handler: GetJsonSchemaHandler) -> Any:
        full = handler(core)
        return {"anyOf": [full.get("items", {"type": "string"}), full]}


_DURATIONS = "write 500ms, 30s, 5m, 2h or plain seconds, up to a year"

Text = Annotated[
    str,
    _scalar(lambda text: text or None, "a value", "write one value; quote it if it has [ ] or { }"),
    # An editor's YAML reader takes 911 for a number.
    WithJsonSchema({"type": ["string", "number"]}),
]
Flag = Annotated[
    bool, _scalar(lambda text: _FLAGS.get(text.lower()), "a switch", "write true or false")
]
Duration = Annotated[
    float,
    _scalar(lambda text: _seconds(text) or None, "a duration above zero", _DURATIONS),
    _number_or_text(_DURATION, exclusiveMinimum=0),
]
DurationOrZero = Annotated[
    float, _scalar(_seconds, "a duration", _DURATIONS), _number_or_text(_DURATION, minimum=0)
]
Rate = Annotated[
    float,
    _scalar(_per_second, "a rate above zero", "write 200/s, 30/m, 100/h or a number a second"),
    _number_or_text(_RATE, exclusiveMinimum=0),
]
Share = Annotated[
    float,
    _scalar(_share, "a fraction", "write a number from 0 to 1"),
    WithJsonSchema({"type": "number", "minimum": 0, "maximum": 1}),
]
Units = Annotated[int, _whole(0), WithJsonSchema({"type": "integer", "minimum": 0})]
Count = Annotated[int, _whole(1), WithJsonSchema({"type": "integer", "minimum": 1})]
Cause = Annotated[int, _whole(1, 5), WithJsonSchema({"enum": [1, 2, 3, 4, 5]})]
Status = Annotated[
    int,
    _scalar(_refusal, "a SIP failure code from 400 to 699", _REFUSALS),
    WithJsonSchema(
        {"type": "integer", "minimum": 400, "maximum": 699, "not": {"enum": [*REQUIRED_HEADERS]}}
    ),
]
CodePoint = Annotated[
    int, _whole(0, 63), WithJsonSchema({"type": "integer", "minimum": 0, "maximum": 63})
]
Version = Annotated[
    int,
    _scalar({"1": 1}.get, "a known format version", "write 'version: 1'"),
    WithJsonSchema({"const": 1}),
]
PREEMPTION = (
    _scalar(_preemption, "a preemption rule", "write true, false or same-namespace"),
    WithJsonSchema({"enum": [True, False, "same-namespace"]}),
)
AnyCase = BeforeValidator(lambda node: node.strip().lower() if isinstance(node, str) else node)
OneOrMore = Annotated[
    list[_Item],
    BeforeValidator(lambda node: [node] if isinstance(node, str) else node),
    OrShorthand(),
]

"""Checks the namespaces and r-values that a policy mentions against those that it lists."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from rp_module.policy.faults import BadValueError, shown, suggestion
from rp_module.policy.model import Level
from rp_module.policy.user_index import GrantTerms
from rp_module.sip.namespaces import REGISTERED, Namespace
from rp_module.sip.rvalue import R_VALUE, namespace_of


def well_formed(text: str) -> str:
    if not R_VALUE.fullmatch(text):
        raise BadValueError(f"{shown(text)} is not an r-value", "write it like dsn.flash or ets.0")
    return text.lower()


@dataclass(frozen=True)
class Vocabulary:
    """The namespaces and r-values that one policy may mention."""

    namespaces: Mapping[str, Namespace]
    levels: Mapping[str, Level] = field(default_factory=dict)

    def namespace(self, text: str) -> str:
        if text.lower() not in self.namespaces:
            raise BadValueError(
                f"{shown(text)} is not a listed namespace", self._list(text.lower())
            )
        return text.lower()

    def listed(self, text: str) -> str:
        """An r-value of a listed namespace, whether or not the order has it."""
        if whole := self.namespaces.get(text.lower()):
            raise BadValueError(
                f"{shown(text)} is a namespace, not an r-value",
                f"name a level, such as its highest, {whole.values[-1]}",
            )
        value = well_formed(text)
        name, _, priority = value.partition(".")
        if not (namespace := self.namespaces.get(name)):
            raise BadValueError(f"{shown(text)} is outside the listed namespaces", self._list(name))
        if priority not in namespace.levels:
            raise BadValueError(
                f"{shown(text)} is not a value of {name}",
                f"use one of {', '.join(namespace.values)} (lowest first)",
            )
        return value

    def understood(self, text: str) -> str:
        if (value := self.listed(text)) not in self.levels:
            raise BadValueError(f"{shown(text)} is left out of 'order'", "add it there")
        return value

    def covered(self, ceilings: Iterable[str]) -> frozenset[str]:
        """The understood values at or below listed ones."""
        below: set[str] = set()
        for ceiling in ceilings:
            values = self.namespaces[namespace_of(ceiling)].values
            below.update(values[: values.index(ceiling) + 1])
        return frozenset(below & self.levels.keys())

    def terms(
        self, ceilings: Iterable[str], defaults: Iterable[str], destinations: Iterable[str] = ()
    ) -> GrantTerms:
        chosen: dict[str, str] = {}
        for value in defaults:
            if (other := chosen.setdefault(namespace_of(value), value)) != value:
                raise BadValueError(
                    f"the defaults {other!r} and {value!r} are in one namespace", "keep one of them"
                )
        return GrantTerms(
            tuple(sorted(self.covered(ceilings).union(chosen.values()))),
            tuple(value for value in self.levels if value in chosen.values()) if chosen else (),
            tuple(sorted(set(destinations))),
        )

    def _list(self, name: str) -> str:
        add = f"add {shown(name)} to 'namespaces'"
        return add if name in REGISTERED else suggestion(name, self.namespaces, add)

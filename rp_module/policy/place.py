"""A position in the policy file, at which faults are reported."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar

from rp_module.policy.faults import BadValueError, Fault
from rp_module.policy.yaml_tree import ListNode, MappingNode, Node

_In = TypeVar("_In")
_Out = TypeVar("_Out")


class Place(NamedTuple):
    """A node of the YAML tree, with its line and the list that takes its faults."""

    path: Path
    faults: list[Fault]
    node: Node
    line: int

    def at(self, step: str | int) -> "Place":
        """A key's or an item's place. What is not written out stands where its parent does."""
        node = self.node
        if isinstance(node, MappingNode) and isinstance(step, str) and step in node:
            return Place(self.path, self.faults, node[step], node.lines[step])
        if isinstance(node, ListNode) and isinstance(step, int) and step < len(node):
            return Place(self.path, self.faults, node[step], node.lines[step])
        return Place(self.path, self.faults, None, self.line)

    def has(self, key: str) -> bool:
        """Whether the key was written, even with a value that was refused."""
        return isinstance(self.node, MappingNode) and key in self.node.lines

    @property
    def written_keys(self) -> list[str]:
        return list(self.node.lines) if isinstance(self.node, MappingNode) else []

    @property
    def pruned(self) -> bool:
        """Something below was refused already, so that its absence is no second fault."""
        return isinstance(self.node, MappingNode | ListNode) and self.node.pruned

    @property
    def origin(self) -> str:
        return f"{self.path}:{self.line}"

    def each(self, items: Iterable[_In]) -> Iterator[tuple[_In, "Place"]]:
        return ((item, self.at(index)) for index, item in enumerate(items))

    def fault(self, cause: str, remedy: str) -> None:
        self.faults.append(Fault(str(self.path), self.line, cause, remedy))

    def parsed(self, parse: Callable[[_In], _Out], value: _In | None) -> _Out | None:
        """None for an absent value, and for one that `parse` refuses."""
        try:
            return None if value is None else parse(value)
        except BadValueError as error:
            self.fault(error.cause, error.remedy)
            return None

    def all_parsed(self, parse: Callable[[_In], _Out], values: Iterable[_In]) -> list[_Out]:
        results = (place.parsed(parse, value) for value, place in self.each(values))
        return [result for result in results if result is not None]

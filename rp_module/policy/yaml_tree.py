"""YAML as a tree that knows its lines, and whose scalars stay text: 0123 and `no` mean that."""

from collections.abc import Iterator
from typing import Any, NoReturn, TypeAlias

import yaml

from rp_module.policy.faults import Fault, PolicyError, shown

DEEPEST = 16
MOST_NODES = 2_000_000
MOST_ALIASED_NODES = 250_000
_NULLS = frozenset(("", "~", "null", "Null", "NULL"))
_MERGE = "<<"

Node: TypeAlias = "MappingNode | ListNode | str | None"


class MappingNode(dict[str, Any]):
    """A YAML mapping, with the line of each key."""

    def __init__(self) -> None:
        self.lines: dict[str, int] = {}
        self.pruned = False  # a faulty part was taken out, here or further down


class ListNode(list[Any]):
    """A YAML list, with the line of each item."""

    def __init__(self) -> None:
        self.lines: list[int] = []
        self.pruned = False


def parse_yaml(text: str, file: str, faults: list[Fault]) -> Node:
    """Adds duplicate keys to `faults`, and raises where reading cannot go on."""
    text = text.replace("\u00a0", " ")  # from an example that was copied off a web page
    try:
        return _Composer(text, file, faults).document()
    except yaml.MarkedYAMLError as error:
        fault = _syntax_fault(error, text, file)
    except yaml.reader.ReaderError as error:
        line = text.encode()[: error.position].count(b"\n") + 1
        fault = Fault(file, line, f"control character {error.character:#04x}", "remove it")
    raise PolicyError([*faults, fault])


def _syntax_fault(error: yaml.MarkedYAMLError, text: str, file: str) -> Fault:
    # The line itself is not quoted: it may hold a password.
    lines = text.split("\n")
    index = min(error.problem_mark.line if error.problem_mark else 0, len(lines) - 1)
    cause = f"not valid YAML: {error.problem}"
    if error.context and error.context_mark:
        cause += f" {error.context} from line {error.context_mark.line + 1}"
    if "\t" in lines[index]:
        remedy = "indent with spaces, not tabs"
    else:
        remedy = "check the indentation and brackets, and quote values with * @ [ ] { } or a colon"
    return Fault(file, index + 1, cause, remedy)


def _line(event: yaml.Event) -> int:
    return event.start_mark.line + 1 if event.start_mark else 0


class _Composer:
    """Works on events, since libyaml's own composer recurses without a limit."""

    def __init__(self, text: str, file: str, faults: list[Fault]) -> None:
        self._events: Iterator[yaml.Event] = yaml.parse(text, Loader=yaml.CSafeLoader)
        self._file = file
        self._faults = faults
        self._anchors: dict[str, Node] = {}
        self._nodes = 0
        self._aliased = 0

    def document(self) -> Node:
        root: Node = None
        for event in self._events:
            if isinstance(event, yaml.NodeEvent) and (node := self._node(event, 0)) is not None:
                if root is not None:
                    self._stop(event, "a second YAML document", "remove the '---' above it")
                root = node
        return root

    def _stop(self, event: yaml.Event, cause: str, remedy: str) -> NoReturn:
        raise PolicyError([*self._faults, Fault(self._file, _line(event), cause, remedy)])

    def _count(self, event: yaml.Event, depth: int) -> None:
        self._nodes += 1
        if depth > DEEPEST:
            self._stop(event, f"nested more than {DEEPEST} deep", "check the brackets")
        if self._nodes > MOST_NODES:
            self._stop(event, f"more than {MOST_NODES:,} keys and values", "move users to a table")

    def _node(self, event: yaml.Event, depth: int) -> Node:
        self._count(event, depth)
        node: Node
        if isinstance(event, yaml.ScalarEvent):
            node = None if event.value in _NULLS and not event.style else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            node = self._list(depth + 1)
        elif isinstance(event, yaml.MappingStartEvent):
            node = self._mapping(depth + 1)
        else:
            assert isinstance(event, yaml.AliasEvent)
            if event.anchor not in self._anchors:
                self._stop(
                    event,
                    f"the alias {shown(f'*{event.anchor}')} has no finished anchor before it",
                    "define the anchor first, or quote a value that starts with *",
                )
            return self._copy(self._anchors[event.anchor], event, depth)
        if event.anchor:
            self._anchors[event.anchor] = node
        return node

    def _list(self, depth: int) -> ListNode:
        node = ListNode()
        while not isinstance(event := next(self._events), yaml.SequenceEndEvent):
            node.append(self._node(event, depth))
            node.lines.append(_line(event))
        return node

    def _mapping(self, depth: int) -> MappingNode:
        node = MappingNode()
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                self._stop(event, "a key that is a list, a mapping or an alias", "write a name")
            self._count(event, depth)
            key, value = event.value, self._node(next(self._events), depth)
            if key in node:
                cause = f"duplicate key {shown(key)}, first on line {node.lines[key]}"
                self._faults.append(Fault(self._file, _line(event), cause, "keep one of them"))
            else:
                node[key], node.lines[key] = value, _line(event)
        if _MERGE in node:
            self._merge(node)
        return node

    def _merge(self, node: MappingNode) -> None:
        merged, line = node.pop(_MERGE), node.lines.pop(_MERGE)
        for source in merged if isinstance(merged, ListNode) else [merged]:
            if not isinstance(source, MappingNode):
                remedy = "follow it with the alias of a mapping"
                self._faults.append(Fault(self._file, line, "'<<' merges no mapping", remedy))
                continue
            for key, value in source.items():
                if key not in node:
                    node[key], node.lines[key] = value, source.lines[key]

    def _copy(self, node: Node, alias: yaml.Event, depth: int) -> Node:
        self._count(alias, depth)
        self._aliased += 1
        if self._aliased > MOST_ALIASED_NODES:
            cause = f"aliases expand to more than {MOST_ALIASED_NODES:,} values"
            self._stop(alias, cause, "do not nest aliases inside one another")
        if isinstance(node, ListNode):
            items = ListNode()
            items.extend(self._copy(item, alias, depth + 1) for item in node)
            items.lines.extend(node.lines)
            return items
        if isinstance(node, MappingNode):
            pairs = MappingNode()
            pairs.update((key, self._copy(item, alias, depth + 1)) for key, item in node.items())
            pairs.lines.update(node.lines)
            return pairs
        return node

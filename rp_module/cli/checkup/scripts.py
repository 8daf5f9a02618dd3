"""Reads as much of a script in Python, Lua or JavaScript as the checks need."""

import ast
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from rp_module.hosts.cfg import STRING, Calls

KEMI_CALLS = {
    "RP": "enforce",
    "RP_SCREEN": "screen",
    "RP_BRANCH": "branch",
    "RP_FAILURE": "failure",
}
# A route by its name, or a function that is called or handed to pcall.
_CALLEE = re.compile(r"""\broute\s*\(?\s*["']([\w:.-]+)|\bx?pcall\s*\(\s*(\w+)|\b(\w+)\s*\(""")
_FUNCTION = r"\b(?:(?P<assigned>\w+)\s*[=:]\s*)?function\b\s*(?:\w+[.:])*(?P<named>\w*)"


class _Syntax(NamedTuple):
    """The comments of a language, and the tokens that open and close its blocks."""

    comment: re.Pattern[str]
    token: re.Pattern[str]


_SYNTAXES = {
    "lua": _Syntax(
        re.compile(rf"(?P<string>{STRING})|--\[(=*)\[.*?(?:\]\2\]|\Z)|--[^\n]*", re.DOTALL),
        re.compile(rf"{STRING}|(?P<open>{_FUNCTION}|\b(?:if|do)\b)|(?P<close>\bend\b)"),
    ),
    "jsdt": _Syntax(
        re.compile(rf"(?P<string>{STRING})|/\*.*?(?:\*/|\Z)|(?<!\\)//[^\n]*", re.DOTALL),
        re.compile(rf"{STRING}|\\.|(?P<open>{_FUNCTION}[^{{]*\{{|\{{)|(?P<close>\}})"),
    ),
}


class Script(NamedTuple):
    """The code that routes requests, without its comments."""

    path: Path
    engine: str  # as cfgengine names it; empty for the cfg itself
    text: str
    calls: Calls

    def spell(self, route: str) -> str:
        return f"{KEMI_CALLS[route]}()" if self.engine else f"route({route})"

    @property
    def attaches(self) -> bool:
        return bool(re.search(r"\battach\s*\(", self.text))


def read_script(engine: str, *paths: Path) -> Script:
    """Lua's may be several files. Raises OSError, SyntaxError or ValueError."""
    if engine == "python":
        tree = ast.parse(paths[0].read_bytes())
        definitions = (node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef))
        text = ast.unparse(tree)
        functions = [(node.name, "\n".join(map(ast.unparse, node.body))) for node in definitions]
    else:
        syntax = _SYNTAXES[engine]
        text = "\n".join(path.read_text("utf-8-sig", "replace") for path in paths)
        text = syntax.comment.sub(lambda found: found["string"] or "", text)
        functions = list(_functions(text, syntax))
    # Each function counts as a route of any kind, and our calls go by the names of their routes.
    calls: Calls = {}
    for function, body in functions:
        names = {"".join(groups) for groups in _CALLEE.findall(body)}
        names |= {route for route, name in KEMI_CALLS.items() if name in names}
        for kind in ("route", "branch_route", "failure_route"):
            calls.setdefault((kind, function), set()).update(names)
    calls["request_route", ""] = calls.get(("route", "ksr_request_route"), set())
    return Script(paths[0], engine, text, calls)


def _functions(text: str, syntax: _Syntax) -> Iterator[tuple[str, str]]:
    """The name and the body of each that has a name."""
    blocks = []
    for token in syntax.token.finditer(text):
        if token["open"]:
            blocks.append((token["assigned"] or token["named"], token.end()))
        elif token["close"] and blocks:
            name, start = blocks.pop()
            if name:
                yield name, text[start : token.start()]
    yield from ((name, text[start:]) for name, start in blocks if name)

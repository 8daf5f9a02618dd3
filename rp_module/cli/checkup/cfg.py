"""Reads as much of a server's cfg, or of a KEMI script, as the checks need."""

import ast
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from rp_module.cli.drop_in import INCLUDE

_STRING = r"""\"(?:[^"\\\n]|\\.)*"|'[^'\n]*'"""
_COMMENT = re.compile(rf"({_STRING})|/\*.*?\*/|(?:#(?!!)|//)[^\n]*", re.DOTALL)
_DIRECTIVE = re.compile(r"\s*[#!]!(\w+)\s*(\w*)\s*(.*)")
_INCLUDE = re.compile(r"""\s*(?:[#!]!)?(include|import)_file\s*["']([^"']+)""")
_LOAD = re.compile(r"""loadmodule\s*\(?\s*["'](?:[^"']*/)?(\w+)""")
_BLOCK = re.compile(rf"""\b(\w*route)\s*(?:\[\s*"?([^\]"]*?)"?\s*\])?\s*\{{|{_STRING}|[{{}}]""")
_CALL = re.compile(r"""\broute(?:_if_exists)?\s*\(\s*"?([\w:.-]+)""")
_DEEPEST_INCLUDE = 10
_BESIDE_OURS = "rp-modules.cfg"  # tells the shipped routes from the include that leads to them
KEMI_CALLS = {"RP": "enforce", "RP_BRANCH": "branch", "RP_FAILURE": "failure"}

# For each route, such as ("failure_route", "VOICEMAIL"), the names of those that it calls.
Calls = dict[tuple[str, str], set[str]]


class Cfg:
    """The text that counts: with its includes, without comments or inactive #!ifdef parts.

    Raises OSError for a file that cannot be read.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.has_include = False
        self.modules: set[str] = set()
        self._defines: dict[str, str] = {}
        self.text = "\n".join(self._lines(path, 0))

    def setting(self, name: str) -> str | None:
        """A core parameter."""
        return self._last(rf"^\s*{name}\s*=\s*(\w+)")

    def parameter(self, module: str, name: str) -> str | None:
        return self._last(rf'modparam\s*\(\s*"{module}"\s*,\s*"{name}"\s*,\s*("[^"]*"|\w+)')

    def defines(self, name: str) -> bool:
        return name in self._defines

    def module_directories(self) -> list[Path]:
        written = re.findall(r'^\s*(?:mpath\s*=|loadpath)\s*"([^"]*)"', self.text, re.MULTILINE)
        return [Path(place) for places in written for place in places.split(":")]

    def kemi_script(self) -> Path | None:
        """The script that routes requests, unless the cfg itself does."""
        script = self.parameter("app_python3s?", "load")
        routes_in_python = re.search(r'\bcfgengine\s*=?\s*"python"', self.text)
        return self.path.parent / script if script and routes_in_python else None

    def calls(self) -> Calls:
        calls: Calls = {}
        depth, route, start = 0, None, 0
        for token in _BLOCK.finditer(self.text):
            if token[1] and not depth:
                route, start = (token[1], token[2] or ""), token.end()
            depth += token[0].endswith("{") - (token[0] == "}")
            if route and not depth:
                calls[route] = set(_CALL.findall(self.text, start, token.start()))
                route = None
        return calls

    def _last(self, pattern: str) -> str | None:
        found = re.findall(pattern, self.text, re.MULTILINE)
        return self._defines.get(found[-1], found[-1]).strip('"') if found else None

    def _lines(self, path: Path, depth: int) -> Iterator[str]:
        text = _COMMENT.sub(lambda found: found[1] or "", path.read_text(errors="replace"))
        active: list[bool] = []
        for line in text.splitlines():
            word, name, value = found.groups() if (found := _DIRECTIVE.match(line)) else ("",) * 3
            if word in ("ifdef", "ifndef", "ifexp"):
                active.append(word == "ifexp" or (name in self._defines) == (word == "ifdef"))
            elif word in ("else", "endif") and active:
                active[-1:] = [not active[-1]] if word == "else" else []
            elif not all(active):
                continue
            elif include := _INCLUDE.match(line):
                target = path.parent / include[2]
                self.has_include |= target.name == INCLUDE
                if include[1] == "import" and not target.exists():
                    continue
                if target.name == INCLUDE and (target.parent / _BESIDE_OURS).exists():
                    continue
                if depth < _DEEPEST_INCLUDE:
                    yield from self._lines(target, depth + 1)
            elif word in ("define", "def", "redefine", "redef", "trydefine", "trydef"):
                if not word.startswith("try") or name not in self._defines:
                    self._defines[name] = value.strip()
            else:
                for module in _LOAD.findall(line):
                    self.modules.add(module)
                    self._defines[f"MOD_{module}"] = ""
                yield line


def armed_in(text: str, kind: str) -> list[str]:
    """The routes that t_on_branch or t_on_failure name. "0" disarms."""
    names = re.findall(rf"""\bt_on_{kind}\s*\(\s*["']([\w:.-]+)""", text)
    return [name for name in dict.fromkeys(names) if name != "0"]


def kemi_calls(script: ast.Module) -> Calls:
    """Each function as a route of any kind, and our calls under the names of their routes."""
    calls: Calls = {}
    for function in ast.walk(script):
        if isinstance(function, ast.FunctionDef):
            callees = (node.func for node in ast.walk(function) if isinstance(node, ast.Call))
            names = {ast.unparse(callee).rpartition(".")[2] for callee in callees}
            names |= {route for route, name in KEMI_CALLS.items() if name in names}
            for kind in ("route", "branch_route", "failure_route"):
                calls.setdefault((kind, function.name), set()).update(names)
    calls["request_route", ""] = calls.get(("route", "ksr_request_route"), set())
    return calls


def reaches(calls: Mapping[tuple[str, str], set[str]], start: tuple[str, str], goal: str) -> bool:
    seen: set[str] = set()
    waiting = set(calls.get(start, ()))
    while waiting:
        seen |= waiting
        waiting = {name for route in waiting for name in calls.get(("route", route), ())} - seen
    return goal in seen

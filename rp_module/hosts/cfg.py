"""Reads as much of a server's cfg as the checks need."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from rp_module.shipped import INCLUDE, OPENSIPS_ROUTES

STRING = r"""\"(?:[^"\\\n]|\\.)*"|'[^'\n]*'"""
_COMMENT = re.compile(rf"({STRING})|/\*.*?\*/|(?:#(?!!)|//)[^\n]*", re.DOTALL)
_DIRECTIVE = re.compile(r"\s*[#!]!(\w+)\s*(\w*)\s*(.*)")
_INCLUDE = re.compile(r"""\s*(?:[#!]!)?(include|import)_file\s*["']([^"']+)""")
_LOAD = re.compile(r"""loadmodule\s*\(?\s*["'](?:[^"']*/)?(\w+)""")
_BLOCK = re.compile(rf"""\b(\w*route)\s*(?:\[\s*"?([^\]"]*?)"?\s*\])?\s*\{{|{STRING}|[{{}}]""")
_CALL = re.compile(r"""\broute(?:_if_exists)?\s*\(\s*"?([\w:.-]+)""")
_DEEPEST_INCLUDE = 10
_SHIPPED = (INCLUDE, OPENSIPS_ROUTES)
_BESIDE_OURS = "rp-modules.cfg"  # tells the shipped routes from the include that leads to them

# For each route, such as ("failure_route", "VOICEMAIL"), the names of those that it calls.
Calls = dict[tuple[str, str], set[str]]


class Cfg:
    """The text that counts: with its includes, without comments or inactive #!ifdef parts.

    Raises OSError for a file that cannot be read.
    """

    def __init__(self, path: Path, follows_include: bool = True) -> None:
        self.path = path
        self.has_include = False
        self.modules: set[str] = set()
        self.modules_after_include: set[str] = set()
        self.modules_loaded_twice: set[str] = set()
        self.shipped_file = ""  # the name of the one that the include leads to
        self._follows_include = follows_include
        self._defines: dict[str, str] = {}
        self.text = "\n".join(self._lines(path, 0))

    def setting(self, name: str) -> str | None:
        """A core parameter."""
        return _last(self._values(rf'^\s*{name}\s*=\s*("[^"]*"|\w+)'))

    def parameter(self, module: str, name: str) -> str | None:
        return _last(self.parameters(module, name))

    def parameters(self, module: str, name: str) -> list[str]:
        """Each value that it is given, in order."""
        return self._values(rf'modparam\s*\(\s*"{module}"\s*,\s*"{name}"\s*,\s*("[^"]*"|\w+)')

    def defines(self, name: str) -> bool:
        return name in self._defines

    def module_directories(self) -> list[Path]:
        written = re.findall(r'^\s*(?:mpath\s*=|loadpath)\s*"([^"]*)"', self.text, re.MULTILINE)
        return [Path(place) for places in written for place in places.split(":")]

    @property
    def engine(self) -> str:
        """The KEMI language; empty for a native cfg."""
        name = _last(self._values(r'\bcfgengine\s*=?\s*("[^"]*"|\w+)')) or ""
        return "" if name.lower() in ("native", "default") else name.lower()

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

    def _values(self, pattern: str) -> list[str]:
        found = re.findall(pattern, self.text, re.MULTILINE)
        return [self._defines.get(value, value).strip('"') for value in found]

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
                if target.name == INCLUDE and not self._follows_include:
                    continue
                if target.name in _SHIPPED and (target.parent / _BESIDE_OURS).exists():
                    self.shipped_file = target.name
                    continue
                if depth < _DEEPEST_INCLUDE:
                    yield from self._lines(target, depth + 1)
            elif word in ("define", "def", "redefine", "redef", "trydefine", "trydef"):
                if not word.startswith("try") or name not in self._defines:
                    self._defines[name] = value.strip()
            else:
                for module in _LOAD.findall(line):
                    if module in self.modules:
                        self.modules_loaded_twice.add(module)
                    elif self.has_include:
                        self.modules_after_include.add(module)
                    self.modules.add(module)
                    self._defines[f"MOD_{module}"] = ""
                yield line


def _last(values: list[str]) -> str | None:
    return values[-1] if values else None


def armed_in(text: str, kind: str) -> list[str]:
    """The routes that t_on_branch or t_on_failure name. "0" disarms."""
    names = re.findall(rf"""\bt_on_{kind}\s*\(\s*["']([\w:.-]+)""", text)
    return [name for name in dict.fromkeys(names) if name != "0"]


def reaches(calls: Mapping[tuple[str, str], set[str]], start: tuple[str, str], goal: str) -> bool:
    seen: set[str] = set()
    waiting = set(calls.get(start, ()))
    while waiting:
        seen |= waiting
        waiting = {name for route in waiting for name in calls.get(("route", route), ())} - seen
    return goal in seen

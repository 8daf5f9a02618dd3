"""Every class of the module says what it is for."""

import ast
from pathlib import Path

import rp_module

PACKAGE = Path(rp_module.__file__).parent


def test_every_class_has_a_docstring():
    undocumented = [
        f"{path.relative_to(PACKAGE)}: {node.name}"
        for path in sorted(PACKAGE.rglob("*.py"))
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ClassDef) and not ast.get_docstring(node)
    ]
    assert not undocumented, "\n".join(undocumented)

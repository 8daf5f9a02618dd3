"""The shipped cfg files explain themselves, and their comments keep up with them."""

import re

import pytest

from rp_module.shipped import SHIPPED

FILES = sorted(path for host in ("kamailio", "opensips") for path in (SHIPPED / host).glob("*.cfg"))
ROUTE = re.compile(r"^((?:#(?!!).*\n)*)(\w*route(?:\[.*\])?) \{\n((?s:.*?))^\}", re.MULTILINE)
VARIABLE = re.compile(r"\$\(?((?:var|shv|avp|xavp)\(\w+)")
COMMENT = re.compile(r"(?:^|\s)# .*")

each_file = pytest.mark.parametrize("path", FILES, ids=lambda path: "/".join(path.parts[-2:]))


@each_file
def test_every_route_says_what_it_is_for(path):
    text = path.read_text()
    routes = ROUTE.findall(text)
    assert len(routes) == len(re.findall(r"^\w*route\b", text, re.MULTILINE))
    assert [name for comment, name, _ in routes if not re.match("# (?!Reads|Sets)", comment)] == []


@each_file
def test_every_route_names_the_shared_variables_that_it_uses(path):
    for comment, name, body in ROUTE.findall(path.read_text()):
        shared = {variable for variable in VARIABLE.findall(body) if variable.startswith("shv")}
        assert shared <= set(VARIABLE.findall(comment)), name


@each_file
def test_no_comment_names_a_variable_that_is_gone(path):
    code = "".join(COMMENT.sub("", file.read_text()) for file in path.parent.glob("*.cfg"))
    set_by_python = (SHIPPED / "rp_module" / "hosts" / path.parent.name / "worker.py").read_text()
    assert set(VARIABLE.findall(path.read_text())) <= set(VARIABLE.findall(code + set_by_python))

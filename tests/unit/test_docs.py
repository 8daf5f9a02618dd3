"""The docs name only what exists, and their snippets are those of examples that live tests run."""

import re

import pytest

from rp_module.shipped import SHIPPED

PAGES = [SHIPPED / "README.md", *sorted((SHIPPED / "docs").glob("*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_tests_exist(page):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked), f"{target}#{anchor}"
    for path, name in re.findall(r"`(tests/[\w/]+\.py)::(\w+)`", text):
        assert f"def {name}(" in (SHIPPED / path).read_text(), name


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_the_drop_in_guides_snippets_stand_in_the_examples():
    guide = (SHIPPED / "docs" / "drop-in.md").read_text()
    examples = SHIPPED / "kamailio" / "examples"
    for language, example in (("cfg", "native.cfg"), ("python", "router.py")):
        snippets = re.findall(rf"```{language}\n(.*?)```", guide, re.DOTALL)
        assert len(snippets) == 3
        assert [s for s in snippets if s not in (examples / example).read_text()] == []
    lines = re.findall(r"^\| `([^`]*;(?: })?)` \|", guide, re.MULTILINE)
    assert len(lines) == 6
    assert [line for line in lines if line not in (examples / "debian.patch").read_text()] == []

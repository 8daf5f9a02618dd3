"""The docs name only what exists, and their snippets are those of examples that live tests run."""

import re

import pytest

from rp_module.shipped import SHIPPED

DOCS = SHIPPED / "docs"
PAGES = [SHIPPED / "README.md", *sorted(DOCS.rglob("*.md"))]


def anchors(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(SHIPPED)))
def test_links_and_named_tests_exist(page):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked), f"{target}#{anchor}"
    for path, name in re.findall(r"`(tests/[\w/]+\.py)::(\w+)`", text):
        assert f"def {name}(" in (SHIPPED / path).read_text(), name


def test_the_index_lists_every_page():
    index = (DOCS / "README.md").read_text()
    pages = [page.relative_to(DOCS) for page in PAGES if page.name != "README.md"]
    assert [page for page in pages if f"({page})" not in index] == []


def test_the_drop_in_guides_snippets_stand_in_the_examples():
    guide = (SHIPPED / "docs/guides/drop-in.md").read_text()
    examples = SHIPPED / "kamailio" / "examples"
    for language, example in (("cfg", "native.cfg"), ("python", "router.py")):
        snippets = re.findall(rf"```{language}\n(.*?)```", guide, re.DOTALL)
        assert len(snippets) == 3
        assert [s for s in snippets if s not in (examples / example).read_text()] == []
    lines = re.findall(r"^\| `([^`]*;(?: })?)` \|", guide, re.MULTILINE)
    assert len(lines) == 6
    assert [line for line in lines if line not in (examples / "debian.patch").read_text()] == []

"""Each tutorial does what it says, with the files and commands on its page."""

from contextlib import closing

import pytest

from rp_module.shipped import SHIPPED
from tests.live.manual.transcripts import Reader

TUTORIALS = SHIPPED / "docs" / "tutorials"


@pytest.fixture
def reader(tmp_path):
    with closing(Reader(tmp_path)) as reader:
        yield reader


@pytest.mark.server
@pytest.mark.parametrize("name", sorted(page.name for page in TUTORIALS.glob("*.md")))
def test_a_tutorial_prints_what_it_shows_and_leaves_nothing_running(reader, tmp_path, name):
    reader.follow((TUTORIALS / name).read_text())
    assert not reader.jobs()
    log = (tmp_path / "proxy.log").read_text()
    assert "Traceback" not in log and "resource-priority: error" not in log


@pytest.mark.parametrize(
    ("page", "complaint"),
    [
        ("```console\n$ echo ets.1\nets.2\n```", "but the page shows"),
        ("```console\n$ echo one; echo two >&2\none\n```", "but the page shows"),
        (f"```console\n$ echo {'a' * 16} {'b' * 16}\n{'c' * 16} {'c' * 16}\n```", "but the page"),
        ("```sh\nfalse\n```", "neither commands nor a named file"),
    ],
    ids=["other output", "more output", "two calls shown as one", "a block that nothing checks"],
)
def test_a_wrong_page_fails(reader, page, complaint):
    with pytest.raises(AssertionError, match=complaint):
        reader.follow(page)

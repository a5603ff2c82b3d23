"""The examples of the README and the library's guides run, and all links lead somewhere."""

import ast
import asyncio
import re
from pathlib import Path

import pytest

from tests.support import new_virtual_loop, virtual_time

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S))


def test_the_readmes_example(capsys, monkeypatch):
    monkeypatch.setattr(asyncio.events, "new_event_loop", new_virtual_loop)
    exec(examples("README.md"), {})
    assert "E0040150D446C728 b'Hello from a sim'" in capsys.readouterr().out


@virtual_time
@pytest.mark.parametrize(
    ("page", "shows"),
    [
        ("bus.md", "Uid('E004015000002001')"),
        ("monitor.md", "has left reader"),
        ("captures.md", "True"),
    ],
)
async def test_a_guides_examples(capsys, monkeypatch, tmp_path, page, shows):
    monkeypatch.chdir(tmp_path)
    code = compile(examples(f"docs/{page}"), page, "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
    await eval(code, {})
    assert shows in capsys.readouterr().out


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []

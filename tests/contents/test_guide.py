"""The guide's examples run, and print what their comments say."""

import ast
import json
import re
import shlex
from pathlib import Path

import pytest

from rr_async.contents.summary import from_json, to_json
from tests.cli.shell import cli
from tests.support import virtual_time

GUIDE = Path(__file__).parents[2] / "docs" / "contents.md"


def blocks(language):
    found = re.findall(rf"```{language}\n(.*?)```", GUIDE.read_text("utf-8"), re.S)
    assert found
    return found


@virtual_time
async def test_the_examples(capsys):
    examples = "\n".join(blocks("python"))
    await eval(compile(examples, GUIDE, "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT), {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*\)  # (.*)", examples)


def test_the_json():
    for shown in map(json.loads, blocks("json")):
        assert to_json(from_json(shown)) == shown


@pytest.mark.parametrize("command", blocks("sh")[0].splitlines())
def test_the_commands(command):
    assert cli(*shlex.split(command)[1:]).status == 0

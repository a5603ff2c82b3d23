"""The guide's examples run."""

import re
from pathlib import Path

import attrs

from rr_async.sim import Air
from tests.support import run_in_virtual_time

GUIDE = (Path(__file__).parents[2] / "docs" / "simulator.md").read_text("utf-8")


def test_the_examples(monkeypatch, capsys):
    monkeypatch.setattr("asyncio.run", run_in_virtual_time)
    for example in re.findall(r"```python\n(.*?)```", GUIDE, re.S):
        exec(example, {})
    out, err = capsys.readouterr()
    assert re.fullmatch(r"E0040150D446C728 b'pallet 7'\nOne scan heard 1?\d of 20 tags\n", out)
    assert not err


def test_every_field_of_air_is_described():
    assert [field.name for field in attrs.fields(Air) if f"| `{field.name}` |" not in GUIDE] == []

"""Schemathesis compares the OpenAPI document with what a gateway on loopback answers."""

import asyncio
from pathlib import Path

import pytest

from rr_async.sim import Iso15693Tag
from tests.service.support import PALLET, SECRET, python, served

SETTINGS = f"""
hooks = '{Path(__file__).with_name("openapi_checks.py")}'
seed = 1
max-redirects = 0
headers.Authorization = "Bearer {SECRET}"
generation.max-examples = 10

# Each command goes to a model that has it.
[[operations]]
include-path-regex = "/(relay|pulse|outputs)$"
parameters = {{ "path.reader" = "door" }}

[[operations]]
include-path-regex = "/(contents|security|beep)$"
parameters = {{ "path.reader" = "desk", "path.uid" = "{PALLET}" }}

# The hooks have a check in place of this one.
[[operations]]
include-path-regex = "/memory$"
parameters = {{ "path.reader" = "desk", "path.uid" = "{PALLET}" }}
checks.positive_data_acceptance.enabled = false

# This answer never ends.
[[operations]]
include-path = "/api/events"
enabled = false
"""


@pytest.mark.slow
@pytest.mark.timeout(400)
async def test_the_document_tells_the_truth(rig, tmp_path, monkeypatch):
    def check(url):
        with python(
            tmp_path / "log", "-m", "schemathesis.cli", "run", url, NO_PROXY="*"
        ) as program:
            assert program.process.wait(300) == 0, program.output

    rig.desk.add(Iso15693Tag(PALLET))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "schemathesis.toml").write_text(SETTINGS)
    async with served(rig.site(), token=SECRET, journal=tmp_path / "journal.db") as client:
        await asyncio.to_thread(check, str(client.base_url.join("/openapi.json")))
        paths = client.get("/openapi.json", headers={"Authorization": f"Bearer {SECRET}"})
        operations = sum(map(len, (await paths).json()["paths"].values()))
    assert f"Tested: {operations - 1}" in (tmp_path / "log").read_text("utf-8")

"""Files that earlier releases wrote. Add one for each new format, and never change one.

`version-1.db` holds two runs, trimmed history, a gap, and each type and field of event. The JSON
lines beside it are its history, as the release that wrote it gave it. `version-2.db` is the same
file, carried on with a relay's pulse, with writes and with a zone's counts.
"""

import json
import shutil
from pathlib import Path

import pytest

from rr_async.service import Site
from rr_async.service.events.query import Query
from rr_async.service.journal.layout import VERSION
from rr_async.service.journal.reading import search
from tests.service.journal.support import item, running, sql, story, uid

STORED = Path(__file__).with_name("stored")
SITE = """
[[bus]]
name = "demo"
url = "sim://"
readers = [
    { address = 1, name = "dock-door", input = true },
    { address = 2, name = "shelf" },
    { address = 3, name = "workbench" },
    { address = 4, name = "library" },
]
[[zone]]
name = "tools"
readers = ["shelf"]
"""


@pytest.mark.parametrize("version", range(1, VERSION + 1))
async def test_a_file_of_each_format_opens_whole_and_is_carried_on(version, path, tmp_path):
    shutil.copy(STORED / f"version-{version}.db", path)
    lines = (STORED / f"version-{version}.jsonl").read_text().splitlines()
    (tmp_path / "site.toml").write_text(SITE)
    assert sql(path, "PRAGMA user_version") == [(version,)]
    # `rr-async history` reads a file as it is.
    assert len(search(path, Query.parse(zone="tools"))) == (2 if version >= 2 else 0)
    assert story(search(path, Query.parse(uid=uid(6)))) == "+6"
    async with running(path, Site.from_file(tmp_path / "site.toml")) as run:
        events = await run.history()
        for event, stored in zip(events, map(json.loads, lines), strict=True):
            assert stored.items() <= event.items()
        state = await run.after(None)
        if version >= 2:
            assert state.pop()["added"] == [uid(4)]
            assert story(await run.history(zone="tools", uid=uid(2))) == "counted counted"
        assert story(state) == "online changed =3 online online =4 offline =6"
        assert [name for name, state in run.feed.readers.items() if state.looked] == ["shelf"]
        assert story(await run.after(run.journal.notes["mqtt_last_id"])).startswith("-1 lost")
        assert story(await run.history(item="3000000101")) == "=1 -1"
        assert story(await run.history(since="2030-01-02T14:00Z")) == "+6 offline"
        run.leave(4)
        assert story(await run.after(events[-1]["id"])) == "-4"
        run.arrive(7, contents=item("old"))
        run.write(7, "new")
        run.leave(7)
        assert story(await run.history(item="new")) == "w7 -7"
    async with running(tmp_path / "new.db"):
        pass
    for question in ("PRAGMA user_version", "SELECT type, name FROM sqlite_master ORDER BY name"):
        assert sql(path, question) == sql(tmp_path / "new.db", question)

"""Simulated readers, as the first release with captures recorded them. Do not record it again."""

import pytest

import rr_async as rr
from rr_async.commands import iso14443a, iso15693

UID = "E0040150D446C728"


async def program(bus):
    shelf, desk = bus.reader(1, "rr9001"), bus.reader(2, "rr3036")
    assert [str(seen.uid) async for seen in shelf.scan()] == [UID]
    assert (await shelf.execute(iso15693.ReadBlock(UID, 0))).data == b"book"
    with pytest.raises(rr.NoTagError):
        await desk.execute(iso15693.ReadBlock(UID, 0))
    await desk.execute(iso14443a.Request())
    uid = await desk.execute(iso14443a.Anticoll())
    await desk.execute(iso14443a.Select(uid))
    await desk.execute(iso14443a.AuthenticateKey(iso14443a.KeyType.A, 1, b"\xff" * 6))
    assert await desk.execute(iso14443a.Read(4)) == bytes(16)

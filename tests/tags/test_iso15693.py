import asyncio
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rr_async as rr
from rr_async.commands import iso15693
from rr_async.errors import IncompleteWriteError, UnknownGeometryError
from rr_async.sim import Fault, Iso15693Tag
from tests.support import run_in_virtual_time, virtual_time
from tests.tags.rig import open_rig

UID = "E0040150D446C728"
READ, WRITE, READ_MANY, INFO = 0x20, 0x21, 0x23, 0x2B

# The manuals' appendices: maker, block size and user blocks.
CHIPS = {
    "infineon-256": (0x05, 4, range(250)),
    "infineon-64": (0x05, 4, range(58)),
    "lri512": (0x02, 4, range(16)),
    "mb89r116": (0x08, 8, range(250)),
    "icode-sli": (0x04, 4, range(28)),
    "tag-it": (0x07, 4, range(64)),
    "em-50": (0x16, 8, range(13, 49)),
    "em-14": (0x16, 4, range(3, 12)),
}


def make(chip="icode-sli", **options):
    product = 0x04 if chip == "lri512" else 0x01
    tag = Iso15693Tag(f"E0{CHIPS[chip][0]:02X}{product:02X}50D446C728", chip, **options)
    tag.memory[:] = Random(chip).randbytes(len(tag.memory))
    return tag


@pytest.mark.parametrize("chip", CHIPS)
@settings(max_examples=15)
@given(data=st.data(), short_reads=st.booleans(), multi_read=st.booleans(), silent=st.booleans())
def test_random_ranges_match_a_bytearray(chip, data, short_reads, multi_read, silent):
    _, size, user = CHIPS[chip]
    low, high = user.start * size, user.stop * size
    writes = st.integers(low, high).flatmap(
        lambda offset: st.tuples(st.just(offset), st.binary(max_size=min(high - offset, 150)))
    )
    reads = st.tuples(st.integers(0, high), st.integers(0, high)).map(sorted)
    steps = data.draw(st.lists(st.tuples(writes, reads), min_size=1, max_size=3))

    async def run():
        async with open_rig(short_reads=short_reads) as rig:
            tag = rig.add(make(chip, multi_read=multi_read, silent=silent))
            model = bytearray(tag.memory)
            for (offset, new), (start, stop) in steps:
                await rig.reader.tag(tag.uid).write(offset, new)
                model[offset : offset + len(new)] = new
                assert tag.memory == model
                assert await rig.reader.tag(tag.uid).read(start, stop - start) == model[start:stop]

    run_in_virtual_time(run())


@virtual_time
class TestGeometry:
    async def test_from_system_information(self):
        async with open_rig("rr9001") as rig:
            tag = rig.add(make(afi=0x31, dsfid=7))
            info = await rig.reader.tag(UID.lower()).info()
            assert (info.uid, info.afi, info.dsfid, info.notes) == (tag.uid, 0x31, 7, ())
            assert (info.blocks, info.block_size, info.user_blocks) == (28, 4, range(28))
            assert await rig.reader.tag(UID).size() == 112

    @pytest.mark.parametrize("chip", ["lri512", "mb89r116", "icode-sli", "tag-it"])
    @pytest.mark.parametrize(("system_info", "silent"), [(False, False), (False, True), (3, False)])
    async def test_from_the_tables(self, chip, system_info, silent):
        _, size, user = CHIPS[chip]
        async with open_rig() as rig:
            tag = rig.add(make(chip, system_info=system_info, silent=silent))
            assert await rig.reader.tag(tag.uid).read() == tag.memory[: user.stop * size]
            rig.sent()
            await rig.reader.tag(tag.uid).read(0, 16)
            assert rig.sent() == [READ_MANY]
            assert (await rig.reader.tag(tag.uid).info()).user_blocks == user

    @pytest.mark.parametrize("chip", ["infineon-256", "infineon-64", "em-50", "em-14"])
    async def test_never_a_guess_between_two_chips(self, chip):
        async with open_rig() as rig:
            tag = rig.add(make(chip, system_info=False))
            with pytest.raises(UnknownGeometryError, match=r"reader 3.*could be .* or .*blocks"):
                await rig.reader.tag(tag.uid).read(0, 4)
            assert (await rig.reader.tag(tag.uid).info()).blocks is None
            named = rig.reader.tag(tag.uid, blocks=tag.blocks)
            assert await named.read() == tag.memory
            assert (await named.info()).user_blocks == CHIPS[chip][2]

    @pytest.mark.parametrize("uid", ["E099000000000001", "E002230000000001"])
    async def test_from_the_caller(self, uid):
        async with open_rig() as rig:
            tag = rig.add(Iso15693Tag(uid, blocks=8, write_types="A", system_info=False))
            with pytest.raises(UnknownGeometryError, match="no chip table"):
                await rig.reader.tag(uid).write(0, b"x")
            rig.sent()
            await rig.reader.tag(uid, blocks=8, block_size=4, option_flag=True).write(28, b"last")
            assert (rig.sent(), tag.memory[28:]) == ([WRITE, READ], b"last")

    async def test_the_memory_of_tags_is_bounded(self, monkeypatch):
        monkeypatch.setattr("rr_async.tags.capabilities.MAX_TAGS", 2)
        async with open_rig() as rig:
            first, second, third = rig.sim.add_tags(3)
            for tag in (first, second, first, third, first):
                await rig.reader.tag(tag.uid).read(0, 4)
            assert rig.sent().count(INFO) == 3
            await rig.reader.tag(second.uid).read(0, 4)
            assert rig.sent() == [INFO, READ]


@virtual_time
class TestFewestCommands:
    async def test_112_bytes_take_one_read(self):
        async with open_rig("rr9001") as rig:
            tag = rig.add(make())
            assert await rig.reader.tag(UID).read() == tag.memory
            assert rig.sent() == [INFO, READ_MANY]
            assert await rig.reader.tag(UID).read(0, 112) == tag.memory
            assert rig.sent() == [READ_MANY]

    @pytest.mark.parametrize(
        ("offset", "size", "expected"),
        [
            (4, 8, [WRITE, WRITE, READ_MANY]),
            (5, 1, [READ, WRITE, READ]),
            (3, 2, [READ_MANY, WRITE, WRITE, READ_MANY]),
            (4, 5, [READ, WRITE, WRITE, READ_MANY]),
            (7, 0, []),
        ],
    )
    async def test_writes(self, offset, size, expected):
        async with open_rig() as rig:
            rig.add(make())
            await rig.reader.tag(UID).write(offset, bytes(size))
            assert rig.sent() == [INFO, *expected]

    @pytest.mark.local_only("a client hears of the new reader only with its next answer")
    async def test_a_readers_limit_serves_all_tags_until_it_may_be_another_reader(self):
        async with open_rig(short_reads=True) as rig:
            first, second = rig.sim.add_tags(2)
            await rig.reader.tag(first.uid).read()
            assert rig.sent() == [INFO] + [READ_MANY] * 4
            await rig.reader.tag(second.uid).read()
            assert rig.sent() == [INFO] + [READ_MANY] * 3
            assert "12 at a time" in (await rig.reader.tag(second.uid).info()).notes[0]

            rig.line.remove_reader(rig.sim)
            with pytest.raises(rr.ReaderTimeoutError):
                await rig.reader.info()
            rig.line.add_reader(3, "rr9001").add(first)
            await asyncio.sleep(30)
            rig.sent()
            await rig.reader.tag(first.uid).read()
            assert rig.sent() == [READ_MANY]

    @pytest.mark.parametrize("silent", [False, True])
    async def test_a_tag_without_multi_block_reads(self, silent):
        async with open_rig() as rig:
            tag = rig.add(make(multi_read=False, silent=silent))
            assert await rig.reader.tag(UID).read(0, 16) == tag.memory[:16]
            assert rig.sent().count(READ) == 4
            assert await rig.reader.tag(UID).read(0, 16) == tag.memory[:16]
            assert rig.sent() == [READ] * 4
            assert "one block at a time" in (await rig.reader.tag(UID).info()).notes[0]


@virtual_time
class TestNoFalseConclusions:
    @pytest.mark.parametrize("kind", [iso15693.GetSystemInfo, iso15693.ReadBlocks])
    async def test_a_tag_that_left(self, kind):
        async with open_rig() as rig:
            tag = rig.add(make(blocks=20))
            rig.before(kind, lambda: rig.sim.remove(tag))
            with pytest.raises(rr.NoTagError):
                await rig.reader.tag(UID).read()
            rig.add(tag)
            rig.sent()
            assert await rig.reader.tag(UID).read() == tag.memory
            assert READ not in rig.sent()

    @pytest.mark.parametrize("cmd", [INFO, READ_MANY])
    async def test_a_tag_that_missed_one_command(self, cmd):
        async with open_rig() as rig:
            tag = rig.add(make(blocks=20))
            rig.line.inject(Fault.MISSED_TAG, cmd=cmd)
            assert await rig.reader.tag(UID).read() == tag.memory
            assert (await rig.reader.tag(UID).info()).notes == ()

    @pytest.mark.parametrize("cmd", [INFO, READ_MANY])
    async def test_a_conclusion_from_missed_commands_expires(self, cmd):
        async with open_rig() as rig:
            tag = rig.add(make(blocks=20))
            rig.line.inject(Fault.MISSED_TAG, cmd=cmd, times=2)
            for _ in range(101):
                await rig.reader.tag(UID).read(0, 8)
            rig.sent()
            assert await rig.reader.tag(UID).read() == tag.memory
            assert rig.sent() == [READ_MANY]

    async def test_missed_commands_do_not_refuse_a_good_range(self):
        async with open_rig() as rig:
            tag = rig.add(make(blocks=40))
            rig.line.inject(Fault.MISSED_TAG, cmd=INFO, times=2)
            await rig.reader.tag(UID).write(150, b"x")
            assert tag.memory[150] == ord("x")


@virtual_time
class TestWrites:
    @pytest.mark.parametrize(
        ("chip", "offset", "cause"),
        [
            ("icode-sli", 105, "past the end"),
            ("em-50", 100, "block 12 is outside the user area"),
            ("mb89r116", 1996, "block 250 is outside the user area"),
            ("infineon-64", 228, "allow_special=True"),
        ],
    )
    async def test_refused_before_any_write(self, chip, offset, cause):
        async with open_rig() as rig:
            tag = rig.add(make(chip))
            with pytest.raises(ValueError, match=cause):
                await rig.reader.tag(tag.uid).write(offset, bytes(8))
            assert rig.sent() == [INFO]

    @pytest.mark.parametrize("told_by", ["tag", "caller"])
    @pytest.mark.parametrize(
        ("uid", "blocks", "size", "user"),
        [
            ("E016000000000001", 36, 8, range(13, 36)),
            ("E016000000000001", 13, 4, range(3, 12)),
            ("E005000000000001", 60, 4, range(58)),
            ("E008000000000001", 255, 8, range(250)),
            ("E004010000000001", 30, 4, range(28)),
            ("E004010800000001", 80, 4, range(79)),  # An I-Code SLIX2 ends in a counter.
            ("E007C40000000001", 12, 4, range(8)),  # A Tag-it Pro ends in its UID and password.
            ("E004020000000001", 40, 4, range(40)),
            ("E016000000000001", 32, 4, range(32)),
        ],
    )
    async def test_a_count_that_is_not_the_tables(self, told_by, uid, blocks, size, user):
        geometry = {"blocks": blocks, "block_size": size}
        async with open_rig() as rig:
            rig.add(Iso15693Tag(uid, system_info=told_by == "tag", **geometry))
            tag = rig.reader.tag(uid, **(geometry if told_by == "caller" else {}))
            assert (await tag.info()).user_blocks == user
            for block in set(range(blocks)) - set(user):
                with pytest.raises(ValueError, match="outside the user area"):
                    await tag.write_block(block, bytes(size))

    @pytest.mark.parametrize("status", [0x0C, 0x0E])
    async def test_a_write_that_was_stored_unacknowledged(self, status):
        async with open_rig() as rig:
            tag = rig.add(make("tag-it"))
            await rig.reader.tag(tag.uid).write(8, b"type")
            rig.sent()
            rig.unacknowledged(iso15693.WriteBlock, status)
            await rig.reader.tag(tag.uid).write(0, b"12345678")
            assert (tag.memory[:8], rig.sent().count(WRITE)) == (b"12345678", 2)

    async def test_outside_the_user_area_on_request(self):
        async with open_rig() as rig:
            tag = rig.add(make("em-14"))
            tag.locked_blocks.clear()
            await rig.reader.tag(tag.uid).write(1, b"ab", allow_special=True)
            assert tag.memory[1:3] == b"ab"

    async def test_a_locked_block_part_way(self):
        async with open_rig() as rig:
            tag = rig.add(make())
            tag.locked_blocks.add(3)
            with pytest.raises(IncompleteWriteError, match=r"reader 3: 10 of 20 bytes") as caught:
                await rig.reader.tag(UID).write(2, b"x" * 20)
            assert (caught.value.written, tag.memory[2:12]) == (10, b"x" * 10)
            assert isinstance(caught.value.__cause__, rr.LockedError)
            with pytest.raises(rr.LockedError):
                await rig.reader.tag(UID).write(12, b"x" * 8)

    async def test_a_tag_that_leaves_part_way_can_be_resumed(self):
        data = bytes(range(200))
        async with open_rig() as rig:
            tag = rig.add(make("tag-it"))
            rig.before(iso15693.WriteBlock, lambda: rig.sim.remove(tag), nth=31)
            with pytest.raises(IncompleteWriteError) as caught:
                await rig.reader.tag(tag.uid).write(0, data)
            assert caught.value.written == 112
            rig.add(tag)
            await rig.reader.tag(tag.uid).write(112, data[112:])
            assert tag.memory[:200] == data

    async def test_a_block_that_does_not_hold_its_data(self):
        async with open_rig() as rig:
            tag = rig.add(make())
            rig.before(iso15693.ReadBlocks, lambda: tag.memory.__setitem__(9, 0))
            with pytest.raises(IncompleteWriteError, match="block 2 reads back wrong") as caught:
                await rig.reader.tag(UID).write(0, b"x" * 16)
            assert caught.value.written == 8

    async def test_tasks_that_share_a_block_keep_each_others_bytes(self):
        async with open_rig() as rig:
            tag = rig.add(make())
            await asyncio.gather(*(rig.reader.tag(UID).write(i, bytes([i])) for i in range(8)))
            assert tag.memory[:8] == bytes(range(8))

    async def test_blocks_afi_dsfid_and_locks(self):
        async with open_rig() as rig:
            chip = rig.add(make("tag-it"))
            tag = rig.reader.tag(chip.uid)
            await tag.write_block(5, b"five")
            await tag.lock_block(5)
            await tag.write_afi(0x31)
            await tag.lock_afi()
            await tag.write_dsfid(0x2A)
            await tag.lock_dsfid()
            assert (await tag.read_block(5), await tag.locked_blocks()) == (b"five", [5])
            for change in (tag.write_afi(1), tag.write_dsfid(1), tag.lock_block(5)):
                with pytest.raises(rr.LockedError):
                    await change
            assert (chip.afi, chip.dsfid) == (0x31, 0x2A)

    async def test_an_afi_is_read_back(self):
        async with open_rig() as rig:
            tag = rig.add(make())
            rig.before(iso15693.GetSystemInfo, lambda: setattr(tag, "afi", 0))
            with pytest.raises(IncompleteWriteError, match="AFI"):
                await rig.reader.tag(UID).write_afi(0x31)

    async def test_a_lock_outside_the_user_area_needs_the_opt_in(self):
        async with open_rig() as rig:
            tag = rig.add(make("em-14"))
            with pytest.raises(ValueError, match="allow_special"):
                await rig.reader.tag(tag.uid).lock_block(0)


@virtual_time
async def test_bad_arguments_send_nothing():
    async with open_rig() as rig:
        tag = rig.reader.tag(UID)
        for call, error, cause in [
            (tag.read(-1), ValueError, "offset"),
            (tag.read(0, -1), ValueError, "length"),
            (tag.read(0.0), TypeError, "offset"),
            (tag.write(0, "text"), TypeError, "bytes"),
            (tag.write(0, b"x", allow_special="no"), TypeError, "allow_special"),
            (tag.read_block(256), ValueError, "block"),
            (tag.write_afi(256), ValueError, "afi"),
        ]:
            with pytest.raises(error, match=cause):
                await call
        with pytest.raises(ValueError, match=UID):
            rig.reader.tag("28C746D4500104E0")
        with pytest.raises(ValueError, match="block_size"):
            rig.reader.tag(UID, block_size=16)
        assert not rig.line.log


@virtual_time
async def test_a_lite_has_no_memory_commands():
    async with open_rig("lite") as rig:
        tag = rig.reader.tag(UID)
        for attempt in (tag.read, tag.info, tag.lock_afi, lambda: tag.write(0, b"x")):
            with pytest.raises(rr.UnsupportedError, match=r"reader .*: a Lite only scans"):
                await attempt()
        assert rig.sent() == []

import pytest

import rr_async as rr
from rr_async import sim
from rr_async.commands import iso14443a
from rr_async.contents.ndef import Text
from rr_async.errors import IncompleteWriteError
from rr_async.sim import Fault
from tests.support import virtual_time
from tests.tags.rig import open_rig

pytestmark = virtual_time

UID = "04112233445580"
READ, WRITE = 0x46, 0x7B
# From the data sheets: pages, and the page after the user area.
CHIPS = {
    "ultralight-nano": (14, 14),
    "ultralight": (16, 16),
    "ntag213": (45, 40),
    "ntag215": (135, 130),
    "ntag216": (231, 226),
    "ntag224": (76, 56),
    "st25tn512": (64, 20),
    "st25tn01k": (64, 44),
}
ST_UID = "02112233445580"


def make(name, **options):
    return sim.UltralightCard(ST_UID if name.startswith("st") else UID, name, **options)


@pytest.mark.parametrize("name", CHIPS)
async def test_the_whole_user_area_and_no_more(name):
    pages, user_end = CHIPS[name]
    data = bytes(number % 251 for number in range(user_end * 4 - 17))
    async with open_rig() as rig:
        chip = rig.add(make(name, data=b"!"))
        chip.memory[12:16] = bytes.fromhex("E110FF00")  # A capability container that lies.
        async with rig.reader.card() as card:
            assert await card.size() == pages * 4
            await card.write(17, data)
            assert (await card.read())[16 : user_end * 4] == b"!" + data
            for offset in (12, user_end * 4):
                with pytest.raises(ValueError, match=r"outside the user area|past the end"):
                    await card.write(offset, bytes(4))
        assert chip.memory[16 : user_end * 4] == b"!" + data


@pytest.mark.parametrize("name", CHIPS)
async def test_no_page_after_the_user_area_is_written_by_a_first_call(name):
    pages, user_end = CHIPS[name]
    async with open_rig() as rig:
        rig.add(make(name))
        for page in range(user_end, pages + 3):
            async with rig.reader.card() as card:
                with pytest.raises(ValueError, match=r"outside the user area|past the end"):
                    await card.write(page * 4 - 4, bytes(8))
        assert WRITE not in rig.sent()


@pytest.mark.parametrize("name", [name for name in CHIPS if not name.startswith("st")])
async def test_another_chip_with_a_uid_of_st_is_known_by_where_it_wraps(name):
    pages, user_end = CHIPS[name]
    async with open_rig() as rig:
        chip = rig.add(sim.UltralightCard(ST_UID, name))
        async with rig.reader.card() as card:
            await card.write_block(user_end - 1, b"last")
            assert await card.size() == pages * 4
        assert chip.memory[(user_end - 1) * 4 :].startswith(b"last")


async def test_an_st25tn_whose_last_page_goes_unread_is_not_taken_for_an_ntag():
    async with open_rig() as rig:
        rig.add(make("st25tn512"))
        async with rig.reader.card() as card:
            await card.write_block(15, b"data")
            rig.before(iso14443a.Read, lambda: rig.line.inject("missed_tag", cmd=READ, times=2), 2)
            with pytest.raises(ValueError, match="block must be from 0 to 19"):
                await card.write_block(30, b"oops")


@pytest.mark.parametrize("page", [17, 37, 50, 75])
async def test_a_lost_write_is_repeated_on_a_page_that_is_special_on_other_chips(page):
    async with open_rig() as rig:
        chip = rig.add(make("ntag215"))
        async with rig.reader.card() as card:
            rig.line.inject(Fault.LOST_COMMAND, cmd=WRITE)
            await card.write_block(page, b"data")
            rig.line.inject(Fault.LOST_COMMAND, cmd=WRITE, times=2)
            with pytest.raises(rr.OutcomeUnknownError):
                await card.write_block(page, b"more")
        assert chip.memory[page * 4 :].startswith(b"data")


async def test_an_st25tn_that_does_not_name_itself_has_the_smaller_user_area():
    async with open_rig() as rig:
        rig.add(make("st25tn01k")).memory[180:182] = bytes(2)
        async with rig.reader.card() as card:
            await card.write_block(19, b"last")
            with pytest.raises(ValueError, match="outside the user area"):
                await card.write_block(20, b"next")


@pytest.mark.parametrize(
    ("name", "lock_page"), [("st25tn512", 44), ("st25tn01k", 44), ("ntag224", 56)]
)
async def test_a_message_respects_the_dynamic_locks(name, lock_page):
    first, second = [Text("a" * 45)], [Text("b" * 45)]
    async with open_rig() as rig:
        chip = rig.add(make(name, data=bytes.fromhex("0300FE")))
        async with rig.reader.card() as card:
            await card.write_ndef(first)
            chip.memory[lock_page * 4] = 1
            with pytest.raises(rr.LockedError, match="page 16"):
                await card.write_ndef(second)
            assert await card.read_ndef() == first


async def test_the_first_pages_need_no_measuring():
    async with open_rig() as rig:
        rig.add(sim.UltralightCard(UID, "ntag216", data=bytes(range(48))))
        async with rig.reader.card() as card:
            rig.sent()
            assert await card.read(16, 40) == bytes(range(40))
            assert rig.sent() == [READ] * 3
            await card.read_block(15)
            assert rig.sent() == [READ] * 3  # Two show that it is no Nano, and no more is asked.


async def test_special_pages_on_request():
    async with open_rig() as rig:
        chip = rig.add(sim.UltralightCard(UID, "ntag213"))
        async with rig.reader.card() as card:
            await card.write(12, b"\0\0\0\x0f" + b"user", allow_special=True)
            await card.write_block(43, b"pass", allow_special=True)
            with pytest.raises(ValueError, match="write all of it"):
                await card.write(43 * 4, b"p", allow_special=True)
        assert chip.memory[12:20] == b"\xe1\x10\x12\x0fuser"
        assert chip.memory[172:176] == b"pass"


async def test_a_locked_page_part_way():
    async with open_rig() as rig:
        rig.add(sim.UltralightCard(UID))
        async with rig.reader.card() as card:
            await card.write_block(2, bytes([0, 0, 1 << 6, 0]), allow_special=True)
            with pytest.raises(IncompleteWriteError) as caught:
                await card.write(16, b"x" * 16)
            assert caught.value.written == 8


async def test_a_lost_reply_is_settled_only_in_the_user_area():
    async with open_rig() as rig:
        chip = rig.add(sim.UltralightCard(UID, "ntag216"))
        async with rig.reader.card() as card:
            rig.line.inject(Fault.LOST_REPLY, cmd=WRITE, times=2)
            await card.write_block(40, b"user")
            assert rig.sent().count(WRITE) == 2
            rig.line.inject(Fault.LOST_REPLY, cmd=WRITE)
            with pytest.raises(rr.OutcomeUnknownError):
                await card.write_block(3, b"\0\0\0\1", allow_special=True)
        assert (rig.sent().count(WRITE), chip.memory[160:164]) == (1, b"user")


async def test_pages_behind_a_password_are_not_mistaken_for_the_first_pages():
    async with open_rig() as rig:
        chip = rig.add(sim.UltralightCard(UID, "ntag213", data=b"openopenshut"))
        chip.memory[41 * 4 + 3], chip.memory[42 * 4] = 6, 0x80
        async with rig.reader.card() as card:
            assert await card.read(16, 8) == b"openopen"
            with pytest.raises(rr.StatusError, match="could not be read"):
                await card.read(16, 12)
            assert await card.size() == 64

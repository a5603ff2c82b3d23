"""An error tells whether the call changed the tag."""

from copy import deepcopy
from itertools import count

import pytest

import rr_async as rr
from rr_async.commands import Command, iso15693
from rr_async.contents.library import Item
from rr_async.contents.ndef import Text
from rr_async.sim import ClassicCard, Fault, SriTag
from rr_async.tags.changes import STORING_COMMANDS
from rr_async.tags.contents import write_contents
from tests.tags.rig import open_rig
from tests.tags.test_ndef import classic, ntag, opened, shared_classic, type5, using

pytestmark = pytest.mark.virtual_time

SPECIAL = {"allow_special": True}
MESSAGE = (Text("x"),)
TRAILER = bytes.fromhex("111111111111 FF078069 222222222222")
STORED = ("memory", "afi", "dsfid", "afi_locked", "dsfid_locked", "locked_blocks", "system")


def purse():
    card = ClassicCard("DEADBEEF")
    card.set_value(4, 10)
    return card


def one_free_sector():
    return shared_classic("0000" + "3412" * 14)


def ticket():
    return SriTag("D0021C1122334455")


CALLS = {
    "write": (type5, lambda tag: tag.write(2, b"12345")),
    "write_block": (type5, lambda tag: tag.write_block(2, b"1234")),
    "write_afi": (type5, lambda tag: tag.write_afi(7)),
    "write_dsfid": (type5, lambda tag: tag.write_dsfid(7)),
    "lock_block": (type5, lambda tag: tag.lock_block(2)),
    "lock_afi": (type5, lambda tag: tag.lock_afi()),
    "lock_dsfid": (type5, lambda tag: tag.lock_dsfid()),
    "set_secured": (type5, lambda tag: tag.set_secured(True)),
    "write_item": (type5, lambda tag: tag.write_item(Item("8", format="ISO 28560-2"))),
    "an item as contents": (type5, lambda tag: write_contents(tag, {"id": "8"})),
    "a message as contents": (type5, lambda tag: write_contents(tag, MESSAGE)),
    "format type 2": (lambda: ntag("", "ultralight"), lambda card: card.format_ndef(**SPECIAL)),
    "page": (ntag, lambda card: card.write_block(5, b"1234")),
    "lock page": (ntag, lambda card: card.write_block(2, b"\0\0\x80\0", **SPECIAL)),
    "format a classic": (one_free_sector, lambda card: card.format_ndef(**SPECIAL)),
    "write_ndef": (classic, lambda card: card.write_ndef(MESSAGE)),
    "trailer": (purse, lambda card: card.write_block(7, TRAILER, **SPECIAL)),
    "init_value": (purse, lambda card: card.init_value(5, 1)),
    "decrement": (purse, lambda card: card.decrement(4, 1)),
    "copy_value": (purse, lambda card: card.copy_value(4, 5)),
    "sri": (ticket, lambda tag: tag.write(28, b"12345")),
    "system block": (ticket, lambda tag: tag.write_block(255, b"\xff\xff\xff\xfe", **SPECIAL)),
}


def stored(sim):
    return deepcopy([getattr(sim, name, None) for name in STORED])


async def outcomes(make, call, disturb):
    """Yield whether the tag changed, and the error, with a disturbance at each command in turn."""
    async with open_rig() as rig:
        for nth in count(1):
            sim, error = rig.add(make()), None
            before = stored(sim)
            async with rig.reader.sri() if isinstance(sim, SriTag) else opened(rig, sim) as tag:
                disturb(rig, sim, nth)
                try:
                    await call(tag)
                except rr.RRError as caught:
                    error = caught
                vars(rig.reader).pop("execute", None)
            if sim in rig.sim.tags:
                assert (error, stored(sim) != before) == (None, True)
                return
            yield stored(sim) != before, error


def pull_before(rig, sim, nth):
    rig.before(Command, lambda: rig.sim.remove(sim), nth)


def pull_before_the_answer(rig, sim, nth):
    silence = (0x0E,) if len(bytes(sim.uid)) == 8 else (0x10, 0x24)
    rig.unacknowledged(STORING_COMMANDS, *silence, then=lambda: rig.sim.remove(sim), nth=nth)


@pytest.mark.parametrize(("make", "call"), CALLS.values(), ids=CALLS)
async def test_no_plain_error_follows_a_confirmed_change(make, call):
    seen = [outcome async for outcome in outcomes(make, call, pull_before)]
    assert seen[0][0] is False
    assert isinstance(seen[0][1], rr.NoTagError)
    for has_changed, error in seen:
        assert "reader 3" in str(error)
        assert (
            isinstance(error, rr.OutcomeUnknownError | rr.IncompleteWriteError) or not has_changed
        )


@pytest.mark.parametrize(("make", "call"), CALLS.values(), ids=CALLS)
async def test_a_tag_that_leaves_as_it_stores_may_have_changed(make, call):
    seen = [error async for _, error in outcomes(make, call, pull_before_the_answer)]
    assert {error.may_have_changed for error in seen} == {True}


async def test_a_book_that_is_pulled_away_is_told_from_one_that_was_not_there():
    async with using(book := type5(afi=0x07)) as (rig, tag):
        rig.before(iso15693.GetSystemInfo, lambda: rig.sim.remove(book))
        with pytest.raises(rr.OutcomeUnknownError, match=r"AFI C2 .* was confirmed") as caught:
            await tag.set_secured(False)
        assert (book.afi, type(caught.value.__cause__)) == (0xC2, rr.NoTagError)
        with pytest.raises(rr.NoTagError) as caught:
            await tag.set_secured(True)
        assert not caught.value.may_have_changed
        pull_before_the_answer(rig, rig.add(book), 1)
        with pytest.raises(rr.OutcomeUnknownError, match="may have been stored"):
            await tag.set_secured(True)
        assert book.afi == 0x07


async def test_a_reader_that_fails_after_a_change_gives_no_timeout():
    async with using(type5()) as (rig, tag):
        rig.before(iso15693.GetSystemInfo, rig.sim.power_off)
        with pytest.raises(rr.OutcomeUnknownError, match="was confirmed"):
            await tag.write_dsfid(1)


@pytest.mark.parametrize("name", ["write_block", "write_afi", "lock_block", "set_secured"])
async def test_a_read_decides_a_write_that_got_no_answer(name):
    call = CALLS[name][1]
    async with using(sim := type5(), option_flag=False) as (rig, tag):
        before = stored(sim)
        for cmd in (0x21, 0x22, 0x27):
            rig.line.inject(Fault.MISSED_TAG, cmd=cmd, times=3)
        with pytest.raises(rr.NoTagError) as caught:
            await call(tag)
        assert (stored(sim), caught.value.may_have_changed) == (before, False)
        rig.line.clear_faults()
        rig.unacknowledged(STORING_COMMANDS, 0x0E)
        await call(tag)
        assert stored(sim) != before


@pytest.mark.parametrize(
    "name",
    ["write", "write_afi", "lock_block", "set_secured", "write_item", "a message as contents"],
)
async def test_an_iso15693_tag_may_miss_any_one_command_of_a_change(name):
    async with open_rig() as rig:
        results = []
        for nth in count():
            sim = rig.add(type5())
            rig.before(Command, lambda: rig.line.inject(Fault.MISSED_TAG), nth)
            await CALLS[name][1](rig.reader.tag(sim.uid))
            results.append(stored(sim))
            rig.sim.remove(sim)
            del rig.reader.execute
            if rig.line.injected[Fault.MISSED_TAG] < nth:
                break
    assert len(results) > 3
    assert results == [results[0]] * len(results)


@pytest.mark.parametrize("leaves_at", [1, 2])
async def test_a_tag_that_has_left_gets_no_further_write(leaves_at):
    async with using(sim := type5(), option_flag=False) as (rig, tag):
        rig.line.inject(Fault.MISSED_TAG, cmd=0x21)
        rig.before(iso15693.WriteBlock, lambda: rig.sim.remove(sim), leaves_at)
        with pytest.raises(rr.NoTagError) as caught:
            await tag.write_block(2, b"1234")
        assert (rig.sent().count(0x21), caught.value.may_have_changed) == (leaves_at, True)


async def test_a_refusal_changes_nothing_and_says_so():
    card = purse()
    card.set_trailer(1, access=bytes.fromhex("78778869"))
    async with using(card) as (rig, selected):
        with pytest.raises(rr.StatusError, match="could not be written") as caught:
            await selected.write_block(5, b"x" * 16)
        assert 0x47 in rig.sent()
    assert not caught.value.may_have_changed


async def test_a_lock_that_was_confirmed_but_not_set():
    async with using(sim := type5()) as (rig, tag):
        rig.before(iso15693.ReadBlock, lambda: sim.locked_blocks.discard(2))
        with pytest.raises(rr.IncompleteWriteError, match="reads as unlocked"):
            await tag.lock_block(2)


async def test_a_chip_whose_memory_is_out_of_reach_can_be_secured():
    async with using(sim := type5()) as (rig, tag):
        rig.line.inject(Fault.MISSED_TAG, cmd=0x20, times=1000)
        await tag.set_secured(True)
    assert sim.afi == 0x07

"""What commands tell the line: models, modes, repeats and secrets."""

import pytest

from rr_async.commands import iso14443a as a
from rr_async.commands import iso14443b as b
from rr_async.commands import iso15693 as v
from rr_async.commands import reader as r
from rr_async.commands import sri
from rr_async.commands.base import Effect, Mode
from rr_async.wire.frames import Reply
from rr_async.wire.model import Model
from tests.commands.literal import (
    ISO14443A,
    ISO14443B,
    ISO15693,
    KEY,
    LISTED,
    NXP,
    RAW,
    READER,
    SRI,
    TRAILER,
    H,
)

COMMANDS = [case.command for case in LISTED]


def count(cases, model):
    """Count as the manuals do: by Cmd, but by State for the RR3036's own commands."""
    requests = [case.command.request(model) for case in cases if model in case.command.models]
    return len({(cmd, state if cmd == 0 else None) for cmd, state, _ in requests})


@pytest.mark.parametrize(
    ("model", "by_family", "total"),
    [
        (Model.RR9001, [8, 13, 0, 0, 0], 21),
        (Model.LITE, [3, 1, 0, 0, 0], 4),
        (Model.RR3036, [10, 13, 23, 7, 9], 62),
    ],
)
def test_commands_by_model(model, by_family, total):
    counts = [count(cases, model) for cases in (READER, ISO15693, ISO14443A, ISO14443B, SRI)]
    assert (counts, sum(counts)) == (by_family, total)


def test_a_lite_scans_only_without_an_afi():
    assert Model.LITE in v.Scan().models
    assert Model.LITE not in v.Scan(0).models


@pytest.mark.parametrize(
    ("cases", "mode"),
    [
        (READER, None),
        (ISO15693, Mode.ISO15693),
        (ISO14443A, Mode.ISO14443A),
        (ISO14443B, Mode.ISO14443B),
        (SRI, Mode.ISO14443B),
    ],
)
def test_modes(cases, mode):
    assert {case.command.needs_mode for case in cases} == {mode}


def kinds_with(effect):
    return {type(command) for command in COMMANDS if command.effect is effect}


def test_what_may_be_repeated():
    assert kinds_with(Effect.READS) == {
        *(r.GetInfo, r.GetInput),
        *(v.Scan, v.ReadBlock, v.ReadBlocks, v.GetSystemInfo),
        *(a.Read, a.ReadValue, a.ReadEeprom),
        *(sri.ReadBlock, sri.GetUid),
    }
    assert kinds_with(Effect.SETS) == {
        *(r.CloseRf, r.OpenRf, r.WriteScanTime, r.SetOutputs, r.SetRelay, r.SetMode),
        *(v.StayQuiet, v.Select, v.ResetToReady, v.WriteBlock, v.WriteAfi, v.WriteDsfid),
        *(v.LockBlock, v.LockAfi, v.LockDsfid),
        *(a.Write, a.UltralightWrite, a.InitValue, a.LoadKey, a.WriteEeprom),
    }


@pytest.mark.parametrize(
    "command",
    [
        v.Scan(renew=False),
        RAW.command,
        *(a.Write(block, H(TRAILER)) for block in (2, 7, 63, 143, 255)),
        *(a.UltralightWrite(page, bytes(4)) for page in (2, 3, 16, 40, 41, 44, 130, 226, 230)),
    ],
    ids=repr,
)
def test_exceptions_that_are_never_repeated(command):
    assert command.effect is Effect.ACTS


def test_only_a_lock_takes_already_locked_for_success():
    already_locked, locked = Reply(3, 0x0F, b"\x11"), Reply(3, 0x0F, b"\x12")
    done = {type(command) for command in COMMANDS if command.was_done(already_locked)}
    assert done == {v.LockBlock, v.LockAfi, v.LockDsfid}
    assert not v.LockAfi(NXP).was_done(locked)


def test_what_silences_tags():
    silencers = {type(command) for command in COMMANDS if command.silences_tags}
    assert silencers == {v.Inventory, v.Scan, v.StayQuiet}


@pytest.mark.parametrize(
    "command",
    [
        a.AuthenticateKey(a.KeyType.A, 1, b"SECRET"),
        a.LoadKey(a.KeyType.A, 1, b"SECRET"),
        a.Write(7, b"SECRET" + H("FF078069") + H(KEY)),
        a.Write(133, b"SECR" + bytes(12)),
        a.CheckWrite("DEADBEEF", a.KeyType.A, 7, b"SECRET" + bytes(10)),
        a.Read(7),
        a.Read(226),
        *(a.UltralightWrite(page, b"SECR") for page in (18, 39, 43, 44, 47, 133, 229)),
        b.Transparent(b"SECRET", 2),
        type(RAW.command)(1, 2, b"SECRET"),
    ],
    ids=repr,
)
def test_secrets_are_marked_and_stay_out_of_reprs(command):
    assert command.secret
    assert "SECR" not in repr(command)


def test_plain_data_is_no_secret():
    assert not any(c.secret for c in (a.Read(4), a.Write(4, bytes(16)), v.ReadBlock(NXP, 7)))


@pytest.mark.parametrize("timeout", [0, 1e-5, 0.001, 0.1, 5, 39.4, 255 * 2**21 / 13.56e6])
def test_the_exchange_timer_covers_the_timeout_closely(timeout):
    command = b.Transparent(b"\2", 2, timeout)
    m, n = command.request(Model.RR3036).data[:2]
    assert n <= 21
    assert command.work_time == pytest.approx(m * 2**n / 13.56e6)
    assert timeout - 1e-7 <= command.work_time <= timeout * 1.01 + 1e-7


def test_a_pattern_makes_the_reader_deaf_for_its_length():
    assert r.Beep(0.1, 0.2, 3).deaf_time == pytest.approx(0.9)

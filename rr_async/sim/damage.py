"""What each fault does to a frame."""

from random import Random

from rr_async.sim.faults import Fault, Injection
from rr_async.sim.firmware.replies import reply_frame
from rr_async.sim.wire import Burst

POWER_ON_BYTES = bytes.fromhex("55 AA 0D 0A")

_HEARTBEAT = 0x20
# With fewer bytes left than this, a lost tag frame looks like a stray byte or like nothing.
MIN_NOTICEABLE_BYTES = 2


def damage_frame(burst: Burst, injection: Injection, random: Random) -> None:
    """Apply `injection` to the one frame in `burst`. Delays are not handled here."""
    frame = burst.data
    match injection.fault:
        case Fault.STRAY_BEFORE:
            burst.before = (injection.data or _stray_bytes(random), True)
        case Fault.STRAY_AFTER:
            burst.after = (injection.data or _stray_bytes(random), True)
        case Fault.FOREIGN_FRAME:
            # The right shape with the wrong content, so that only its address gives it away.
            address = (frame[1] + random.randrange(1, 255)) % 255
            data = injection.data or random.randbytes(len(frame) - 5)
            burst.before = (reply_frame(address, frame[2], data), False)
        case Fault.UNASKED_FRAME:
            burst.before = (reply_frame(frame[1], _HEARTBEAT, injection.data or b""), False)
        case Fault.DAMAGED_REPLY:
            burst.data, burst.damaged = _flip_bits(frame, injection.offset, random), True
        case Fault.CUT_REPLY:
            keep = injection.keep
            if keep is None:
                least = 1 if burst.ends_reply or injection.may_vanish else MIN_NOTICEABLE_BYTES
                keep = random.randrange(least, len(frame))
            burst.data, burst.damaged = frame[: min(keep, len(frame) - 1)], True
        case Fault.LOST_REPLY:
            burst.data = b""


def _stray_bytes(random: Random) -> bytes:
    plausible_length = bytes((random.randint(4, 148),))
    return random.choice((b"\x00", b"\xff", plausible_length, POWER_ON_BYTES))


def _flip_bits(frame: bytes, offset: int | None, random: Random) -> bytes:
    damaged = bytearray(frame)
    if offset is None:
        for bit in random.sample(range(len(frame) * 8), random.randint(1, 4)):
            damaged[bit // 8] ^= 1 << bit % 8
    else:
        damaged[max(-len(frame), min(offset, len(frame) - 1))] ^= 1 << random.randrange(8)
    return bytes(damaged)

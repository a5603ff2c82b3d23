"""Fuzz each decoder of tag contents, and see how its cost grows with its input.

`python -m benchmarks.fuzz_contents TARGET` fuzzes one, and takes libFuzzer's flags.
"""

import gc
import random
import subprocess
import sys
import time
import tracemalloc
from binascii import crc_hqx
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import FunctionType

from attrs import evolve

from benchmarks.report import at_most
from rr_async.contents import Contents, library, mad, ndef, summary, tlv
from rr_async.contents.image import Image
from rr_async.contents.library.detection import plan_item
from rr_async.errors import BadContentError, NoContentError

RUNS = 50_000
RANDOM_IMAGES = 1_000_000
SMALL, LARGE = 4_000, 64_000


def check_json(contents: Contents) -> None:
    stored = summary.to_json(contents)
    summary.describe(stored).encode()
    assert stored["error"] or summary.from_json(stored) == contents


def message(data: bytes) -> None:
    records = ndef.decode(data)
    assert ndef.decode(ndef.encode(records)) == records
    check_json(Contents(ndef=tuple(records)))


def area(find: Callable[[Image], tlv.Area], data: bytes) -> None:
    """Whatever is there, a message that fills the room reads back."""
    image = Image(data, len(data))
    with suppress(BadContentError, NoContentError):
        tlv.read_message(image, find(image))
    offsets = tlv.message_offsets(image, find(image))
    if len(offsets) >= 2:
        new = b"m" * tlv.capacity(len(offsets))
        change = tlv.place_message(new, offsets)
        after = Image(bytes(change.new.get(at, byte) for at, byte in enumerate(data)), len(data))
        assert tlv.read_message(after, find(after)) == new


def directory(data: bytes) -> None:
    part = mad.PARTS[len(data) % 2]
    data = data[: 16 * len(part.blocks)].ljust(16 * len(part.blocks), b"\0")
    assert part.encode(part.decode(data), data[1]) == data


def item(data: bytes) -> None:
    """Whatever is read can have a field changed, or says why not, and keeps the others."""
    old = library.decode(data, dsfid=6)
    check_json(Contents(item=old))
    new = evolve(old, shelf="B4", problem=None)
    image = Image(data + bytes(32), len(data) + 32, set(range(data[-1] & 0xFC, data[-1] | 3)))
    try:
        change, dsfid, _ = plan_item(new, image, 6, overwrite=False)
    except ValueError:
        return
    after = bytes(change.new.get(at, byte) for at, byte in enumerate(image.data))
    stored = library.decode(after, dsfid=dsfid)
    # A data set that cannot be read as a shelf gives way to one that can.
    assert evolve(stored, unknown=()) == evolve(new, unknown=())
    assert {raw for raw in old.unknown if raw.number != 6} <= set(stored.unknown)


def with_crc(data: bytes) -> bytes:
    """Chance alone would seldom get past the CRC."""
    data = data.ljust(34, b"\0")
    return data[:19] + crc_hqx(data[:19] + data[21:34], 0xFFFF).to_bytes(2, "little") + data[21:]


TARGETS: dict[str, Callable[[bytes], None]] = {
    "ndef": message,
    "type5": partial(area, tlv.type5_area),
    "type2": lambda data: area(tlv.type2_area, bytes(12) + data),
    "mad": directory,
    "item": item,
    "item_with_crc": lambda data: item(with_crc(data)),
}


def fuzz() -> None:
    import atheris

    target = TARGETS[sys.argv.pop(1)]
    for function in gc.get_objects():
        if (
            isinstance(function, FunctionType)
            and "rr_async/contents" in function.__code__.co_filename
        ):
            atheris.instrument_func(function)

    def check(data: bytes) -> None:
        with suppress(BadContentError, NoContentError):
            target(data)

    atheris.Setup(sys.argv, check)
    atheris.Fuzz()


def tlvs(unit: bytes, size: int, has_control_tlvs: bool = False) -> Callable[[], object]:
    image = Image(unit * (size // len(unit)), size)
    return lambda: tlv.read_message(image, tlv.Area(0, size, has_control_tlvs=has_control_tlvs))


def costly_inputs(size: int) -> dict[str, Callable[[], object]]:
    """The inputs that make each decoder work hardest."""
    records = ndef.encode([ndef.Uri("")] * (size // 5))
    chunks = b"\xb5\0\0" + b"\x36\0\1x" * (size // 4) + b"\x56\0\0"
    extensions = with_crc(b"\x11\1\1" + b"1") + b"\x04\xc8\0\xcc" * (size // 4)
    fillers = b"\x11\1\1" + b"\x80" * size
    long = size // 4
    isil = b"\x11\1\1\x03" + bytes([0x80 | long >> 7, long & 0x7F]) + b"\x08" * long
    return {
        "records": partial(ndef.decode, records),
        "chunks": partial(ndef.decode, chunks),
        "padding": tlvs(b"\0", size),
        "control TLVs": tlvs(b"\2\3\0\5\0", size, has_control_tlvs=True),
        "extensions": partial(library.decode, extensions),
        "fillers": partial(library.decode, fillers, dsfid=6),
        "a long ISIL": partial(library.decode, isil, dsfid=6),
    }


def cost(work: Callable[[], object]) -> tuple[float, int]:
    def once() -> float:
        start = time.process_time()
        with suppress(NoContentError):
            work()
        return time.process_time() - start

    seconds = min(once() for _ in range(5))
    tracemalloc.start()
    once()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak


def taken_for_items() -> int:
    rng, count = random.Random(1), 0
    for _ in range(RANDOM_IMAGES):
        with suppress(NoContentError, BadContentError):
            count += bool(library.decode(rng.randbytes(rng.choice((32, 112)))))
    return count


def run() -> list[str]:
    lines = []
    for name in TARGETS:
        # libFuzzer ends the process that it runs in.
        flags = [f"-runs={RUNS}", "-seed=1", "-max_len=120", "-len_control=0", "-timeout=5"]
        command = [sys.executable, "-m", "benchmarks.fuzz_contents", name, *flags]
        result = subprocess.run(command, capture_output=True, text=True, check=False)
        if result.returncode:
            lines += [f"{name} FAILED:", *(result.stdout + result.stderr).splitlines()[-25:]]
        else:
            lines.append(f"{name} clean: {result.stderr.splitlines()[-1]}")
    lines.append(f"{taken_for_items()} of {RANDOM_IMAGES:,} random images were taken for an item")
    lines.append(f"cost for each byte, at {LARGE:,} bytes against {SMALL:,}:")
    small, large = costly_inputs(SMALL), costly_inputs(LARGE)
    for name in small:
        ratios = [
            b / a * SMALL / LARGE for a, b in zip(cost(small[name]), cost(large[name]), strict=True)
        ]
        lines.append(f"  {name}: time {at_most(ratios[0], 2)}, memory {at_most(ratios[1], 2)}")
    return lines


if __name__ == "__main__":
    fuzz()

"""Random changes to random items, cut after each block."""

import random
from contextlib import suppress

import pytest
from attrs import evolve

from rr_async import BadContentError, NoContentError
from rr_async.contents.image import Image
from rr_async.contents.library import Item, RawField, decode, encode
from rr_async.contents.library.detection import plan_item
from tests.contents.images import reversed_blocks

SIZE = 192


def some_fields(rng):
    def text():
        letters = rng.choice(["0123456789", "ABCXYZ", "AB 12", "abcä 1"])
        return "".join(rng.choices(letters, k=rng.randint(1, 18)))

    return {
        "id": text(),
        "owner": rng.choice([None, "DE-1", "OCLC-abc", "XX-Longest-One"]),
        "usage": rng.randrange(16),
        "title": rng.choice([None, text()]),
        "shelf": rng.choice([None, text()]),
    }


class Chip:
    def __init__(self, dsfid, block_size, locked):
        self.dsfid, self.block_size, self.locked = dsfid, block_size, locked

    def read(self, data):
        item = decode(data, dsfid=self.dsfid)
        return evolve(item, unknown=sorted(item.unknown, key=repr))

    def states(self, item, data):
        """Return the memory after each block of a write, or `None` if it needs a locked one."""
        size = self.block_size
        locked = {at for at in range(SIZE) if at // size in self.locked}
        change = plan_item(item, Image(data, SIZE, locked), self.dsfid, overwrite=False).change
        states = [data]
        for step in change.steps(data, size):
            for block, new in step.items():
                if block in self.locked:
                    return None
                states.append(states[-1][: block * size] + new + states[-1][(block + 1) * size :])
        return states


@pytest.mark.parametrize(
    ("form", "dsfid", "compaction", "order"),
    [
        ("ISO 28560-3", 0x3E, None, bytes),
        ("ISO 28560-3", 0x3E, None, reversed_blocks),
        ("ISO 28560-2", 0x06, 6, bytes),
    ],
)
def test_a_cut_gives_no_wrong_item_and_the_same_write_fixes_it(form, dsfid, compaction, order):
    rng, cuts = random.Random(1), 0
    for _ in range(100):
        unknown = [RawField(110 + n, rng.randbytes(4), compaction) for n in range(rng.randrange(3))]
        old, others = Item(**some_fields(rng), format=form, unknown=unknown), some_fields(rng)
        new = evolve(old, **{name: others[name] for name in rng.sample(sorted(others), 2)})
        size = rng.choice([4, 8])
        chip = Chip(dsfid, size, rng.sample(range(64 // size), rng.randrange(3)))
        states = None
        with suppress(ValueError):  # The id has no room before a locked field.
            states = chip.states(new, order(encode(old, SIZE)))
        for data in states or ():
            with suppress(NoContentError, BadContentError):
                item = chip.read(data)
                assert item.id in (old.id, new.id) if item.problem else item in (old, new)
            assert chip.read(chip.states(new, data)[-1]) == new
            cuts += 1
    assert cuts > 300

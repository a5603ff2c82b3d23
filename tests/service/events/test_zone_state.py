import random

import pytest

from rr_async.service.events import zone_state
from rr_async.service.events.records import new_record
from rr_async.service.events.zone_state import ZoneRecords


def event(number, taken=(), added=(), **fields):
    return new_record("zone_counted", id=f"0-{number}", taken=[*taken], added=[*added], **fields)


@pytest.mark.parametrize("seed", range(5))
def test_the_events_that_are_kept_give_the_whole_state_and_stay_few(seed, monkeypatch):
    monkeypatch.setattr(zone_state, "MAX_TAKINGS", 5)
    draw, state, stock, taken_by, kept = random.Random(seed), ZoneRecords(), set(), {}, {}
    for number in range(400):
        # New tags keep coming, and most of the old ones are used up.
        uids = {f"{draw.randrange(number // 4, number // 4 + 8)}" for _ in range(draw.randrange(3))}
        uids |= {uid for uid in stock if int(uid) < number // 4}
        record = event(number, uids & stock, uids - stock)
        taken_by |= dict.fromkeys(uids & stock, record)
        stock ^= uids
        kept[record["id"]] = record
        for superseded in state.apply(record):
            del kept[superseded["id"]]
        again = ZoneRecords()
        for each in kept.values():
            again.apply(each)
        assert state.stock.keys() == again.stock.keys() == stock
        for out in (state.out, again.out):
            assert out.items() <= {uid: taken_by[uid] for uid in taken_by.keys() - stock}.items()
            assert out.keys() >= set(record["taken"])
        assert list(state.records()) == list(kept.values())
        assert len(kept) <= 20


def test_an_initial_event_replaces_all_that_was_known():
    state, first, second = ZoneRecords(), event(1, added="ab"), event(2, taken="a")
    assert state.apply(first) + state.apply(second) == []
    superseded = state.apply(event(3, added="c", initial=True))
    assert sorted(each["id"] for each in superseded) == ["0-1", "0-2"]
    assert (list(state.stock), state.out) == (["c"], {})

"""A whole gateway, stopped and started while its site changes."""

import asyncio
from contextlib import aclosing, asynccontextmanager

import pytest

import rr_async as rr
from rr_async.service import Gateway, Site
from rr_async.service.events.query import Query
from rr_async.sim import ClassicCard, Iso15693Tag, Phone, SimLine, Timing
from tests.contents.images import basic
from tests.service.journal.support import item, present_tags, running, sql, story, uid
from tests.service.support import TIMEOUT
from tests.support import sent, until

GET_INPUT = 0x06
READERS = "{ address = 1, name = 'door' }, { address = 2, name = 'desk' }"


class RestartRig:
    """Tags 1 and 2 lie at the door, and none at the desk."""

    def __init__(self, folder):
        self.line = SimLine(timing=Timing.INSTANT)
        self.door, self.desk = (self.line.add_reader(address, "rr9001") for address in (1, 2))
        self.tags = [Iso15693Tag(uid(number), afi=number) for number in range(10)]
        self.door.add(self.tags[1])
        self.door.add(self.tags[2])
        self.file, self.events = folder / "site.toml", []

    def site(self, readers=READERS, bus="dock", monitor="", probe_timeout=0.5):
        self.file.write_text(
            f"[[bus]]\nname = '{bus}'\nurl = '{self.line.url}'\nreaders = [{readers}]\n"
            f"probe_timeout = {probe_timeout}\n"
            f"[monitor]\ninterval = 0.01\nleave_after = 0.05\n{monitor}\n"
            "[journal]\npath = 'journal.db'"
        )
        return Site.from_file(self.file)

    @asynccontextmanager
    async def gateway(self, **settings):
        async with (gateway := Gateway(self.site(**settings))).lifespan():
            feed = gateway._context.feed
            states = feed.readers.values()
            await until(
                lambda: all(s.looked_in_this_run or (s.health and not s.online) for s in states)
            )
            yield gateway
        assert feed.newest.position == feed.journal.position

    async def run_and_get_events(self, **settings):
        """Run a gateway until it has looked, and return its new events."""
        async with self.gateway(**settings) as gateway:
            # The input is read apart from the look.
            reads = len(sent(self.line, GET_INPUT))
            if "input" in settings.get("readers", ""):
                await until(lambda: len(sent(self.line, GET_INPUT)) > reads + 1)
            self.feed = gateway._context.feed
            await self.feed.journal.flush()
            self.snapshot = gateway.site.monitor.snapshot()
            known = len(self.events)
            self.events = (await self.feed.history(Query.parse(limit=1000))).events
            self.state = [event async for event in state_of(gateway)]
        assert present_tags(self.events) == present_tags(self.state)
        return self.events[known:]


async def state_of(gateway):
    events = gateway.events()
    await events.aclose()
    async for event in events:
        yield event


def of_tags(events):
    return sorted(story(event for event in events if event["uid"]).split())


@pytest.fixture
async def place(tmp_path):
    place = RestartRig(tmp_path)
    assert of_tags(await place.run_and_get_events()) == ["=1", "=2"]
    return place


async def test_what_stayed_gives_no_event(place):
    assert await place.run_and_get_events() == []
    assert {str(tag) for tags in place.snapshot.values() for tag in tags} == {uid(1), uid(2)}


async def test_what_came_or_went_meanwhile_gives_one_ordinary_event_with_a_reason(place):
    place.door.remove(place.tags[2])
    place.desk.add(place.tags[3])
    news = await place.run_and_get_events()
    assert (len(news), of_tags(news)) == (2, ["+3", "-2"])
    assert all("notic" in event["reason"] for event in news)
    assert await place.run_and_get_events() == []


async def test_an_offline_readers_tags_stay_until_it_returns(place):
    place.door.power_off()
    place.door.remove(place.tags[2])
    async with place.gateway(probe_timeout=0.05) as gateway:
        door = gateway._context.feed.readers["door"]
        # On a busy machine, so short a timeout may make the other reader seem offline.
        events = (e async for e in gateway.events(place.events[-1]["id"]) if e["reader"] == "door")
        async with asyncio.timeout(TIMEOUT), aclosing(events):
            assert (await anext(events))["type"] == "reader_offline"
            assert (len(door.tags), door.stale, door.looked) == (2, True, True)
            place.door.power_on()
            news = [await anext(events) for _ in range(2)]
    assert story(news) == "online -2"
    assert "notic" in news[1]["reason"]


async def test_a_reader_that_is_taken_out_gets_its_departures_once(place):
    news = await place.run_and_get_events(readers="{ address = 2, name = 'desk' }")
    assert (of_tags(news), news[-1]["type"]) == (["-1", "-2"], "reader_offline")
    assert {event["reason"] for event in news} == {"the reader was taken out of the site"}
    assert {event["reader"] for event in place.state} == {"desk"}
    assert await place.run_and_get_events(readers="{ address = 2, name = 'desk' }") == []
    assert of_tags(await place.run_and_get_events()) == ["=1", "=2"]


@pytest.mark.parametrize("bus", ["dock", "hall"])
async def test_a_renamed_reader_takes_its_tags_over(place, bus):
    place.door.add(place.tags[3])
    news = await place.run_and_get_events(readers=READERS.replace("door", "gate"), bus=bus)
    old, new = ([event for event in news if event["reader"] == name] for name in ("door", "gate"))
    assert (of_tags(old), of_tags(new)) == (["-1", "-2"], ["+1", "+2", "+3"])
    assert old[0]["reason"] == "the reader was renamed to 'gate'"
    assert new[0]["reason"] == "the reader was renamed from 'door'"
    assert {event["bus"] for event in place.state} == {bus}


async def test_a_reader_at_a_new_address_keeps_its_tags(place):
    place.line.remove_reader(place.door)
    other = place.line.add_reader(7, "rr9001")
    for tag in list(place.door.tags):
        place.door.remove(tag)
        other.add(tag)
    assert story(await place.run_and_get_events(readers=READERS.replace("1", "7"))) == "online"
    assert {event["address"] for event in place.state if event["reader"] == "door"} == {7}


async def test_tags_that_the_options_no_longer_cover_leave(place):
    assert story(await place.run_and_get_events(monitor="afi = 1")) == "-2"
    assert story(await place.run_and_get_events()) == "+2"


async def test_a_first_look_that_was_cut_short_goes_on_as_one(tmp_path):
    place = RestartRig(tmp_path)
    async with running(tmp_path / "journal.db", place.site()) as run:
        run.arrive(1, at="door", initial=True, dsfid=0)
    assert of_tags(await place.run_and_get_events()) == ["=1", "=2"]


async def test_the_monitor_gets_back_what_was_read_from_each_tag(tmp_path):
    place = RestartRig(tmp_path)
    async with running(tmp_path / "journal.db", place.site()) as run:
        run.arrive(1, at="door", dsfid=0, data=b"\x01", contents=item("A1"))
        run.arrive(2, at="door", dsfid=0, error=rr.RRError("it was too faint"), contents=item("B"))
    sql(tmp_path / "journal.db", """UPDATE events SET details = replace(details, '"B"', '[]')""")
    async with place.gateway() as gateway:
        events = gateway.site.monitor.events()
    one, two = [event async for event in events if isinstance(event, rr.TagArrived)]
    assert (one.data, one.contents, two.error.problem) == (b"\x01", item("A1"), "it was too faint")
    assert "not understood" in two.contents.error


@pytest.mark.parametrize("names", [("door", "desk"), ("desk", "door")])
async def test_after_a_restart_a_tag_at_two_readers_is_where_it_arrived_last(tmp_path, names):
    place = RestartRig(tmp_path)
    async with running(tmp_path / "journal.db", place.site()) as run:
        for name in names:
            run.arrive(1, at=name, dsfid=0)
    async with (gateway := Gateway(site := place.site())).lifespan():
        assert gateway.site.monitor.where(uid(1)) is site.reader(names[-1])


async def test_what_a_tag_holds_is_read_stored_and_replayed(place):
    place.desk.add(Iso15693Tag(uid(8), data=basic(b"4711", b"XXTown"), dsfid=0x3E))
    [arrival] = await place.run_and_get_events(monitor="contents = true")
    assert arrival["contents"]["item"]["id"] == "4711"
    assert await place.run_and_get_events(monitor="contents = true") == []
    assert arrival["contents"] in [event["contents"] for event in place.state]


async def test_an_inputs_level_is_stored_and_replayed(place):
    async def levels(**settings):
        news = await place.run_and_get_events(**settings)
        return [(event["high"], event["initial"], bool(event["reason"])) for event in news]

    def state():
        return [event["high"] for event in place.state if event["type"] == "input_changed"]

    following = {"readers": READERS.replace("'door'", "'door', input = true")}
    assert await levels(**following) == [(True, True, False)]
    assert (await levels(**following), state()) == ([], [True])
    place.door.input = False
    assert (await levels(**following), state()) == ([(False, False, True)], [False])
    assert (await levels(), state()) == ([], [])
    assert await levels(**following) == [(False, True, False)]


async def test_the_monitors_own_buffer_cannot_make_the_gateway_lose_events(place):
    async with place.gateway(monitor="buffer_size = 1") as gateway:
        gateway.site.monitor.remove(gateway.site.reader("door"))
    assert of_tags(await place.run_and_get_events()) == ["+1", "+2", "-1", "-2"]


async def test_a_reader_on_a_bus_of_the_programs_own_is_left_out(place, line):
    line.add_reader(1, "rr9001").add_tags(1)
    async with rr.Bus(line.url) as bus, place.gateway() as gateway:
        gateway.site.monitor.add(reader := bus.reader(1))
        await until(lambda: gateway.site.monitor.snapshot()[reader])
    assert await place.run_and_get_events() == []


async def test_events_in_process(place):
    with pytest.raises(RuntimeError, match="not running"):
        Gateway(place.site()).events()
    async with place.gateway() as gateway:
        with pytest.raises(TypeError, match="an event's id"):
            gateway.events(after=4)
        one, other = gateway.events(), gateway.events()
        for _ in range(4):
            (await anext(one)).clear()
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(anext(one), 0.01)
        place.desk.add(place.tags[3])
        arrival = await anext(one)
    assert [event async for event in one] == []
    rest = [event async for event in other]
    assert (of_tags(rest), rest[-1]) == (["+3", "=1", "=2"], arrival)


async def test_a_path_given_to_the_gateway_wins_and_keeps_the_files_limits(place, tmp_path):
    place.file.write_text(place.file.read_text() + "\nmax_mb = 7")
    gateway = Gateway(Site.from_file(place.file), journal=tmp_path / "other.db")
    async with gateway.lifespan():
        writer = gateway._context.feed.journal._writer
    assert (writer.path.name, writer._max_bytes) == ("other.db", 7_000_000)


async def test_a_phone_and_a_card_that_stayed_give_no_event(place):
    gate, phone = place.line.add_reader(3, "rr3036"), Phone()
    gate.add(phone)
    gate.add(ClassicCard("11223344"))
    readers = READERS + ", { address = 3, name = 'gate', cards = true }"
    _, *news = await place.run_and_get_events(readers=readers)
    arrivals = {event["uid"][:2]: event["uid"] for event in news}
    assert arrivals.keys() == {"08", "11"}
    assert await place.run_and_get_events(readers=readers) == []
    gate.remove(phone)
    [event] = await place.run_and_get_events(readers=readers)
    assert (event["type"], event["uid"]) == ("tag_left", arrivals["08"])


async def test_the_departures_of_a_reader_that_is_taken_out_name_their_items(tmp_path):
    place = RestartRig(tmp_path)
    async with running(tmp_path / "journal.db", place.site()) as run:
        run.arrive(1, at="door", contents=item("A1"))
    async with running(tmp_path / "journal.db", place.site("2")) as run:
        assert story(await run.history(item="A1")) == "+1 -1"

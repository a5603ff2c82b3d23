import logging
import re
from datetime import UTC, datetime

import pytest

import rr_async as rr
from rr_async.cli.output.events.overview import Overview
from rr_async.cli.output.logs import warnings_passed_to
from rr_async.service import EventEncoder, Site

NOW = datetime(2025, 1, 1, tzinfo=UTC)


def uid(number):
    return rr.Uid(f"E004{number:012X}")


def filled(site, tags):
    """Return an overview with every reader online, and a way to tell it of more events."""
    overview, encoder = Overview(site.readers), EventEncoder(site)

    def tell(event):
        return overview.add_event(encoder.encode(event)).plain

    for reader in site.readers.values():
        tell(rr.ReaderOnline(reader, NOW))
        for number in range(tags):
            tell(rr.TagArrived(reader, uid(reader.address * 1000 + number), NOW))
    return overview, tell


def plain(lines):
    return "\n".join(line.plain for line in lines)


@pytest.mark.parametrize(("readers", "tags"), [(1, 0), (3, 4), (32, 20), (2, 200), (255, 1)])
def test_it_fits_any_screen(readers, tags):
    overview, _ = filled(Site.from_url("sim://", range(readers)), tags)
    for width, height in (1, 1), (10, 3), (20, 4), (40, 12), (79, 24), (79, 35), (200, 60):
        lines = overview.screen(width, height)
        assert len(lines) <= height
        assert max(line.cell_len for line in lines) <= width
        if width >= 40:
            assert {len(text) for text in re.findall(r"E004\w*", plain(lines))} <= {16}


@pytest.mark.parametrize("height", [24, 35, 60])
def test_32_readers_all_show(height):
    overview, _ = filled(Site.from_url("sim://", range(32)), 20)
    screen = plain(overview.screen(79, height))
    assert "32 of 32 readers online, 640 tags" in screen
    assert len(re.findall(r"online +20\b", screen)) == 32


def test_tags_that_do_not_fit_are_counted():
    overview, _ = filled(Site.from_url("sim://", [1]), 200)
    table = plain(overview.summary(79))
    assert table.count("E004") + int(table.rpartition("+")[2]) == 200


def test_an_offline_reader_shows_on_a_crowded_screen():
    site = Site.from_url("sim://", range(255))
    overview, tell = filled(site, 1)
    tell(rr.ReaderOffline(site.reader("bus-254"), NOW, reason="it is unplugged"))
    screen = plain(overview.screen(40, 12))
    assert re.search(r"bus-254 +offline +1", screen)
    assert "more readers" in screen


def test_departures_and_lost_events():
    site = Site.from_url("sim://", [0])
    overview, tell = filled(site, 2)
    assert f"left     {uid(0)}" in tell(rr.TagLeft(site.reader("bus-0"), uid(0), NOW))
    assert re.findall(r"E004\w+", plain(overview.summary(79))) == [str(uid(1))]
    assert "7 events lost" in tell(rr.EventsLost(7, NOW))
    assert "0 tags" in plain(overview.summary(79))


def test_names_reasons_and_contents_stay_text():
    site = Site.from_url("sim://", [1], name="[red]門\u202e")
    (reader,) = site.readers.values()
    overview, tell = filled(site, 0)
    tell(rr.TagArrived(reader, uid(1), NOW, data=b"\x1b[2J[/b]"))
    tell(rr.TagArrived(reader, uid(2), NOW, error=rr.RRError("\x07bell")))
    tell(rr.ReaderOffline(reader, NOW, reason="\x1b[2J[blink]"))
    screen = plain(overview.screen(200, 24))
    assert screen.replace("\n", "").isprintable()
    for text in ("[red]門\\u202e-1", "|.[2J[/b]|", "\\x07bell", "\\x1b[2J[blink]"):
        assert text in screen


def test_inputs_get_a_column_once_one_is_known():
    site = Site.from_url("sim://", [1, 2])
    overview, tell = filled(site, 1)
    assert "Input" not in plain(overview.summary(79))
    assert tell(rr.InputChanged(site.reader("bus-1"), False, NOW)).endswith("input    low")
    heading, first, second = plain(overview.summary(79)).splitlines()[2:]
    assert first.index("low") == heading.index("Input")
    assert first.index("E004") == second.index("E004") == heading.index("UIDs")


def test_a_warning_stays_on_the_screen_and_is_whole_at_the_end():
    overview, _ = filled(Site.from_url("sim://", range(8)), 20)
    warning = "cause " * 100 + "remedy"
    with warnings_passed_to(overview.warn, "rr_async.monitor"):
        logging.getLogger("rr_async.monitor").warning(warning)
    screen = overview.screen(79, 24)
    assert (len(screen), screen[1].plain[:14]) == (24, "Warning: cause")
    assert "bus-7" in plain(screen)
    assert warning in plain(overview.summary(79))

"""Anyone can write a tag, and what they wrote must never be obeyed."""

import csv
import io
import json
from datetime import UTC, datetime

import pytest

import rr_async as rr
from rr_async.cli.output.csv_rows import csv_row
from rr_async.cli.output.events.overview import Overview
from rr_async.contents import Contents
from rr_async.contents.library import Item
from rr_async.contents.ndef import Text, Uri
from rr_async.service import EVENT_FIELDS, EventEncoder, Site

TEXTS = [
    "\x1b[2J\x1b]8;;https://example.com\x07here",
    "\x9b2J",
    "one\r\ntwo\u2028three\x00",
    "\u202egpj.exe",
    "[red]late[/blink] :smile:",
    "=1+1",
    'a";=1+1;"',
    "a,@SUM(A1)",
    "a\t=1+1",
]
HOLDERS = [
    lambda text: Contents(ndef=(Text(text),)),
    lambda text: Contents(ndef=(Uri(text),)),
    lambda text: Contents(item=Item(id=text)),
    lambda text: Contents(error=text),
]


@pytest.fixture
def site():
    return Site.from_url("sim://", [1])


@pytest.fixture(params=HOLDERS, ids=["text", "uri", "item", "error"])
def arrival(site, request):
    def arrival(text):
        uid, now = rr.Uid("E0040150D446C728"), datetime.now(UTC)
        event = rr.TagArrived(site.reader("bus-1"), uid, now, contents=request.param(text))
        return EventEncoder(site).encode(event)

    return arrival


@pytest.mark.parametrize("text", TEXTS)
def test_on_a_terminal(site, arrival, text):
    overview = Overview(site.readers)
    usual = overview.add_event(arrival("plain"))
    line = overview.add_event(arrival(text))
    assert line.plain.isprintable()
    assert line.plain.endswith(ascii(text)[1:-1])
    assert line.spans == usual.spans


@pytest.mark.parametrize("text", TEXTS)
def test_in_csv(arrival, text):
    record = arrival(text)
    row = csv_row(record[name] for name in EVENT_FIELDS)
    assert row.removesuffix("\n").isprintable()
    (cells,) = csv.reader(io.StringIO(row))
    assert json.loads(cells[EVENT_FIELDS.index("contents")]) == record["contents"]
    for separator in ",;\t":
        (cells,) = csv.reader(io.StringIO(row), delimiter=separator)
        assert not [cell for cell in cells if cell.lstrip('"').startswith(tuple("=+-@"))]

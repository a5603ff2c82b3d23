"""`rr-async history`."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import click

from rr_async.cli import options, values
from rr_async.cli.event_loop import run
from rr_async.cli.gateway import is_gateway_url, new_client
from rr_async.cli.output.csv_rows import csv_heading, csv_row, switch_stdout_to_utf8
from rr_async.cli.output.events.zone_count import describe_count
from rr_async.cli.output.printing import note, print_json_lines, print_table
from rr_async.cli.times import parse_time
from rr_async.diagnostics.uid_readings import other_readings
from rr_async.wire.text import quote_start

if TYPE_CHECKING:  # It needs an extra.
    from rr_async.client import Client

_Source: TypeAlias = "Path | Client"

_SQLITE_HEADER = b"SQLite format 3\0"


def _time(ctx: click.Context, param: click.Parameter, text: str | None) -> datetime | None:
    try:
        return None if text is None else parse_time(text, datetime.now(UTC))
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


@click.command()
@click.argument("site", type=click.Path())
@click.option("--uid", metavar="UID", help="Only this tag.")
@click.option("--reader", metavar="NAME", help="Only this reader, even if it is gone.")
@click.option("--zone", metavar="NAME", help="Only the counts of this zone.")
@click.option("--type", metavar="TYPE", help="Only this type of event, such as tag_left.")
@click.option("--item", metavar="ID", help="Only this library item.")
@click.option("--since", metavar="TIME", callback=_time, help="Only from this time on.")
@click.option("--until", metavar="TIME", callback=_time, help="Only before this time.")
@click.option("--after", metavar="ID", help="Continue after the event with this id.")
@click.option("--limit", type=values.number(1, 10**9), help="At most this many. [default: all]")
@click.option("--order", type=click.Choice(["asc", "desc"]), help="With desc, the newest first.")
@options.json_option
@options.csv_option
def history(site: str, limit: int | None, as_json: bool, as_csv: bool, **filters: Any) -> None:
    """List the events in a gateway's journal, whether the gateway runs or not.

    SITE is a site file with [journal], the journal itself, or a running gateway's URL. A TIME is
    as in 2030-03-01, "2030-03-01 14:00", 14:00 or yesterday, and is local unless a zone follows.
    2h is two hours ago.
    """
    from rr_async.service import EVENT_FIELDS

    form = options.chosen_form(as_json, as_csv)
    source = new_client(site) if is_gateway_url(site) else _journal_of(Path(site))
    if filters["uid"] is not None:
        _refuse_misread_uid(source, filters["uid"])
    if form == "csv":
        switch_stdout_to_utf8()
    for number, events in enumerate(_pages(source, limit, filters)):
        if form == "json":
            print_json_lines(events)
        elif form == "csv":
            heading = "" if number else csv_heading(EVENT_FIELDS)
            click.echo(heading + "".join(csv_row(event.values()) for event in events), nl=False)
        elif events:
            print_table(("Time", "Event", "Reader", "UID", "Details"), map(_table_row, events))
        else:
            note("No event matches.")


def _journal_of(site: Path) -> Path:
    from rr_async.service import JournalError, Site
    from rr_async.service.config.site import journal_entry_of

    if site.is_file():
        with site.open("rb") as file:
            if file.read(len(_SQLITE_HEADER)) == _SQLITE_HEADER:
                return site.resolve()
    if (entry := journal_entry_of(Site.from_file(site))) is None:
        raise ValueError(f"{site} has no [journal]. If `serve` has --journal, give that file here.")
    if not (path := Path(entry.path)).exists():
        raise JournalError(f"the journal {path} does not exist", hint="`rr-async serve` makes it.")
    return path.resolve()


def _refuse_misread_uid(source: _Source, text: str) -> None:
    """A UID in another system's notation would find nothing, as if its tag had never come."""
    with suppress(ValueError):
        if _has_events(source, uid=text):
            return
    for uid, notation in other_readings(text):
        with suppress(ValueError):
            if _has_events(source, uid=uid):
                message = f"{quote_start(text)} is in no event, but it is {uid} {notation}"
                raise click.BadParameter(f"{message}: use --uid {uid}", param_hint="--uid")


def _has_events(source: _Source, **filters: Any) -> bool:
    return bool(next(_pages(source, 1, filters)))


def _pages(
    source: _Source, limit: int | None, filters: dict[str, Any]
) -> Iterator[list[dict[str, Any]]]:
    """Read a page at a time, so that a pager that waits does not hold the gateway's log open."""
    from rr_async.service.events.query import MAX_EVENTS, Query
    from rr_async.service.journal.reading import search

    while limit != 0:
        query = Query.parse(**filters, limit=min(limit or MAX_EVENTS, MAX_EVENTS))
        if isinstance(source, Path):
            found = search(source, query)
        else:
            found = run(partial(_fetch, source, query.limit + 1, filters))
        page = query.page_of(found)
        yield page.events
        if page.next is None:
            return
        filters = filters | {"after": page.next}
        limit = limit and limit - len(page.events)


async def _fetch(client: "Client", limit: int, filters: dict[str, Any]) -> list[dict[str, Any]]:
    given = {name: value for name, value in filters.items() if value is not None}
    async with client:
        return [event async for event in client.history(**given, limit=limit)]


def _table_row(event: dict[str, Any]) -> list[object]:
    from rr_async.contents.summary import describe

    time = datetime.fromisoformat(event["time"]).astimezone().isoformat(" ", "seconds")
    if event["type"] == "zone_counted":
        return [time, event["type"], event["zone"], None, describe_count(event)]
    details = [
        "initial" if event["initial"] else None,
        {True: "high", False: "low"}.get(event["high"]),
        {True: "active", False: "released"}.get(event["active"]),
        None if event["afi"] is None else f"AFI {event['afi']:02X}",
        None if event["count"] is None else f"{event['count']} events",
        event["contents"] and describe(event["contents"]),
        event["data"],
        event["error"],
        event["reason"],
    ]
    return [time, event["type"], event["reader"], event["uid"], "; ".join(filter(None, details))]

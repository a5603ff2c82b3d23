"""`rr-async init`."""

import importlib.util
import signal
from collections.abc import Iterator
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from attrs import define, field

from rr_async.cli import options
from rr_async.cli.event_loop import run
from rr_async.cli.failures import Interrupted
from rr_async.cli.output.printing import note, print_table, printable
from rr_async.cli.output.progress import progress_bars
from rr_async.cli.output_file import OutputFile, is_special_file
from rr_async.cli.questions import ask, can_ask, yes_option
from rr_async.cli.recording import capture_paths
from rr_async.cli.several_readers import shared_address_advice
from rr_async.cli.target import Target, is_site_file
from rr_async.diagnostics.baud_search import SearchResult, find_readers
from rr_async.diagnostics.discovery import Search
from rr_async.diagnostics.port_names import device_of, stored_name
from rr_async.diagnostics.running import at_once, opened
from rr_async.diagnostics.wording import counted, shell_quoted
from rr_async.wire.frames import BROADCAST

# These take long to import.
if TYPE_CHECKING:
    from rr_async.diagnostics.site_update import FoundLine
    from rr_async.diagnostics.site_writer import SiteDocument


@define
class _Line:
    found: "FoundLine"
    target: Target
    search: Search
    result: SearchResult = field(init=False)


@click.command(short_help="Find the readers on some lines, and write a site file.")
@click.argument(
    "urls", metavar="URL...", nargs=-1, required=True, shell_complete=options.complete_path
)
@click.option(
    "--output",
    "-o",
    type=click.Path(dir_okay=False, readable=False, writable=True, path_type=Path),
    default="site.toml",
    show_default=True,
    help="The site file to write, or to add to. Asks before it overwrites any other file.",
)
@options.search_option
@yes_option
@options.bus_options
def init(
    urls: tuple[str, ...], output: Path, addresses: tuple[int, ...], yes: bool, **flags: Any
) -> None:
    """Find the baud rate and the readers of each URL, and write a site file for them.

    An existing site file gets the new readers, and keeps all else. It takes about half a minute,
    stores nothing in a reader, and opens no other port. On a terminal it offers to name each reader
    as you hold a tag to it, unless --yes is given.
    """
    from rr_async.diagnostics.site_update import add_lines, name_readers
    from rr_async.diagnostics.site_writer import SiteDocument

    urls = _checked_urls(urls)
    if str(output) == "-" or is_special_file(output):
        raise click.UsageError(f"-o takes a plain file, as in site.toml, and not {output}")
    existing = SiteDocument.load(output)
    file = OutputFile.prepare(output, yes=yes or existing is not None)
    common = options.take_bus_flags(flags)
    lines = list(_lines(urls, existing or SiteDocument.new(output), addresses, **common))
    run(partial(_search_all, lines, common["trace"]), trace=common["trace"])
    print_table(
        ("Bus", "URL", "Baud", "Address", "Model"),
        (
            (line.found.name, line.target.url, line.result.baudrate, info.address, info.model)
            for line in lines
            for info in line.search.found
        ),
    )
    if problems := list(filter(None, map(_search_problem, lines))):
        raise click.ClickException("\n".join([*problems, "Nothing was written."]))
    found = [line.found for line in lines]
    for remark in (remark for line in found for remark in line.differences(addresses)):
        note(remark)
    other_names = name_readers(found, existing.buses if existing else [])
    try:
        if not yes and can_ask() and run(_wants_names):
            _ask_for_names(lines, other_names, common["trace"])
    except Interrupted as stop:
        if stop.number != signal.SIGINT:
            raise
        note("")
    finally:
        # It is read again, as it may have been edited during the search.
        document = (existing and SiteDocument.load(output)) or SiteDocument.new(output)
        add_lines(document, found)
        if document.is_changed:
            file.save(document.checked_bytes())
        added = sum(len(line.new_addresses) for line in found)
        if existing is None:
            note(f"Wrote {output}, with {counted(added, 'reader')}.")
        elif document.is_changed:
            note(f"Updated {output}, with {counted(added, 'new reader')}.")
        else:
            note(f"{output} has all of these already, and is unchanged.")
    if importlib.util.find_spec("fastapi") is None:
        note('For the live page, first run this in a clone of rr-async: pip install ".[web]"')
    click.echo(printable(f"Next: rr-async serve {shell_quoted(str(output))}"))


def _lines(
    urls: tuple[str, ...],
    document: "SiteDocument",
    addresses: tuple[int, ...],
    *,
    settings: dict[str, Any],
    trace: bool,
    record: Path | None,
) -> Iterator[_Line]:
    from rr_async.diagnostics.site_update import plan_lines

    records = capture_paths(record, len(urls))
    for found, path in zip(plan_lines(document, urls, settings), records, strict=True):
        target = Target(found.url, found.bus_options, trace=trace, record=path)
        yield _Line(found, target, Search(addresses))


def _checked_urls(urls: tuple[str, ...]) -> tuple[str, ...]:
    urls = tuple(url.strip() for url in urls)
    if files := list(filter(is_site_file, urls)):
        raise click.UsageError(f"{files[0]} is not a port. The site file to write goes after -o.")
    ports = list(map(stored_name, urls))
    devices = list(map(device_of, ports))
    for port, device in zip(ports, devices, strict=True):
        if devices.count(device) > 1:
            raise click.UsageError(f"the port {port} is given twice")
    return tuple(ports)


async def _search_all(lines: list[_Line], trace: bool) -> None:
    async with progress_bars([line.search for line in lines], trace=trace):
        await at_once(map(_search, lines))


async def _search(line: _Line) -> None:
    url = line.target.url
    label = url if "://" in url else Path(url).name
    line.result = await find_readers(line.search, line.found.baudrates, line.target.new_bus, label)
    line.found.baudrate = line.result.baudrate
    line.found.models = {info.address: info.model for info in line.search.found}


def _search_problem(line: _Line) -> str:
    url = line.target.url
    if line.result.shared_addresses:
        return f"{url}: {shared_address_advice(url, line.result.shared_addresses)}"
    if line.search.found:
        return ""
    *others, last = sorted(line.found.baudrates)
    speeds = f" at {', '.join(map(str, others))} or {last} baud" if others else ""
    where = "" if len(line.search.addresses) == BROADCAST else ", the addresses"
    return f"{url}: no reader answered{speeds}. Check the power{where} and the A and B wires."


async def _wants_names() -> bool:
    answer = await ask("Name the readers now, by holding a tag to each? [Y/n] ")
    return answer is not None and answer.lower() in ("", "y", "yes")


def _ask_for_names(lines: list[_Line], other_names: set[str], trace: bool) -> None:
    from rr_async.cli.naming import Naming

    line_of = {line.result.bus.reader(at): line.found for line in lines for at in line.found.models}
    naming = Naming({it: line.names[it.address] for it, line in line_of.items()}, other_names)

    async def work() -> None:
        async with AsyncExitStack() as stack:
            for line in lines:
                await stack.enter_async_context(opened(line.result.bus))
            await naming.run()

    try:
        run(work, trace=trace)
    finally:
        for reader, line in line_of.items():
            line.names[reader.address] = naming.names[reader]
        for reader in naming.named_by_card:
            line_of[reader].named_by_card.add(reader.address)

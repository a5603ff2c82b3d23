"""`rr-async init`."""

import importlib.util
import os
import re
import shlex
import signal
from contextlib import AsyncExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import click
from attrs import Factory, define, field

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
from rr_async.diagnostics.baud_search import SearchResult, baudrates_of, find_readers
from rr_async.diagnostics.discovery import Search
from rr_async.diagnostics.running import at_once, opened
from rr_async.diagnostics.wording import counted
from rr_async.reader import Reader
from rr_async.wire.frames import BROADCAST

_DEFAULT_NAME = re.compile(r"bus\d*-\d+")


@define
class _Line:
    name: str
    target: Target
    search: Search
    result: SearchResult = field(init=False)
    # By address.
    names: dict[int, str] = Factory(dict)
    named_by_card: set[int] = Factory(set)

    @property
    def settings(self) -> dict[str, Any]:
        return self.target.settings | {"baudrate": self.result.baudrate}

    @property
    def baudrates(self) -> tuple[int, ...]:
        if "baudrate" in self.target.settings:
            return (self.target.settings["baudrate"],)
        return baudrates_of(self.target.url)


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
    help="The site file to write. Asks before it overwrites.",
)
@options.search_option
@yes_option
@options.bus_options
def init(
    urls: tuple[str, ...], output: Path, addresses: tuple[int, ...], yes: bool, **flags: Any
) -> None:
    """Find the baud rate and the readers of each URL, and write a site file for them.

    It takes about half a minute, stores nothing in a reader, and opens no other port. On a
    terminal it offers to name each reader as you hold a tag to it, unless --yes is given.
    """
    common = options.take_bus_flags(flags)
    records = capture_paths(common.pop("record"), len(urls))
    names = [f"bus{number}" for number in range(1, len(urls) + 1)] if len(urls) > 1 else ["bus"]
    lines = [
        _Line(name, Target(url, record=record, **common), Search(addresses))
        for name, url, record in zip(names, _checked_urls(urls), records, strict=True)
    ]
    if str(output) == "-" or is_special_file(output):
        raise click.UsageError(f"-o takes a plain file, as in site.toml, and not {output}")
    file = OutputFile.prepare(output, yes=yes)
    if file.may_replace:
        _keep_names(output, lines)
    run(partial(_search_all, lines, common["trace"]), trace=common["trace"])
    print_table(
        ("Bus", "URL", "Baud", "Address", "Model"),
        (
            (line.name, line.target.url, line.result.baudrate, info.address, info.model)
            for line in lines
            for info in line.search.found
        ),
    )
    if problems := list(filter(None, map(_search_problem, lines))):
        raise click.ClickException("\n".join([*problems, "Nothing was written."]))
    try:
        if not yes and can_ask() and run(_wants_names):
            _ask_for_names(lines, common["trace"])
    except Interrupted as stop:
        if stop.number != signal.SIGINT:
            raise
        note("")
    finally:
        file.save(_site_text(lines, output).encode())
        count = sum(len(line.search.found) for line in lines)
        note(f"Wrote {output}, with {counted(count, 'reader')}.")
    if importlib.util.find_spec("fastapi") is None:
        note('For the live page, first run this in a clone of rr-async: pip install ".[web]"')
    click.echo(printable(f"Next: rr-async serve {shlex.quote(str(output))}"))


def _checked_urls(urls: tuple[str, ...]) -> list[str]:
    """Make paths absolute, as the site file may be used from any folder."""
    urls = tuple(url.strip() for url in urls)
    if files := list(filter(is_site_file, urls)):
        raise click.UsageError(f"{files[0]} is not a port. The site file to write goes after -o.")
    ports = [os.path.abspath(url) if os.path.exists(url) else url for url in urls]
    devices = [os.path.realpath(port) if os.path.exists(port) else port for port in ports]
    for port, device in zip(ports, devices, strict=True):
        if devices.count(device) > 1:
            raise click.UsageError(f"the port {port} is given twice")
    return ports


def _keep_names(path: Path, lines: list[_Line]) -> None:
    """Keep the names that the old file has."""
    from rr_async.service.config.site_file import SiteError, read_site_file

    with suppress(SiteError):
        for bus in read_site_file(path).bus:
            for line in lines:
                if line.target.url == bus.url:
                    line.names = {
                        reader.address: reader.name
                        for reader in bus.readers
                        if reader.name and not _DEFAULT_NAME.fullmatch(reader.name)
                    }


async def _search_all(lines: list[_Line], trace: bool) -> None:
    async with progress_bars([line.search for line in lines], trace=trace):
        await at_once(map(_search, lines))


async def _search(line: _Line) -> None:
    url = line.target.url
    label = url if "://" in url else Path(url).name
    line.result = await find_readers(line.search, line.baudrates, line.target.new_bus, label)


def _search_problem(line: _Line) -> str:
    url = line.target.url
    if line.result.shared_addresses:
        return f"{url}: {shared_address_advice(url, line.result.shared_addresses)}"
    if line.search.found:
        return ""
    *others, last = sorted(line.baudrates)
    speeds = f" at {', '.join(map(str, others))} or {last} baud" if others else ""
    where = "" if len(line.search.addresses) == BROADCAST else ", the addresses"
    return f"{url}: no reader answered{speeds}. Check the power{where} and the A and B wires."


async def _wants_names() -> bool:
    answer = await ask("Name the readers now, by holding a tag to each? [Y/n] ")
    return answer is not None and answer.lower() in ("", "y", "yes")


def _ask_for_names(lines: list[_Line], trace: bool) -> None:
    from rr_async.cli.naming import name_by_tag

    line_of = {
        line.result.bus.reader(info.address): line for line in lines for info in line.search.found
    }
    names = {
        reader: line.names.get(reader.address, f"{line.name}-{reader.address}")
        for reader, line in line_of.items()
    }

    named_by_card: set[Reader] = set()

    async def work() -> None:
        async with AsyncExitStack() as stack:
            for line in lines:
                await stack.enter_async_context(opened(line.result.bus))
            await name_by_tag(names, named_by_card)

    try:
        run(work, trace=trace)
    finally:
        for reader, line in line_of.items():
            line.names[reader.address] = names[reader]
        for reader in named_by_card:
            line_of[reader].named_by_card.add(reader.address)


def _site_text(lines: list[_Line], path: Path) -> str:
    from rr_async.service.config.schema import BusEntry, JournalEntry, ReaderEntry, SiteEntry
    from rr_async.service.config.site_writer import site_file_text

    buses = [
        BusEntry(
            name=line.name,
            url=line.target.url,
            readers=[
                ReaderEntry(
                    address=it.address,
                    name=line.names.get(it.address),
                    model=it.model,
                    cards=it.address in line.named_by_card or None,
                )
                for it in line.search.found
            ],
            **line.settings,
        )
        for line in lines
    ]
    # Two site files in one folder must not share a journal.
    journal = JournalEntry(path=f"{path.stem}-journal.db")
    return site_file_text(SiteEntry(bus=buses, journal=journal))

"""`rr-async scan`."""

from typing import NamedTuple

import click

from rr_async.cli.shared import options
from rr_async.cli.shared.failures import fail_if_any
from rr_async.cli.shared.printing import counted, note, print_json_lines, print_table
from rr_async.reader import Reader
from rr_async.wire.model import Model


class _Found(NamedTuple):
    address: int
    uid: str
    dsfid: int | None


@click.command()
@options.addresses_option
@options.afi_option
@options.cards_option
@options.json_option
@options.line_options()
def scan(
    line: options.LineOptions,
    addresses: tuple[int, ...],
    afi: int | None,
    cards: bool,
    as_json: bool,
) -> None:
    """List the tags at some readers.

    If a reader fails, the others' tags are listed all the same, and the exit status is 1.
    """
    found: list[_Found] = []

    async def scan_one(reader: Reader) -> None:
        async for seen in reader.scan(afi=afi):
            found.append(_Found(reader.address, str(seen.uid), seen.dsfid))
        if cards and reader.model is Model.RR3036:
            for card in await reader.cards():
                found.append(_Found(reader.address, str(card.uid), None))

    try:
        errors = line.run_on_each(addresses, scan_one)
    finally:
        _show(sorted(found, key=lambda tag: (tag.address, tag.uid)), as_json)
    fail_if_any(errors)
    if not as_json:
        note(f"{counted(len(found), 'tag')} at {counted(len(addresses), 'reader')}.")


def _show(found: list[_Found], as_json: bool) -> None:
    if as_json:
        print_json_lines(tag._asdict() for tag in found)
    else:
        print_table(
            ("Address", "UID", "DSFID"),
            ((at, uid, None if dsfid is None else f"0x{dsfid:02X}") for at, uid, dsfid in found),
        )

"""`rr-async scan`."""

from typing import Any

import click

from rr_async.cli import options
from rr_async.cli.failures import fail_if_any
from rr_async.cli.output.printing import note, print_json_lines, print_table
from rr_async.cli.target import Target
from rr_async.diagnostics.wording import counted
from rr_async.reader import Reader
from rr_async.wire.model import Model


@click.command()
@options.addresses_option
@options.afi_option
@options.cards_option
@options.json_option
@options.line_options()
def scan(
    line: Target,
    addresses: tuple[int, ...],
    afi: int | None,
    cards: bool,
    as_json: bool,
) -> None:
    """List the tags at some readers.

    If a reader fails, the others' tags are still listed, and the exit status is 1.
    """
    found: dict[Reader, list[dict[str, Any]]] = {}

    async def scan_one(reader: Reader) -> None:
        tags = found[reader] = []
        async for seen in reader.scan(afi=afi):
            tags.append({"uid": str(seen.uid), "dsfid": seen.dsfid})
        if cards and reader.model is Model.RR3036:
            tags += [{"uid": str(card.uid), "dsfid": None} for card in await reader.cards()]

    try:
        errors = line.run_on_each(addresses, scan_one)
    finally:
        records = [
            {"address": reader.address, **tag, **line.labels(reader)}
            for reader in line.in_order(found)
            for tag in sorted(found[reader], key=lambda tag: tag["uid"])
        ]
        if as_json:
            print_json_lines(records)
        else:
            print_table((*line.name_heading, "Address", "UID", "DSFID"), map(_row, records))
    fail_if_any(errors)
    if not as_json:
        note(f"{counted(len(records), 'tag')} at {counted(len(found), 'reader')}.")


def _row(tag: dict[str, Any]) -> list[object]:
    name = [tag["reader"]] if "reader" in tag else []
    dsfid = None if tag["dsfid"] is None else f"0x{tag['dsfid']:02X}"
    return [*name, tag["address"], tag["uid"], dsfid]

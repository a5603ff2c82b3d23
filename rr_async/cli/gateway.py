"""A running gateway as what a command works on."""

import functools
import os
from collections.abc import Awaitable, Callable, Collection
from typing import TYPE_CHECKING, Any, TypeVar

import click
from attrs import frozen

from rr_async.bus import Bus
from rr_async.cli.event_loop import run
from rr_async.cli.target import Target, flag_for
from rr_async.contents.formats import Formats
from rr_async.diagnostics.running import at_once
from rr_async.errors import RRError
from rr_async.reader import Reader

# It needs an extra, and takes long to import.
if TYPE_CHECKING:
    from rr_async.client import Client
    from rr_async.client.client import Listing

R = TypeVar("R")


def is_gateway_url(text: str) -> bool:
    return text.lower().startswith(("http://", "https://"))


def new_client(url: str) -> "Client":
    from rr_async.service.extras import MissingExtraError

    try:
        from rr_async.client import Client
    except MissingExtraError as error:
        raise click.ClickException(str(error)) from None
    return Client(url, token=os.environ.get("RR_ASYNC_TOKEN", "").strip() or None)


@frozen
class GatewayTarget(Target):
    site_noun = "gateway"

    @functools.cached_property
    def client(self) -> "Client":
        given = [name for name in ("model", "trace", "record") if getattr(self, name)]
        self.refuse_line_flags(*given)
        return new_client(self.url)

    def refuse_line_flags(self, *others: str) -> None:
        if names := [*self.settings, *others]:
            flags = ", ".join(map(flag_for, names))
            raise click.UsageError(f"a gateway runs its own buses and monitor: leave out {flags}")

    def new_bus(self, **overrides: Any) -> Bus:
        raise click.UsageError(
            "this command needs the port itself: stop the gateway, and give its site file"
        )

    def run_on_reader(self, address: int, work: Callable[[Reader], Awaitable[R]]) -> R:
        client = self.client

        async def main() -> R:
            async with client:
                return await work(self.only_one(self.choose(client, [address]).values()))

        return run(main)

    def run_on_each(
        self, addresses: Collection[int], work: Callable[[Reader], Awaitable[None]]
    ) -> list[RRError]:
        client, errors = self.client, list[RRError]()

        async def on_reader(reader: Reader) -> None:
            try:
                await work(reader)
            except RRError as error:
                errors.append(error)

        async def main() -> None:
            async with client:
                await at_once(map(on_reader, self.choose(client, addresses).values()))

        run(main)
        return sorted(errors, key=lambda error: (error.port or "", error.address or 0))

    def labels(self, reader: Reader) -> dict[str, str]:
        listing = self._listing(reader)
        return {"bus": listing.bus, "reader": listing.name}

    def formats(self, reader: Reader) -> Formats:
        return self._listing(reader).contents

    @property
    def name_heading(self) -> tuple[str, ...]:
        return ("Reader",)

    def in_order(self, readers: Collection[Reader]) -> list[Reader]:
        # There are none if the client could not open.
        return [each for each in self.client.readers.values() if each in readers] if readers else []

    def _listing(self, reader: Reader) -> "Listing":
        from rr_async.client.client import listing_of

        return listing_of(self.client, reader)

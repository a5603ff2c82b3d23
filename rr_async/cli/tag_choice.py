"""Which tag or card `read` and `write` work on."""

import functools
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import click
from attrs import frozen

from rr_async.cli import values
from rr_async.cli.options import Callback
from rr_async.diagnostics.wording import counted
from rr_async.reader import Reader, is_card, tag_or_card
from rr_async.tags import Card, Key, KeyType, Tag
from rr_async.wire.model import Model
from rr_async.wire.uid import Uid

# A Classic 4K.
MAX_MEMORY_SIZE = 4096
_MAX_LISTED = 8


offset_option = click.option(
    "--offset",
    type=values.number(0, MAX_MEMORY_SIZE - 1),
    default=0,
    help="The first byte, counted from the start of block 0. [default: 0]",
)


class KeyHidingCommand(click.Command):
    """Does not quote stray arguments, which may be the rest of a key."""

    allow_extra_args = True

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if (stray := super().parse_args(ctx, args)) and not ctx.resilient_parsing:
            ctx.fail(
                f"got {counted(len(stray), 'unexpected argument')}. "
                "Quote hex that has spaces, and put --uid before a UID."
            )
        return stray


@frozen
class TagChoice:
    uid: Uid | None
    keys: list[Key]
    blocks: int | None
    block_size: int | None

    @asynccontextmanager
    async def open(self, reader: Reader) -> AsyncIterator[Tag | Card]:
        uid = self.uid or await _only_uid(reader)
        if is_card(uid) and (self.blocks or self.block_size):
            raise click.UsageError(f"{uid} is a card: --blocks and --block-size are for ISO15693")
        if not is_card(uid) and self.keys and self._has_keys_in_arguments():
            raise click.UsageError(f"{uid} is an ISO15693 tag, which takes no key")
        async with tag_or_card(
            reader, uid, keys=self.keys or None, blocks=self.blocks, block_size=self.block_size
        ) as opened:
            yield opened

    @staticmethod
    def _has_keys_in_arguments() -> bool:
        sources = map(click.get_current_context().get_parameter_source, ("key_a", "key_b"))
        return click.core.ParameterSource.COMMANDLINE in sources


async def _only_uid(reader: Reader) -> Uid:
    uids = [seen.uid async for seen in reader.scan()]
    if reader.model is Model.RR3036:
        uids += [card.uid for card in await reader.cards()]
    if not uids:
        raise click.ClickException(
            f"there is no tag at reader {reader.address}. Hold one to its antenna."
        )
    # A Lite refuses every tag alike, so there is no point in having the user choose one.
    if len(uids) > 1 and reader.model is not Model.LITE:
        listed = ", ".join(map(str, sorted(uids)[:_MAX_LISTED]))
        more = " and more" if len(uids) > _MAX_LISTED else ""
        raise click.ClickException(
            f"reader {reader.address} has {len(uids)} tags: {listed}{more}. Choose one with --uid."
        )
    return uids[0]


def _key_option(letter: str, remark: str) -> Any:
    return click.option(
        f"--key-{letter.lower()}",
        type=values.KEY,
        multiple=True,
        envvar=f"RR_ASYNC_KEY_{letter}",
        show_envvar=True,
        help=f"A Classic's key {letter}. {remark}",
    )


def tag_options(command: Callback) -> Callback:
    """Add the options that choose a tag to a command, which gets them as its `choice` parameter."""

    @functools.wraps(command)
    def gather(
        uid: Uid | None,
        key_a: tuple[bytes, ...],
        key_b: tuple[bytes, ...],
        blocks: int | None,
        block_size: int | None,
        **others: Any,
    ) -> None:
        keys = [Key(key) for key in key_a] + [Key(key, KeyType.B) for key in key_b]
        command(choice=TagChoice(uid, keys, blocks, block_size), **others)

    for option in (
        click.option("--block-size", type=click.Choice((4, 8)), help="The size of those blocks."),
        click.option(
            "--blocks",
            type=values.number(1, 256),
            help="The block count of a tag that does not report it.",
        ),
        _key_option("B", "Repeat it to try several."),
        _key_option("A", "Repeat it to try several. With no key, the factory's is tried."),
        click.option("--uid", type=values.UID, help="The tag or card. [default: the only one]"),
    ):
        option(gather)
    return gather

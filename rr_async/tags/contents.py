"""Whatever a tag or card holds, for callers that do not know its format beforehand."""

from contextlib import suppress

from attrs import evolve

from rr_async.contents import ndef, tlv
from rr_async.contents.library import Item
from rr_async.contents.summary import Contents, Update
from rr_async.errors import (
    AuthenticationError,
    BadContentError,
    NoContentError,
    UnknownGeometryError,
    UnsupportedError,
)
from rr_async.tags.card import Card
from rr_async.tags.iso15693 import Tag


async def read_contents(tag: Tag | Card) -> Contents:
    """Read each block at most once. An error that a retry would not fix is put in `error`."""
    try:
        async with tag._hold():
            if isinstance(tag, Card):
                return Contents(ndef=tuple(await tag.read_ndef()))
            window = await tag._user_area()
            try:
                area = await window.parse(tlv.type5_area)
            except NoContentError:
                return Contents(item=await tag._read_item(window))
            return Contents(ndef=tuple(await tag._read_records(window, area)))
    except NoContentError:
        return Contents()
    except (BadContentError, AuthenticationError, UnknownGeometryError) as error:
        return Contents(error=error.problem)
    except UnsupportedError as error:
        if type(tag) is not Card:  # That is one whose memory is out of reach, such as a phone.
            raise
        return Contents(error=error.problem)


async def write_contents(
    tag: Tag | Card, update: Update, *, overwrite: bool = False, allow_special: bool = False
) -> Contents:
    """Write a message, formatting if need be, or change an item's fields. Return what is stored."""
    async with tag._hold():
        if isinstance(update, tuple):
            await tag._prepare(ndef.encode(update), allow_special, overwrite, keeps_message=True)
            await tag.write_ndef(update)
            return Contents(ndef=update)
        if not isinstance(tag, Tag):
            problem = f"{tag!r} is a card, and library items are for ISO15693 tags"
            raise tag._antenna.locate(UnsupportedError(problem))
        await tag.write_item(await _updated_item(tag, dict(update), overwrite), overwrite=overwrite)
        return Contents(item=await tag.read_item())


async def _updated_item(tag: Tag, changes: dict[str, object], overwrite: bool) -> Item:
    if not overwrite:
        try:
            with suppress(NoContentError):
                old = await tag.read_item()
                if old.format == "3M":
                    raise ValueError(
                        "the tag has the 3M layout, which is only read: "
                        "pass overwrite=True to replace it with an ISO item"
                    )
                return evolve(old, **changes)  # type: ignore[arg-type]
        except BadContentError as error:
            error.hint = "To replace all that the tag holds, pass overwrite=True."
            raise
    if "id" not in changes:
        raise ValueError("a new item needs an id")
    return Item(**changes)  # type: ignore[arg-type]

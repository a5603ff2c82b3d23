"""Whatever a tag or card holds, for callers that do not know its format beforehand."""

from contextlib import suppress

from attrs import evolve

from rr_async.contents import ndef, tlv
from rr_async.contents.formats import NDEF, Formats, check_formats
from rr_async.contents.image import is_blank
from rr_async.contents.library import Item
from rr_async.contents.library.item import DATA_SETS, FIXED, THREE_M
from rr_async.contents.summary import Contents, Update
from rr_async.errors import (
    AuthenticationError,
    BadContentError,
    NoContentError,
    NoTagError,
    StatusError,
    UnknownGeometryError,
    UnsupportedError,
)
from rr_async.tags.antenna import is_card_failure
from rr_async.tags.card import Card
from rr_async.tags.iso15693 import Tag
from rr_async.tags.window import READ_AHEAD, Window, user_blocks


async def read_contents(
    tag: Tag | Card, formats: Formats = True, *, check_all_bytes: bool = False
) -> Contents:
    """Read the message or item. An error that a retry would not fix is put in `error`.

    Only the start of the user area decides between blank and `unknown`, which keeps an arrival
    quick. Before a write, pass `check_all_bytes`.
    """
    try:
        async with tag._hold():
            if isinstance(tag, Card):
                return await _read_card(tag, _named(formats), check_all_bytes)
            return await _read_tag(tag, _named(formats), check_all_bytes)
    except (BadContentError, AuthenticationError, UnknownGeometryError) as error:
        return Contents(error=error.problem)
    except UnsupportedError as error:
        if type(tag) is not Card:  # That is one whose memory is out of reach, such as a phone.
            raise
        return Contents(error=error.problem)


def _named(formats: Formats) -> tuple[str, ...]:
    return check_formats("formats", None if isinstance(formats, bool) else formats)


async def _read_tag(tag: Tag, formats: tuple[str, ...], check_all_bytes: bool) -> Contents:
    window = await tag._user_area()
    with suppress(NoContentError):
        try:
            area = await window.parse(tlv.type5_area)
        except NoContentError:
            return Contents(item=await tag._read_item(window, formats))
        if NDEF in formats:
            return Contents(ndef=tuple(await tag._read_records(window, area)))
    return Contents(unknown=await _holds_bytes(window, check_all_bytes))


async def _read_card(card: Card, formats: tuple[str, ...], check_all_bytes: bool) -> Contents:
    if NDEF in formats:
        try:
            return Contents(ndef=tuple(await card.read_ndef()))
        except NoContentError as error:
            if isinstance(error.__cause__, AuthenticationError):
                return Contents(unknown=True)
    layout = await card._layout(end=None if check_all_bytes else 0)
    try:
        window = Window(card, layout, user_blocks(layout))
        return Contents(unknown=await _holds_bytes(window, check_all_bytes))
    except StatusError as error:
        if isinstance(error, NoTagError) or not is_card_failure(error):
            raise
    except ValueError:  # The caller has no key for a sector.
        pass
    return Contents(unknown=True)  # A card that guards its memory is in use.


async def _holds_bytes(window: Window, check_all_bytes: bool) -> bool:
    if not is_blank(await window.load(min(READ_AHEAD, window.image.size))):
        return True
    return check_all_bytes and not is_blank(await window.load(window.image.size))


async def write_contents(
    tag: Tag | Card,
    update: Update,
    formats: Formats = True,
    *,
    overwrite: bool = False,
    allow_special: bool = False,
) -> Contents:
    """Write a message, formatting if need be, or change an item's fields. Return what is stored."""
    if isinstance(update, tuple):
        async with tag._changing("new message", in_steps=True):
            await tag._prepare(ndef.encode(update), allow_special, overwrite, keeps_message=True)
            await tag.write_ndef(update)
        return Contents(ndef=update)
    async with tag._changing("new item"):
        if not isinstance(tag, Tag):
            problem = f"{tag!r} is a card, and library items are for ISO15693 tags"
            raise tag._antenna.locate(UnsupportedError(problem))
        item = await _updated_item(tag, dict(update), _named(formats), overwrite)
        await tag.write_item(item, overwrite=overwrite)
        return Contents(item=await tag.read_item())


async def _updated_item(
    tag: Tag, changes: dict[str, object], formats: tuple[str, ...], overwrite: bool
) -> Item:
    # A site that names one ISO format could not read the other.
    writable = [form for form in (FIXED, DATA_SETS) if form in formats]
    only_format = writable[0] if len(writable) == 1 else None
    if not overwrite:
        try:
            with suppress(NoContentError):
                old = await tag.read_item()
                if old.format == THREE_M:
                    raise ValueError(
                        "the tag has the 3M layout, which is only read: "
                        "pass overwrite=True to replace it with an ISO item"
                    )
                if only_format not in (None, old.format):
                    raise ValueError(
                        f"the tag looks like {old.format}, which is not among the site's formats: "
                        f"pass overwrite=True to replace it with an item in {only_format}"
                    )
                return evolve(old, **changes)  # type: ignore[arg-type]
        except BadContentError as error:
            error.hint = "To replace all that the tag holds, pass overwrite=True."
            raise
    if "id" not in changes:
        raise ValueError("a new item needs an id")
    changes["format"] = changes.get("format") or only_format
    return Item(**changes)  # type: ignore[arg-type]

"""A library item on an ISO15693 tag, and the AFI that gates look for."""

from abc import abstractmethod
from collections.abc import Collection

from rr_async.checks import check_int
from rr_async.contents import tlv
from rr_async.contents.formats import check_formats
from rr_async.contents.image import Image
from rr_async.contents.library import Item, data_sets, detection
from rr_async.errors import (
    BadContentError,
    LockedError,
    NoContentError,
    NoTagError,
    StatusError,
    UnsupportedError,
)
from rr_async.tags.changes import unconfirmed
from rr_async.tags.ndef import check_overwrite
from rr_async.tags.type5 import Type5Tag
from rr_async.tags.window import Window

_ISO_AFIS = (0x07, 0xC2)


def _check_afis(afis: tuple[int, int]) -> tuple[int, int]:
    if not isinstance(afis, tuple | list) or len(afis) != 2 or afis[0] == afis[1]:
        raise ValueError(f"afis must be two different AFIs, secured and on loan, not {afis!r}")
    return check_int("an AFI", afis[0], 0, 255), check_int("an AFI", afis[1], 0, 255)


def _holds_a_message(image: Image) -> bool:
    try:
        return bool(tlv.read_message(image, tlv.type5_area(image)))
    except NoContentError:
        return False
    except BadContentError:
        return True


class ItemTag(Type5Tag):
    @abstractmethod
    async def write_afi(self, afi: int) -> None: ...

    @abstractmethod
    async def write_dsfid(self, dsfid: int) -> None: ...

    async def read_item(self, *, formats: Collection[str] | None = None) -> Item:
        """Return the library item, in ISO 28560-3, the Danish model, ISO 28560-2 or 3M's layout.

        A tag that is blank or of another format raises `NoContentError`, and a wrong CRC
        `BadContentError`. Damage after a valid id is reported in the item's `problem`.

        Name the `formats` that your tags have, as in `["ISO 28560-3"]`, and any other raises
        `NoContentError`. ISO 28560-2 has no checksum, so other bytes can pass for it.
        """
        formats = check_formats("formats", formats)
        async with self._hold():
            return await self._read_item(await self._user_area(), formats)

    async def write_item(self, item: Item, *, overwrite: bool = False) -> None:
        """Store `item` in its ISO format, with that format's DSFID, and read it back.

        The tag's unknown fields stay, and so do its locked ones. A change to a locked block is a
        `LockedError`, and an item that does not fit a `ValueError`, both before any write.
        `overwrite` allows the loss of unknown or damaged fields, or an NDEF message.
        """
        check_overwrite(overwrite)
        async with self._changing("new item", in_steps=True):
            window = await self._user_area()
            if not overwrite and await window.parse(_holds_a_message):
                raise ValueError("the tag holds an NDEF message: pass overwrite=True to lose it")
            reported = await self._fallbacks.system_info()
            old_dsfid = reported.dsfid if reported else None
            plan = await window.parse(
                lambda image: detection.plan_item(item, image, old_dsfid, overwrite)
            )
            steps = await window.plan(plan.change)
            await self._check_writable(window, steps)
            # Under DSFID 06 other bytes may pass for an item, so it must not come before the data.
            is_dsfid_last = plan.dsfid == data_sets.DSFID and not plan.keeps_format
            first_dsfid = old_dsfid if is_dsfid_last and old_dsfid is not None else plan.dsfid
            sets_dsfid = plan.dsfid != old_dsfid and (reported is None or old_dsfid is not None)
            # Even the old value shows a lock, which then leaves the tag as it was.
            if sets_dsfid:
                await self._set_dsfid(first_dsfid, plan)
            await window.store(steps, "Until then the tag may read as blank or damaged.")
            if sets_dsfid and first_dsfid != plan.dsfid:
                await self._set_dsfid(plan.dsfid, plan)

    async def set_secured(self, secured: bool, *, afis: tuple[int, int] = _ISO_AFIS) -> None:
        """Set the AFI to the first of `afis`, at which gates sound, or to the second, for a loan.

        The AFI is read back, and never locked. After `NoTagError` it is as it was. A tag that
        leaves during the call raises `OutcomeUnknownError`, and may have the new AFI.
        """
        if not isinstance(secured, bool):
            raise TypeError(f"secured must be True or False, not {type(secured).__name__}")
        afi = _check_afis(afis)[not secured]
        async with self._changing(f"new AFI {afi:02X}"):
            # Only so can a tag that is not there be told from one that leaves with the new AFI.
            try:
                await self._fallbacks.check_presence()
            except NoTagError:  # It missed the read, or is a chip whose memory is out of reach.
                await self._fallbacks.system_info()
            try:
                await self.write_afi(afi)
            except StatusError as error:
                if error.may_have_changed:
                    raise unconfirmed(
                        f"the new AFI {afi:02X} of {self!r}", error.problem
                    ) from error
                raise

    async def is_secured(self, *, afis: tuple[int, int] = _ISO_AFIS) -> bool | None:
        """Return `True` if the AFI is the first of `afis`, `False` if the second, and else `None`.

        A tag that does not tell its AFI raises `UnsupportedError`.
        """
        secured, on_loan = _check_afis(afis)
        async with self._hold():
            reported = await self._fallbacks.system_info()
        if reported is None or reported.afi is None:
            hint = "See whether a scan for the secured AFI finds it."
            raise self._antenna.locate(
                UnsupportedError(f"{self!r} does not tell its AFI", hint=hint)
            )
        return {secured: True, on_loan: False}.get(reported.afi)

    async def _read_item(self, window: Window, formats: Collection[str]) -> Item:
        dsfid = None
        if await window.parse(detection.needs_dsfid):
            reported = await self._fallbacks.system_info()
            dsfid = reported.dsfid if reported else None
        return await window.parse(lambda image: detection.read_item(image, dsfid, formats))

    async def _set_dsfid(self, dsfid: int, plan: detection.Plan) -> None:
        try:
            await self.write_dsfid(dsfid)
        except StatusError as error:
            # Some chips have no DSFID, and older Danish tags have it locked at zero.
            is_readable_without = plan.keeps_format and isinstance(error, LockedError)
            if not (is_readable_without or error.name == "tag_lacks_command"):
                raise

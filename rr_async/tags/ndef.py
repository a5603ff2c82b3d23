"""NDEF on any tag or card. Each family says where its TLVs are, and how it is formatted."""

from collections.abc import Iterable

from rr_async.contents import ndef, tlv
from rr_async.contents.image import is_blank
from rr_async.contents.ndef import AnyRecord
from rr_async.errors import BadContentError, NoContentError, UnsupportedError
from rr_async.tags.memory import BlockMemory, check_opt_in
from rr_async.tags.window import Steps, Window, read_only

_AFTER_CUT_WRITE = "The tag holds the old message, an empty one or the new one."
NOT_FORMATTED_YET = "The tag may not be formatted yet."


def check_overwrite(overwrite: object) -> None:
    if not isinstance(overwrite, bool):
        raise TypeError(f"overwrite must be True or False, not {type(overwrite).__name__}")


def check_blank(data: bytes, overwrite: bool) -> None:
    if not (overwrite or is_blank(data)):
        raise ValueError("the tag is not blank: pass overwrite=True to lose what it holds")


class NdefMemory(BlockMemory):
    """Memory of no known family has no NDEF, and so is never asked to check or to format."""

    async def _ndef_area(self, *, to_write: bool) -> tuple[Window, tlv.Area]:
        """Find the TLVs, or raise `NoContentError`."""
        problem = (
            f"{self!r} is not a Classic, Ultralight or NTAG, so the reader cannot reach its NDEF"
        )
        raise self._antenna.locate(UnsupportedError(problem))

    async def _why_unwritable(self, window: Window, steps: Steps) -> str | None:
        raise NotImplementedError

    async def _format(self, message: bytes, allow_special: bool, overwrite: bool) -> None:
        """Make an area with an empty message, if `message` will then fit."""
        raise NotImplementedError

    async def read_ndef(self) -> list[AnyRecord]:
        """Return the records of the NDEF message, reading only as far as it goes.

        A tag that is blank or of another format raises `NoContentError`, and a cut or malformed
        message `BadContentError`. For an empty message, the list is empty.
        """
        async with self._hold():
            return await self._read_records(*await self._ndef_area(to_write=False))

    async def write_ndef(self, records: Iterable[AnyRecord]) -> None:
        """Replace the NDEF message of a formatted tag, and read it back.

        A tag that is pulled away holds the old message, an empty one or the new one. Before any
        write, a message that is too long is a `ValueError`, and a read-only tag a `LockedError`.
        """
        message = ndef.encode(records)
        async with self._changing("new message", in_steps=True):
            window, area = await self._ndef_area(to_write=True)
            offsets = await window.parse(
                lambda image: tlv.read_room(image, message, tlv.message_offsets(image, area))
            )
            await self._store_message(window, area, message, offsets)

    async def format_ndef(self, *, allow_special: bool = False, overwrite: bool = False) -> None:
        """Prepare a blank tag for `write_ndef`. One that is prepared already keeps its message.

        Cards need `allow_special`: this sets an Ultralight's one-time bits, and a Classic's keys.
        A tag that holds something else is a `ValueError`. With `overwrite`, any tag ends up empty.
        """
        await self._prepare(b"", allow_special, overwrite, keeps_message=not overwrite)

    async def _read_records(self, window: Window, area: tlv.Area) -> list[AnyRecord]:
        return await window.parse(lambda image: ndef.decode(tlv.read_message(image, area)))

    async def _prepare(
        self, message: bytes, allow_special: bool, overwrite: bool, *, keeps_message: bool
    ) -> None:
        check_opt_in(allow_special)
        check_overwrite(overwrite)
        async with self._changing("formatting", in_steps=True):
            try:
                window, area = await self._ndef_area(to_write=True)
            except (NoContentError, BadContentError):
                await self._format(message, allow_special, overwrite)
                return
            if keeps_message and await window.parse(lambda image: tlv.has_message(image, area)):
                return
            offsets = await window.parse(lambda image: tlv.fresh_offsets(image, area))
            if not overwrite:
                try:
                    offsets = await window.parse(lambda image: tlv.message_offsets(image, area))
                except NoContentError:
                    check_blank((await window.load(area.stop))[area.start :], overwrite)
            tlv.check_fit(message, len(offsets))
            await self._store_message(window, area, b"", offsets)

    async def _store_message(
        self, window: Window, area: tlv.Area, message: bytes, offsets: list[int]
    ) -> None:
        why: str | None = "it is marked read-only"
        if not area.is_read_only:
            steps = await window.plan(tlv.place_message(message, offsets))
            if not (why := await self._why_unwritable(window, steps)):
                await window.store(steps, _AFTER_CUT_WRITE)
                return
        room = max(tlv.capacity(len(offsets)), 0)
        sizes = f"a message of {len(message)} bytes in its room for {room}"
        raise self._antenna.locate(read_only(f"{self!r} cannot take {sizes}: {why}"))

    async def _check_writable(self, window: Window, steps: Steps) -> None:
        if why := await self._why_unwritable(window, steps):
            raise self._antenna.locate(read_only(f"{self!r} cannot take this write: {why}"))

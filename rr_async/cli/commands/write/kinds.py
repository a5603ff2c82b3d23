"""The kinds of write. `action` words one for the question, and `store` makes it."""

from attrs import frozen

from rr_async.contents.formats import Formats
from rr_async.contents.summary import Update, to_json
from rr_async.diagnostics.wording import counted
from rr_async.tags import Card, Tag
from rr_async.tags.contents import read_contents, write_contents
from rr_async.wire.text import quote_start


@frozen
class BytesWrite:
    offset: int
    data: bytes
    allow_special: bool

    def __str__(self) -> str:
        return f"{counted(len(self.data), 'byte')} at offset {self.offset}"

    async def action(self, tag: Tag | Card, formats: Formats) -> str:
        # No one should be asked about a write that cannot work.
        if self.offset + len(self.data) > (size := await tag.size()):
            raise ValueError(f"{self} run past the end: there are {size} bytes")
        risk = ", even outside the user area, where a mistake can ruin the tag permanently"
        present = await present_contents(tag, formats)
        return f"overwrite {self} of {tag.uid}, which {present}{risk * self.allow_special}"

    async def store(self, tag: Tag | Card, formats: Formats) -> dict[str, object]:
        await tag.write(self.offset, self.data, allow_special=self.allow_special)
        return {"offset": self.offset, "written": len(self.data)}


@frozen
class ContentsWrite:
    update: Update
    overwrite: bool
    allow_special: bool

    def __str__(self) -> str:
        return "the NDEF message" if isinstance(self.update, tuple) else "the library item"

    async def action(self, tag: Tag | Card, formats: Formats) -> str:
        present = await present_contents(tag, formats)
        risk = ", and if need be format it, which may be permanent" * self.allow_special
        return f"write {self} of {tag.uid}, which {present}{risk}"

    async def store(self, tag: Tag | Card, formats: Formats) -> dict[str, object]:
        stored = await write_contents(
            tag, self.update, formats, overwrite=self.overwrite, allow_special=self.allow_special
        )
        return {"contents": to_json(stored)}


@frozen
class SecurityWrite:
    secured: bool
    afis: tuple[int, int] | None

    def __str__(self) -> str:
        return f"the AFI for {'secured' if self.secured else 'unsecured'}"

    async def action(self, tag: Tag | Card, formats: Formats) -> str:
        return f"write {self} of {_iso15693(tag).uid}"

    async def store(self, tag: Tag | Card, formats: Formats) -> dict[str, object]:
        await _iso15693(tag).set_secured(self.secured, **({"afis": self.afis} if self.afis else {}))
        return {"secured": self.secured}


def _iso15693(tag: Tag | Card) -> Tag:
    if not isinstance(tag, Tag):
        raise ValueError(f"{tag.uid} is a card, and only an ISO15693 tag can be secured")
    return tag


async def present_contents(tag: Tag | Card, formats: Formats) -> str:
    """Return a phrase such as "is blank"."""
    found = await read_contents(tag, formats, check_all_bytes=True)
    if found.error:
        return f"holds contents that cannot be read ({found.error})"
    if found.item:
        return f"holds the library item {quote_start(found.item.id)}"
    if found.ndef is not None:
        return f"holds an NDEF message of {counted(len(found.ndef), 'record')}"
    return "holds bytes of an unknown format" if found.unknown else "is blank"

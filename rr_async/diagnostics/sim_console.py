"""Typed lines that move tags and set inputs on a simulated line."""

import asyncio
import inspect
from collections.abc import Awaitable, Callable
from random import Random

from rr_async.diagnostics.wording import as_ranges, counted
from rr_async.reader import is_card
from rr_async.sim import ClassicCard, Iso15693Tag, SimLine, SimReader, SriTag, UltralightCard
from rr_async.sim.tags.base import SimTag
from rr_async.wire.addresses import parse_number
from rr_async.wire.model import Model
from rr_async.wire.text import quote_start, strip_invisible
from rr_async.wire.uid import Uid, iso15693_uid

MAX_LINE_LENGTH = 200
_MAX_TAGS_AT_A_READER, _MAX_REMEMBERED = 1000, 10_000
_MAX_SECONDS = 3600
_SRI_PREFIX = 0xD0

_USAGE = {
    "put": ("READER [UID|tag|card]", "Lay a tag or card on a reader. The default is a new tag"),
    "take": ("READER [UID|all]", "Take one away. The default is the last that came"),
    "tap": ("READER [UID|tag|card] [SECONDS]", "Hold one to a reader, by default for 0.5 s"),
    "input": ("READER high|low", "Set an RR9001's input"),
    "list": ("[READER]", "Show the readers, with their tags, inputs and relays"),
    "wait": ("SECONDS", "Pause before the next line"),
    "help": ("", "Show this list. READER is an address"),
}


class SimConsole:
    def __init__(self, line: SimLine, seed: int) -> None:
        self._line = line
        self._random = Random(f"console {seed}")
        # A tag that comes back has the memory that it left with.
        self._remembered: dict[Uid, SimTag] = {}

    async def obey(self, typed: str) -> str:
        """Do what one line says, and return what was done. Raise `ValueError` for a wrong one."""
        if len(typed) > MAX_LINE_LENGTH:
            raise ValueError(f"a line has at most {MAX_LINE_LENGTH} characters")
        if not (words := strip_invisible(typed).partition("#")[0].lower().split()):
            return ""
        name, *arguments = words
        if name not in _USAGE:
            raise ValueError(f"{quote_start(name)} is not a command: use {', '.join(_USAGE)}")
        command: Callable[..., str | Awaitable[str]] = getattr(self, f"_{name}")
        try:
            inspect.signature(command).bind(*arguments)
        except TypeError:
            raise ValueError(f"write it as: {name} {_USAGE[name][0]}".rstrip()) from None
        answer = command(*arguments)
        return answer if isinstance(answer, str) else await answer

    def _put(self, address: str, what: str = "tag") -> str:
        reader = self._reader(address)
        return f"Put {self._place(reader, what, None).uid} on reader {reader.address}."

    def _tap(self, address: str, what: str = "tag", seconds: str | None = None) -> str:
        reader = self._reader(address)
        # No UID is as short as a number of seconds.
        if seconds is None and what[0] in "0123456789." and len(what) < 8:
            what, seconds = "tag", what
        time = 0.5 if seconds is None else _seconds(seconds)
        tag = self._place(reader, what, time)
        return f"Tapped {tag.uid} at reader {reader.address} for {time:g} s."

    def _take(self, address: str, what: str = "") -> str:
        reader = self._reader(address)
        uid = None if what in ("", "all") else _uid(what)
        if not (tags := [tag for tag in reader.tags if uid in (None, tag.uid)]):
            raise ValueError(f"reader {reader.address} has no {uid or 'tag'}")
        tags = tags if what else tags[-1:]
        for tag in tags:
            reader.remove(tag)
            self._remember(tag)
        taken = tags[0].uid if len(tags) == 1 else counted(len(tags), "tag")
        return f"Took {taken} from reader {reader.address}."

    def _input(self, address: str, level: str) -> str:
        reader = self._reader(address)
        if reader.model is not Model.RR9001:
            raise ValueError(
                f"reader {reader.address} is of the model {reader.model}, which has no input"
            )
        if level not in ("high", "low"):
            raise ValueError(f"an input is high or low, not {quote_start(level)}")
        reader.input = level == "high"
        return f"The input of reader {reader.address} is {level}."

    def _list(self, address: str | None = None) -> str:
        readers = self._line.readers if address is None else [self._reader(address)]
        return "\n".join(map(_describe, readers))

    async def _wait(self, seconds: str) -> str:
        await asyncio.sleep(_seconds(seconds))
        return ""

    def _help(self) -> str:
        return "\n".join(
            f"{f'{name} {words}':37}{about}" for name, (words, about) in _USAGE.items()
        )

    def _reader(self, text: str) -> SimReader:
        readers = self._line.readers
        try:
            address = parse_number(text)
            return next(reader for reader in readers if reader.address == address)
        except (ValueError, StopIteration):
            addresses = as_ranges({reader.address for reader in readers})
            raise ValueError(
                f"no reader has the address {quote_start(text)}: use {addresses}"
            ) from None

    def _place(self, reader: SimReader, what: str, seconds: float | None) -> SimTag:
        """Bring a tag to `reader`, from any reader at which it lies."""
        uid = self._new_uid(what) if what in ("tag", "card") else _uid(what)
        places = [(it, tag) for it in self._line.readers for tag in it.tags if tag.uid == uid]
        tag = places[0][1] if places else self._remembered.get(uid) or _new_tag(uid)
        if not isinstance(tag, Iso15693Tag) and reader.model is not Model.RR3036:
            raise ValueError(f"reader {reader.address} hears no cards: only an RR3036 does")
        if any(place is reader for place, _ in places):
            raise ValueError(f"{uid} is at reader {reader.address} already: take it first")
        if len(reader.tags) >= _MAX_TAGS_AT_A_READER:
            raise ValueError(f"reader {reader.address} is full, with {len(reader.tags)} tags")
        for place, its_tag in places:
            place.remove(its_tag)
        self._remember(tag)
        return reader.add(tag, seconds=seconds)

    def _new_uid(self, kind: str) -> Uid:
        if kind == "tag":
            return Uid(b"\xe0\x04\x01" + self._random.randbytes(5))
        # A first byte of 08 marks a random UID, and 88 a longer one.
        return Uid(b"\xc0" + self._random.randbytes(3))

    def _remember(self, tag: SimTag) -> None:
        self._remembered.pop(tag.uid, None)
        self._remembered[tag.uid] = tag
        if len(self._remembered) > _MAX_REMEMBERED:
            del self._remembered[next(iter(self._remembered))]


def _uid(text: str) -> Uid:
    uid = Uid(text)
    return uid if is_card(uid) or bytes(uid)[0] == _SRI_PREFIX else iso15693_uid(uid)


def _new_tag(uid: Uid) -> SimTag:
    match len(bytes(uid)):
        case 4:
            return ClassicCard(uid)
        case 7:
            return UltralightCard(uid, "ntag213")
        case 8:
            return SriTag(uid) if bytes(uid)[0] == _SRI_PREFIX else Iso15693Tag(uid)
    raise ValueError(f"no simulated card has a UID as long as {uid}: use 4, 7 or 8 bytes")


def _seconds(text: str) -> float:
    try:
        if 0 < (seconds := float(text.removesuffix("s"))) <= _MAX_SECONDS:
            return seconds
    except ValueError:
        pass
    raise ValueError(f"give seconds above 0 and up to {_MAX_SECONDS}, not {quote_start(text)}")


def _describe(reader: SimReader) -> str:
    about = f"Reader {reader.address}, {reader.model}"
    if reader.model is Model.RR9001:
        about += (
            f", input {'high' if reader.input else 'low'}, relay {'on' if reader.relay else 'off'}"
        )
    return f"{about}: {' '.join(str(tag.uid) for tag in reader.tags) or 'no tags'}"

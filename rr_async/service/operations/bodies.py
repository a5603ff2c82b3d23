"""The JSON of operations' requests and answers. Fields may be added, but never changed."""

from functools import reduce
from operator import or_
from typing import Annotated, Any, Literal, NotRequired, Self, get_args

from attrs import fields
from pydantic import BaseModel, ConfigDict, Field, WithJsonSchema, create_model, model_validator
from typing_extensions import TypedDict

from rr_async.contents.library import Item

# The largest tag has 2048 bytes, which is 6 KiB of hex with spaces.
MAX_BODY_BYTES = 16 * 1024
# A reader ignores commands while it beeps, and its longest pattern takes almost two hours.
MAX_BEEP_SECONDS = 10.0
MAX_PULSE_SECONDS = 60.0
MAX_BLOCKS = 256
MAX_BYTES = MAX_BLOCKS * 8

_BYTE = "[0-9A-Fa-f]{2}"
_NEXT_BYTE = f"([ :-]?{_BYTE})"
_CARD_UID = f"{_BYTE}({_NEXT_BYTE}{{3}}|{_NEXT_BYTE}{{6}}|{_NEXT_BYTE}{{9}})"
# One that ends in E0, and does not start so, is taken to be written backwards.
_NOT_E0 = "([0-9A-DFa-df][0-9A-Fa-f]|[Ee][1-9A-Fa-f])"
_TAG_UID = f"([Ee]0{_NEXT_BYTE}{{7}}|{_BYTE}{_NEXT_BYTE}{{6}}[ :-]?{_NOT_E0})"
_HEX_GROUP = f"((0[xX])?({_BYTE})+|0[xX][0-9A-Fa-f])"


def _text_schema(pattern: str) -> WithJsonSchema:
    return WithJsonSchema({"type": "string", "pattern": f"^{pattern}$"})


# These patterns are only for the OpenAPI document. The library validates, with clearer errors.
UidText = Annotated[str, _text_schema(f"({_CARD_UID}|{_BYTE}{_NEXT_BYTE}{{7}})")]
Iso15693UidText = Annotated[str, _text_schema(_TAG_UID)]
TagOrCardUidText = Annotated[str, _text_schema(f"({_CARD_UID}|{_TAG_UID})")]
HexText = Annotated[str, _text_schema(rf"({_HEX_GROUP}?[\s:,-])*{_HEX_GROUP}?")]
BlockSize = Annotated[int, WithJsonSchema({"type": "integer", "enum": [4, 8]})]


def _int_if_whole(value: object) -> object:
    return int(value) if type(value) is float and value.is_integer() else value


class _Request(BaseModel):
    # Neither the text "off" nor a misspelt key may switch anything.
    model_config = ConfigDict(strict=True, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _accept_whole_floats(cls, body: object) -> object:
        """To JSON, 8.0 is an integer."""
        if not isinstance(body, dict):
            return body
        return {
            key: [*map(_int_if_whole, value)] if type(value) is list else _int_if_whole(value)
            for key, value in body.items()
        }


class Relay(_Request):
    active: bool


class Pulse(_Request):
    seconds: float = Field(
        ge=0.01, le=MAX_PULSE_SECONDS, description="How long the relay is active."
    )


class Outputs(_Request):
    output1: bool
    output2: bool


class Beep(_Request):
    on: float = Field(
        default=0.1, ge=0, le=MAX_BEEP_SECONDS, description="Seconds, in steps of 0.05."
    )
    off: float = Field(
        default=0.1, ge=0, le=MAX_BEEP_SECONDS, description="Seconds of silence after."
    )
    times: int = Field(default=1, ge=1, le=255)

    def check_length(self) -> None:
        if (self.on + self.off) * self.times > MAX_BEEP_SECONDS:
            raise ValueError(
                f"a pattern may last {MAX_BEEP_SECONDS:g} s, as no tag is seen meanwhile"
            )


class MemoryRead(_Request):
    offset: int = Field(default=0, ge=0, le=MAX_BYTES)
    length: int | None = Field(default=None, ge=0, le=MAX_BYTES)
    blocks: int | None = Field(default=None, ge=1, le=MAX_BLOCKS)
    block_size: BlockSize | None = None


class SecurityRead(_Request):
    afis: list[Annotated[int, Field(ge=0, le=255)]] = Field(
        default=[0x07, 0xC2],
        min_length=2,
        max_length=2,
        json_schema_extra={"uniqueItems": True},
        description="The AFI of a secured tag, and that of one on loan.",
    )


class SecurityWrite(SecurityRead):
    secured: bool


class MemoryWrite(_Request):
    offset: int = Field(ge=0, le=MAX_BYTES, description="Bytes from the start of block 0.")
    data: HexText = Field(description="The bytes in hex.", examples=["48656C6C6F"])
    allow_special: bool = Field(
        default=False, description="Allow blocks outside the user area, which may lock for good."
    )
    blocks: int | None = Field(
        default=None, ge=1, le=MAX_BLOCKS, description="For a chip that does not report its size."
    )
    block_size: BlockSize | None = None


class UriRecord(_Request):
    kind: Literal["uri"]
    uri: str


class TextRecord(_Request):
    kind: Literal["text"]
    text: str
    language: str = Field(default="en", max_length=63, pattern=r"^[\x00-\x7F]*$")


def _tnf_with_empty_fields(tnf: int, *names: str) -> dict[str, Any]:
    empty = {name: {"pattern": r"^[\s:,-]*$"} for name in names}
    return {"properties": {"tnf": {"const": tnf}, **empty}}


_TNF_RULES: list[Any] = [
    {"properties": {"tnf": {"enum": [1, 2, 3, 4, 7]}}},
    _tnf_with_empty_fields(0, "type", "payload", "id"),
    _tnf_with_empty_fields(5, "type"),
]


class OtherRecord(_Request):
    model_config = ConfigDict(json_schema_extra={"anyOf": _TNF_RULES})

    kind: Literal["record"]
    tnf: int
    type: HexText = Field(max_length=510, json_schema_extra={"maxLength": 510})
    payload: HexText
    id: HexText = Field(default="", max_length=510, json_schema_extra={"maxLength": 510})


class UnknownField(_Request):
    number: int = Field(ge=0, le=0xFFFF)
    data: HexText
    compaction: int | None = Field(default=None, ge=0, le=7)


# An item's other numbers are bytes.
_ITEM_RANGES = {
    "usage": (0, 15),
    "sub_usage": (1, 15),
    "branch": (0, 0xFFF),
    "library": (0, 0xFFFFF),
    "custom": (-(2**31), 2**31 - 1),
}


def _item_field(name: str, kind: Any) -> tuple[Any, None]:
    if name == "unknown":
        return list[UnknownField] | None, None
    low, high = _ITEM_RANGES.get(name, (0, 255))
    bound = {str: Annotated[str, Field(min_length=1)], int: Annotated[int, Field(ge=low, le=high)]}
    return reduce(or_, (bound.get(each, each) for each in get_args(kind) or [kind])), None


_ITEM_FIELDS: dict[str, Any] = {
    each.name: _item_field(each.name, each.type) for each in fields(Item)
}
ItemChange = create_model("ItemChange", __base__=_Request, **_ITEM_FIELDS)
ItemFields = Annotated[
    dict[str, Any],
    WithJsonSchema({"type": "object", "propertyNames": {"enum": [*_ITEM_FIELDS]}}),
]
NdefRecords = list[Annotated[UriRecord | TextRecord | OtherRecord, Field(discriminator="kind")]]


def _requires_field(name: str, kind: str) -> dict[str, Any]:
    return {"required": [name], "properties": {name: {"type": kind}}}


class ContentsWrite(_Request):
    model_config = ConfigDict(
        json_schema_extra={
            "oneOf": [_requires_field("ndef", "array"), _requires_field("item", "object")]
        }
    )

    ndef: NdefRecords | None = None
    item: ItemChange | None = Field(  # type: ignore[valid-type]
        default=None, description="Fields to set. Null removes one."
    )
    error: None = Field(default=None, description="Accepted so that a response can be sent back.")
    overwrite: bool = Field(default=False, description="Replace contents of another format.")
    allow_special: bool = Field(default=False, description="Format a card, which may be for good.")


class Contents(TypedDict):
    """What a tag holds. Anyone may have written it, so show it as plain text."""

    ndef: Annotated[NdefRecords | None, Field(description="Null if the tag holds no NDEF message.")]
    item: Annotated[ItemFields | None, Field(description="Null if the tag holds no library item.")]
    error: Annotated[
        str | None, Field(description="Why the contents, or a part of them, are missing.")
    ]
    unknown: NotRequired[
        Annotated[bool, Field(description="Given if the tag has bytes of another format.")]
    ]


class Memory(BaseModel):
    uid: str
    offset: int
    data: str = Field(description="The bytes in upper-case hex.")


class Security(BaseModel):
    uid: str
    secured: bool | None = Field(description="Null if the tag has neither of the two AFIs.")


class TagState(BaseModel):
    uid: str
    bus: str
    reader: str
    address: int
    since: str = Field(description="When it arrived, in ISO 8601 and UTC.")
    stale: bool = Field(description="Whether its reader is offline, so that it may have left.")
    dsfid: int | None
    data: str | None = Field(description="What was read on arrival or after a write, in hex.")
    error: str | None = Field(description="Why that read failed.")
    contents: Contents | None = Field(description="What it holds, if that is read.")


class CountRequest(_Request):
    """Give `readers` or a `zone`. With neither, all readers are counted."""

    model_config = ConfigDict(json_schema_extra={"maxProperties": 1})

    readers: list[str] | None = Field(default=None, min_length=1, description="Their names.")
    zone: str | None = None

    @model_validator(mode="after")
    def _refuse_both(self) -> Self:
        if self.readers is not None and self.zone is not None:
            raise ValueError("give readers or a zone, not both")
        return self


class Count(BaseModel):
    tags: list[TagState]
    incomplete: dict[str, str] = Field(
        description="The readers that could not be counted, and why. Their tags are `stale`."
    )

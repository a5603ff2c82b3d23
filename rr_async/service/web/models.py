"""The JSON of requests and responses. Fields may be added, but never changed."""

from typing import Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

# A reader is deaf while it beeps, and its longest pattern takes almost two hours.
LONGEST_BEEP = 10.0


class _Request(BaseModel):
    # Neither the text "off" nor a misspelt key may switch anything.
    model_config = ConfigDict(strict=True, extra="forbid")


class Relay(_Request):
    active: bool


class Outputs(_Request):
    output1: bool
    output2: bool


class Beep(_Request):
    on: float = Field(default=0.1, ge=0, description="Seconds of sound, in steps of 0.05.")
    off: float = Field(default=0.1, ge=0, description="Seconds of silence after each sound.")
    times: int = Field(default=1, ge=1, le=255)

    @model_validator(mode="after")
    def _check_length(self) -> Self:
        if (self.on + self.off) * self.times > LONGEST_BEEP:
            raise ValueError(f"a pattern may last {LONGEST_BEEP:g} s, as no tag is seen meanwhile")
        return self


class MemoryWrite(_Request):
    offset: int = Field(ge=0, description="Bytes from the start of block 0.")
    data: str = Field(description="The bytes in hex.", examples=["48656C6C6F"])
    allow_special: bool = Field(
        default=False, description="Allow blocks outside the user area, which may lock for good."
    )
    blocks: int | None = Field(default=None, description="For a chip that does not tell its size.")
    block_size: int | None = None


class Memory(BaseModel):
    uid: str
    offset: int
    data: str = Field(description="The bytes in upper-case hex.")


class BusState(BaseModel):
    name: str
    url: str
    connected: bool
    exchanges: int
    timeouts: int
    crc_errors: int


class ReaderState(BaseModel):
    name: str
    bus: str
    address: int
    model: str | None = Field(description="Null until the reader has answered, unless named.")
    online: bool
    reason: str | None = Field(description="Why it is not online.")
    tags: list[str] = Field(description="UIDs. For an offline reader, the last known.")
    exchanges: int
    timeouts: int
    mean_latency: float = Field(description="Seconds from a command to its whole reply.")


class TagState(BaseModel):
    uid: str
    bus: str
    reader: str
    address: int
    since: str = Field(description="When it arrived, in ISO 8601 and UTC.")
    stale: bool = Field(description="Whether its reader is offline, so that it may have left.")
    dsfid: int | None
    data: str | None = Field(description="What was read on arrival, in hex.")
    error: str | None = Field(description="Why that read failed.")


class Problem(BaseModel):
    error: str = Field(description="A stable name for programs, such as no_tag.")
    reason: str = Field(description="What happened and what to try, for people.")
    written: int | None = Field(
        default=None, description="With incomplete_write: how many bytes are safely written."
    )

"""What the bytes on a tag mean, with no I/O: NDEF messages and library items."""

from rr_async.contents import library, ndef
from rr_async.contents.summary import Contents

__all__ = ["Contents", "library", "ndef"]

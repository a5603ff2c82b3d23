"""The reader models."""

from enum import StrEnum

from rr_async.wire.text import quote_start

_OTHER_NAMES = {"rr9201": "rr9001", "rr9001lite": "lite"}


class Model(StrEnum):
    """A reader model. `Model("RR9201")` and `Model("RR9001-Lite")` work too."""

    RR9001 = "rr9001"
    LITE = "lite"
    RR3036 = "rr3036"

    @classmethod
    def _missing_(cls, value: object) -> "Model":
        if not isinstance(value, str):
            raise TypeError(f"a model is a Model or its name, not {type(value).__name__}")
        name = "".join(filter(str.isalnum, value.lower()))
        for model in cls:
            if model.value == _OTHER_NAMES.get(name, name):
                return model
        known = "rr9001 (also for RR9201), lite or rr3036"
        raise ValueError(f"unknown model {quote_start(value)}: use {known}")

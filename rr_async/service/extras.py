"""Turn a missing optional dependency into an error that names the extra to install."""

from collections.abc import Iterator
from contextlib import contextmanager


class MissingExtraError(ImportError):
    """A package of an optional extra is not installed."""


@contextmanager
def requires_extra(extra: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"{error.name} is missing, which comes with the extra {extra!r}. "
            f'In a clone of rr-async, run: pip install ".[{extra}]"',
            name=error.name,
        ) from error

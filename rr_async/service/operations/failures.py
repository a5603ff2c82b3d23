"""Why a request failed: a name for programs, a reason for people, and a status for HTTP."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from rr_async import errors
from rr_async.service.journal.files import JournalError

# The first matching row is used.
_STATUSES: tuple[tuple[type[errors.RRError], int, str], ...] = (
    # No 5xx, because proxies and HTTP clients repeat those by themselves.
    (errors.OutcomeUnknownError, 424, "outcome_unknown"),
    (errors.IncompleteWriteError, 409, "incomplete_write"),
    (errors.NoTagError, 404, "no_tag"),
    (errors.LockedError, 409, "locked"),
    (errors.FieldOffError, 409, "field_off"),
    (errors.NoContentError, 409, "no_content"),
    (errors.BadContentError, 409, "bad_content"),
    (errors.StatusError, 409, "refused"),
    (errors.UnsupportedError, 422, "unsupported"),
    (errors.UnknownGeometryError, 422, "unknown_geometry"),
    (errors.LinkError, 503, "link_down"),
    (errors.BusOverloadedError, 503, "overloaded"),
    (JournalError, 503, "journal_failed"),
    (errors.ReaderTimeoutError, 504, "reader_timeout"),
    (errors.RRError, 502, "failed"),
)


class RequestError(Exception):
    def __init__(
        self, status: int, error: str, reason: str, headers: Mapping[str, str] | None = None
    ) -> None:
        super().__init__(reason)
        self.status = status
        self.headers = headers
        self.body: dict[str, Any] = {"error": error, "reason": reason}


def invalid_request(reason: str) -> RequestError:
    return RequestError(422, "invalid_request", reason)


def from_library_error(error: errors.RRError) -> RequestError:
    status, name = next(row[1:] for row in _STATUSES if isinstance(error, row[0]))
    failure = RequestError(status, name, _with_json_option_names(error))
    if isinstance(error, errors.IncompleteWriteError):
        failure.body["written"] = error.written
    if error.may_have_changed:
        failure.body["may_have_changed"] = True
    return failure


def from_validation(details: Iterable[Mapping[str, Any]]) -> RequestError:
    # The input is left out: under an app's own dependencies, it may be a credential.
    messages = (f"{'.'.join(map(str, each['loc']))}: {each['msg']}" for each in details)
    return invalid_request("; ".join(messages)[:1000])


def parse_json(body: bytes) -> Any:
    try:
        return json.loads(body.decode("utf-8-sig"))
    except (ValueError, RecursionError) as error:
        raise invalid_request(f"the body is not JSON in UTF-8: {error}") from None


@contextmanager
def refusing_bad_arguments(status: int = 422, name: str = "invalid_request") -> Iterator[None]:
    """Turn `ValueError` into a refusal. Use it only around our calls, never an app's own code."""
    try:
        yield
    except ValueError as error:
        raise RequestError(status, name, _with_json_option_names(error)) from None


def _with_json_option_names(error: Exception) -> str:
    return re.sub(r"\b(allow_special|overwrite)=True", r'"\1": true', str(error))

"""Times as people type them."""

import re
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from zoneinfo import ZoneInfo

_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400, "w": 604_800}
_SPAN = r"([0-9]{1,9}(?:\.[0-9]+)?) ?(min|[smhdw]) ?"
_DAYS_BACK = {"today": 0, "yesterday": 1}
_MOMENT = re.compile(
    r"(?P<day>today|yesterday|\d{4}-\d\d?-\d\d?)?[ T]?"
    r"(?P<hour>\d\d?(?=:))?(?P<rest>(?(hour)(:\d\d){1,2}([.,]\d+)?))"
    r" ?(?P<zone>[+-]\d\d(:?\d\d)?|[a-z][\w/+-]*)?",
    re.ASCII | re.IGNORECASE,
)


def parse_time(text: str, now: datetime) -> datetime:
    """Take a date, a time of day or both, local unless a zone follows, or a span before `now`."""
    typed = " ".join(text.split())
    try:
        if typed == "now" or re.fullmatch(rf"({_SPAN})+(ago)?", typed):
            seconds = sum(float(n) * _SECONDS[unit] for n, unit in re.findall(_SPAN, typed))
            return now.astimezone(UTC) - timedelta(seconds=seconds)
        if (match := _MOMENT.fullmatch(typed)) and (match["day"] or match["hour"]):
            zone = _zone(match["zone"])
            day = _day((match["day"] or "today").lower(), now.astimezone(zone).date())
            clock = time.fromisoformat((match["hour"] or "0").zfill(2) + match["rest"])
            return datetime.combine(day, clock, zone).astimezone(UTC)
    except (ValueError, OverflowError, OSError) as error:
        raise ValueError(f"{text!r} is not a valid time: {error}") from None
    raise ValueError(
        f"{text!r} is not a valid time: write it as 2030-03-01, '2030-03-01 14:00' or 2h"
    )


def _day(text: str, today: date) -> date:
    if text in _DAYS_BACK:
        return today - timedelta(days=_DAYS_BACK[text])
    return date(*map(int, text.split("-")))


def _zone(text: str | None) -> tzinfo | None:
    if text is None:
        return None
    if text.upper() in ("Z", "UTC", "GMT"):
        return UTC
    if text[0] in "+-":
        return time.fromisoformat(f"00:00{text}").tzinfo
    try:
        return ZoneInfo(text)
    except (KeyError, ValueError, OSError):
        raise ValueError(
            f"the zone {text} is unknown: use one like Z, +01:00 or Europe/Rome"
        ) from None

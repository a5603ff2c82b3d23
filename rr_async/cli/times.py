"""Times as people type them."""

import re
import unicodedata
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from rr_async.wire.text import quote_start, strip_invisible

_UNITS = {
    "s sec secs second seconds": 1,
    "m min mins minute minutes": 60,
    "h hr hrs hour hours": 3600,
    "d day days": 86_400,
    "w week weeks": 604_800,
}
_SECONDS = {unit: seconds for units, seconds in _UNITS.items() for unit in units.split()}
_SPAN = r"([0-9]{1,9}(?:\.[0-9]+)?|an?(?= )) ?([a-zA-Z]++)(?:,| and)? ?"
_DAYS_BACK = {"today": 0, "yesterday": 1}
_MOMENT = re.compile(
    r"(?P<day>today|yesterday|\d{4}(?P<mark>[-/.])\d\d?(?P=mark)\d\d?)?(?:,? |[T_])?"
    r"(?:(?P<hour>\d\d?)(?=:| ?[ap]\.?m\b)(?P<rest>(?::\d\d){0,2}(?:(?<=:\d\d:\d\d)[.,]\d+)?)"
    r"(?: ?(?P<half>[ap])\.?m\b\.?)?)?"
    r" ?(?P<zone>[+-][\d:]+|[a-z][\w/+:-]*)?",
    re.ASCII | re.IGNORECASE,
)
_OFFSET = re.compile(r"(?:UTC|GMT)?([+-])(\d\d?)(?::?([0-5]\d))?", re.IGNORECASE)
_LARGEST_OFFSET = timedelta(hours=14)
_MAX_LENGTH = 100
_EXAMPLES = 'write it as 2030-03-01, "2030-03-01 14:00" or 2h'


def parse_time(text: str, now: datetime) -> datetime:
    """Take a date, a time of day or both, local unless a zone follows, or a span before `now`."""
    plain = unicodedata.normalize("NFKC", strip_invisible(text)).replace("\N{MINUS SIGN}", "-")
    typed = " ".join(plain.strip("'\"").split())
    try:
        if len(typed) > _MAX_LENGTH:
            raise ValueError(_EXAMPLES)
        if typed.lower() == "now":
            return now.astimezone(UTC)
        if (match := _MOMENT.fullmatch(typed)) and (match["day"] or match["hour"]):
            return _moment(match, now).astimezone(UTC)
        if span := re.fullmatch(rf"((?:{_SPAN})+?)(?i:ago)?", typed):
            return now.astimezone(UTC) - _duration(span[1])
        if re.match(r"\d\d?[-/.]\d\d?[-/.]\d\d", typed):
            raise ValueError("countries differ on its order: put the year first, as in 2030-03-01")
        raise ValueError(_EXAMPLES)
    except (ValueError, OverflowError, OSError) as error:
        raise ValueError(f"{quote_start(text)} is not a valid time: {error}") from None


def _duration(text: str) -> timedelta:
    seconds = 0.0
    for number, unit in re.findall(_SPAN, text):
        # A capital M may mean months.
        if unit == "M" or unit.lower() not in _SECONDS:
            raise ValueError("give a span in seconds, minutes, hours, days or weeks, as in 90min")
        seconds += (1 if number.isalpha() else float(number)) * _SECONDS[unit.lower()]
    return timedelta(seconds=seconds)


def _moment(match: re.Match[str], now: datetime) -> datetime:
    if not match["hour"] and match.string[match.end("day") :].startswith("-"):
        raise ValueError(
            "what follows the date could be a time of day or a zone: "
            'write "2030-03-01 08:00" or "2030-03-01 00:00-08:00"'
        )
    zone = _zone(match["zone"])
    day = _day((match["day"] or "today").lower(), now.astimezone(zone).date())
    hour = int(match["hour"] or 0)
    if match["half"]:
        if not 1 <= hour <= 12:
            raise ValueError("with am or pm, the hour is from 1 to 12")
        hour = hour % 12 + (12 if match["half"].lower() == "p" else 0)
    return datetime.combine(day, time.fromisoformat(f"{hour:02}{match['rest'] or ''}"), zone)


def _day(text: str, today: date) -> date:
    if text in _DAYS_BACK:
        return today - timedelta(days=_DAYS_BACK[text])
    return date(*map(int, re.split("[-/.]", text)))


def _zone(text: str | None) -> tzinfo | None:
    if text is None:
        return None
    if text.upper() in ("Z", "UTC", "GMT"):
        return UTC
    if written := _OFFSET.fullmatch(text):
        offset = timedelta(hours=int(written[2]), minutes=int(written[3] or 0))
        if offset > _LARGEST_OFFSET:
            raise ValueError("no zone is more than 14 hours from UTC")
        return timezone(-offset if written[1] == "-" else offset)
    try:
        return ZoneInfo(text)
    except (KeyError, ValueError, OSError):
        raise ValueError(
            f"the zone {text} is unknown: use one like Z, +01:00 or Europe/Rome"
        ) from None

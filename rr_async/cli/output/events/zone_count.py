"""A `zone_counted` event in words."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

from rr_async.diagnostics.wording import counted


def describe_count(event: Mapping[str, Any]) -> str:
    """The names in it are users' text, so escape it."""
    if event["initial"]:
        parts = [f"{counted(len(event['added']), 'tag')} in stock"]
    else:
        changes = [f"{key} {' '.join(event[key])}" for key in ("taken", "added") if event[key]]
        parts = changes or ["no change"]
    if event["opened"] is not None:
        parts.append(f"opened {datetime.fromisoformat(event['opened']).astimezone():%H:%M:%S}")
    parts += [f"{name} not counted: {why}" for name, why in event["incomplete"].items()]
    return "; ".join(filter(None, [*parts, event["reason"]]))

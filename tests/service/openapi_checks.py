"""Hooks for Schemathesis, whose own check takes every 422 to a valid request for a mismatch."""

import re

import schemathesis

# What depends on the tag, or on several fields at once.
BEYOND_A_SCHEMA = re.compile("past the end|a pattern may last|is written backwards")


@schemathesis.check
def refusals_are_foretold(context, response, case):
    if response.status_code != 422 or not case.meta.generation.mode.is_positive:
        return
    error, reason = response.json()["error"], response.json()["reason"]
    if case.path.endswith("/contents"):
        # The formats have many rules of their own. Only a body's shape can be told.
        assert not re.match("body|give exactly one", reason), reason
    else:
        assert error == "unsupported" or BEYOND_A_SCHEMA.search(reason), reason


@schemathesis.hook
def before_call(context, case, kwargs):
    """Pulses and beeps take real time, so shorten those that would be accepted."""
    if case.meta.generation.mode.is_positive and isinstance(case.body, dict):
        for key in case.body.keys() & {"seconds", "on", "off"}:
            case.body[key] = min(case.body[key], 0.01)

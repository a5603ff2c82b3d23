"""Hooks for Schemathesis."""

import schemathesis


@schemathesis.check
def refusals_are_foretold(context, response, case):
    """No schema can hold a tag's size, and programs rely on the 422 for going beyond it."""
    if response.status_code == 422 and case.meta.generation.mode.is_positive:
        assert "past the end" in response.json()["reason"], response.json()


@schemathesis.hook
def before_call(context, case, kwargs):
    """Pulses and beeps take real time, so shorten those that would be accepted."""
    if case.meta.generation.mode.is_positive and isinstance(case.body, dict):
        if case.path.endswith("/pulse"):
            case.body["seconds"] = 0.01
        elif case.path.endswith("/beep"):
            case.body.update(on=0, off=0)

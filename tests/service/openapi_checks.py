"""Hooks for Schemathesis, whose own check takes every 422 to a valid request for a mismatch."""

import re

import schemathesis

# What depends on the reader's model, on the tag, or on several fields at once.
BEYOND_A_SCHEMA = re.compile("past the end|a pattern may last|is written backwards")


@schemathesis.check
def refusals_are_foretold(context, response, case):
    if response.status_code == 422 and case.meta.generation.mode.is_positive:
        problem = response.json()
        is_foretold = problem["error"] == "unsupported" or BEYOND_A_SCHEMA.search(problem["reason"])
        assert is_foretold, f"the document allows what is refused: {problem}"

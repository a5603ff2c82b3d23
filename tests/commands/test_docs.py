"""The tables in the docs match the code."""

import inspect
import re
from pathlib import Path

import pytest

from rr_async.commands.base import Effect
from rr_async.commands.status import ERROR_CODES, STATUSES
from rr_async.wire.model import Model
from tests.commands.literal import FAMILIES, LISTED, PUBLIC_COMMANDS

DOCS = Path(__file__).parents[2] / "docs"


def rows():
    sections = re.split(r"^## `(\w+)`$", (DOCS / "commands.md").read_text("utf-8"), flags=re.M)
    texts = dict(zip(sections[1::2], sections[2::2], strict=True))
    for family in FAMILIES:
        text = texts[family.__name__.rpartition(".")[2]]
        for name, arguments, cells in re.findall(r"^\| `(\w+)\((.*?)\)` \|(.*)", text, re.M):
            yield getattr(family, name), arguments, [cell.strip() for cell in cells.split("|")]


def test_every_command_has_one_row():
    assert sorted((kind for kind, _, _ in rows()), key=repr) == sorted(PUBLIC_COMMANDS, key=repr)


@pytest.mark.parametrize(("kind", "arguments", "cells"), list(rows()))
def test_a_row_is_true(kind, arguments, cells):
    assert arguments == ", ".join(
        name if parameter.default is parameter.empty else f"{name}={parameter.default}"
        for name, parameter in inspect.signature(kind).parameters.items()
        if parameter.kind is not parameter.KEYWORD_ONLY
    )
    variants = [case.command for case in LISTED if type(case.command) is kind]
    truths = [{model in command.models for command in variants} for model in Model]
    truths.append({command.effect is not Effect.ACTS for command in variants})
    # Any other text names a condition, so the variants must differ.
    claims = {"yes": {True}, "no": {False}, "": {False}}
    assert [claims.get(cell, {True, False}) for cell in cells[:4]] == truths


def test_every_status_and_code_is_listed():
    lines = (DOCS / "protocol.md").read_text("utf-8").splitlines()
    for status, meaning in STATUSES.items():
        (row,) = (x for x in lines if re.match(rf"\| {status:02X} (\| )?`{meaning.name}`", x))
        for code, its_meaning in ERROR_CODES.get(status, {}).items():
            elsewhere = its_meaning.name == "maker_error" or (status, code) == (0x10, 0x1F)
            assert elsewhere or f"{code:02X} `{its_meaning.name}`" in row

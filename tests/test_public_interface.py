"""Programs written against a release must keep working, so the list may only grow.

After adding a public name or argument, run `python -m tests.test_public_interface` to list it.
That refuses to drop a name, or to change a signature by more than optional arguments.
"""

import enum
import importlib
import inspect
import re
from pathlib import Path

import attrs
import pytest

from rr_async.commands import Command

LISTING = Path(__file__).with_name("public_interface.txt")
FAMILIES = ["reader", "iso15693", "iso14443a", "iso14443b", "sri"]
MODULES = ["", ".tags", ".sim", ".service", *(f".commands.{family}" for family in FAMILIES)]
MODULES += [".contents", ".contents.ndef", ".contents.library", ".client"]


def parameters(function):
    signature = inspect.signature(function)
    bare = [
        p.replace(annotation=p.empty)
        for p in signature.parameters.values()
        if p.name not in ("self", "cls")
    ]
    text = str(signature.replace(parameters=bare, return_annotation=signature.empty))
    return re.sub(r"<function .*?>", "...", text)


def describe(name, value):
    if not inspect.isclass(value):
        yield name + (parameters(value) if inspect.isfunction(value) else "")
    elif issubclass(value, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value!r}" for member in value)
    elif issubclass(value, Exception):
        yield f"{name} < {', '.join(base.__name__ for base in value.__bases__)}"
    elif issubclass(value, Command):
        yield name + parameters(value)
    else:
        yield from describe_class(name, value)


def describe_class(name, kind):
    from_a_bus = kind.__module__.startswith(
        ("rr_async.reader", "rr_async.tags", "rr_async.sim.reader")
    )
    yield name + ("" if from_a_bus and not attrs.has(kind) else parameters(kind))
    for member, value in inspect.getmembers_static(kind):
        if not member.startswith("_"):
            function = getattr(value, "__func__", value)
            waits = "await " if inspect.iscoroutinefunction(function) else ""
            call = parameters(function) if inspect.isfunction(function) else ""
            yield f"{waits}{name}.{member}{call}"


def public_interface():
    for suffix in MODULES:
        module = importlib.import_module(f"rr_async{suffix}")
        for name in module.__all__:
            yield from describe(f"{module.__name__}.{name}", getattr(module, name))


def test_the_public_interface_is_as_listed():
    assert list(public_interface()) == LISTING.read_text("utf-8").splitlines()


def undocumented():
    for suffix in MODULES:
        module = importlib.import_module(f"rr_async{suffix}")
        for name in module.__all__:
            value = getattr(module, name)
            if not (inspect.isclass(value) or inspect.isfunction(value)):
                continue
            if not value.__doc__:
                yield name
            if inspect.isclass(value) and not issubclass(value, enum.Enum | Exception | Command):
                yield from (f"{name}.{member}" for member in undocumented_members(value))


def undocumented_members(kind):
    for member, value in inspect.getmembers(kind):
        is_code = inspect.isroutine(value) or isinstance(value, property)
        if is_code and not member.startswith("_") and not inspect.getdoc(value):
            yield member


def test_every_public_name_has_a_docstring():
    assert list(undocumented()) == []


def keeps(new, old):
    """Tell whether a program written against the line `old` still runs with the line `new`."""
    (name, _, was), (new_name, _, now) = (
        line.removesuffix(")").partition("(") for line in (old, new)
    )
    if name != new_name or not now.startswith(was):
        return False
    added = now[len(was) :]
    if was and added and not added.startswith(", "):
        return False
    return all("=" in part or "*" in part for part in added.split(", ") if part)


@pytest.mark.parametrize(
    ("old", "new", "is_kept"),
    [
        ("f(a, b=1)", "f(a, b=1, *, c=None, **more)", True),
        ("f()", "f(a=1)", True),
        ("f(a, b=1)", "f(a, b=10)", False),
        ("f(a)", "f(a, b)", False),
        ("f(a, b)", "f(a)", False),
        ("f(a)", "await f(a)", False),
    ],
)
def test_what_counts_as_kept(old, new, is_kept):
    assert keeps(new, old) is is_kept


if __name__ == "__main__":
    lines = list(public_interface())
    listed = LISTING.read_text("utf-8").splitlines()
    if lost := [old for old in listed if not any(keeps(new, old) for new in lines)]:
        raise SystemExit("\n".join(["This would break released programs:", *lost]))
    LISTING.write_text("".join(f"{line}\n" for line in lines), "utf-8")

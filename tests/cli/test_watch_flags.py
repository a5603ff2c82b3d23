import attrs
import pytest

from rr_async.cli.commands.watch import watch
from rr_async.monitor.options import Options


def parsed(*flags):
    given = watch.make_context("watch", ["sim://", *flags]).params
    return {name: given[name] for name in attrs.fields_dict(Options) if given[name] is not None}


def test_every_option_has_a_flag_that_is_unset_by_default():
    assert parsed() == {}


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--afi 0x91", {"afi": 0x91}),
        ("--cards --no-iso15693", {"cards": True, "iso15693": False}),
        ("--iso15693 --contents --input", {"iso15693": True, "contents": True, "input": True}),
        ("--read 4:16", {"read": (4, 16)}),
        ("--interval 0 --max-interval 0.1", {"interval": 0, "max_interval": 0.1}),
        ("--leave-after 2 --renew-interval 60", {"leave_after": 2, "renew_interval": 60}),
    ],
)
def test_flags_become_options(flags, options):
    assert parsed(*flags.split()) == options

import pytest

from rr_async.diagnostics.wording import cmd_quoted


@pytest.mark.parametrize(
    ("argument", "quoted"),
    [
        ("COM3", "COM3"),
        (r"C:\sites\hall.toml", r"C:\sites\hall.toml"),
        ("socket://host:6000", "socket://host:6000"),
        ("", '""'),
        ("my site.toml", '"my site.toml"'),
        ("R&D^<1>|(a),b;c=d", '"R&D^<1>|(a),b;c=d"'),
        ("C:\\a b\\", r'"C:\a b\\"'),
        (r'a"&\"b', r'"a""&\\""b"'),
        ("id=%01%02", '"id=%01%02"'),
        (r"a\%PATH%b", r'"a\\"%"PATH"%"b"'),
    ],
)
def test_quoting_for_cmd(argument, quoted):
    assert cmd_quoted(argument) == quoted

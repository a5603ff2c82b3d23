"""The check of circles and private names finds each kind of fault."""

import runpy
from pathlib import Path

import pytest

main = runpy.run_path(Path(__file__).parents[1] / ".ci" / "structure.py")["main"]

OWNER = "_LIMIT = 1\nclass Box:\n    def __init__(self):\n        self._lid = 1\n"


@pytest.fixture
def check(tmp_path, capsys):
    def run(files):
        for name, text in {"low/box.py": OWNER, **files}.items():
            path = tmp_path / "top" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
            (path.parent / "__init__.py").touch()
        return main(tmp_path / "top"), capsys.readouterr().out

    return run


def test_a_package_may_use_its_own_underscores(check):
    failed, _ = check({"low/user.py": "from top.low.box import Box, _LIMIT\nBox()._lid"})
    assert not failed


@pytest.mark.parametrize(
    ("files", "says"),
    [
        ({"high/a.py": "from top.low.box import _LIMIT"}, "imports _LIMIT from top.low.box"),
        ({"high/a.py": "from top.low import box\nbox._LIMIT"}, "touches _LIMIT of top.low"),
        ({"a.py": "def f(box):\n    box._lid = 2"}, "touches _lid of top.low"),
        (
            {"a.py": "from top.low.box import Box\nclass B(Box):\n    f = lambda self: self._lid"},
            "_lid",
        ),
        ({"low/_hidden.py": ""}, "top.low._hidden: a module's name"),
        ({"low/a.py": "from . import box"}, "a relative import"),
        (
            {
                "low/a.py": "if TYPE_CHECKING:\n    from top.low.b import B",
                "low/b.py": "def late():\n    from top.low import a",
            },
            "import circle: top.low.a -> top.low.b -> top.low.a",
        ),
    ],
)
def test_faults_are_named(check, files, says):
    failed, output = check(files)
    assert failed
    assert says in output

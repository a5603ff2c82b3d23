"""Scripts depend on these names. Add to them, but never rename or remove one."""

import re
import shlex
from importlib.metadata import version
from pathlib import Path

import click
import pytest

from rr_async.cli import main
from tests.cli.shell import cli

pytestmark = pytest.mark.usefixtures("virtual_clock")

DOCS = Path(__file__).parents[2] / "docs"
MANUAL = (DOCS / "cli.md").read_text("utf-8")
ALL_PAGES = "\n".join(page.read_text("utf-8") for page in DOCS.glob("*.md"))

LINE = (
    "-a --address --baudrate --timeout --retries --turnaround --probe-timeout --silence --rs485 "
    "--backend --trace --record"
)
TAG = "--uid --key-a --key-b --blocks --block-size --offset --json -y --yes"
FLAGS = {
    "beep": f"{LINE} --model --reader --on --off --times",
    "commission": f"{LINE} --start --bus".removeprefix("-a --address"),
    "decode": "--json --capture",
    "demo": "--seconds --json --csv --record",
    "discover": f"{LINE} --json --bus",
    "info": f"{LINE} --model --reader --json",
    "init": f"{LINE} -o --output -y --yes",
    "ports": "--json",
    "read": f"{LINE} --model --reader {TAG} --length -o --output",
    "scan": f"{LINE} --model --reader --afi --cards --json",
    "serve": "--demo --host --port --no-http",
    "set": f"{LINE} --model --reader --new-address --scan-time --rf --relay --outputs -y --yes",
    "sim": "--tcp --port --link -a --address --model --tags --seed --baudrate --instant --seconds",
    "watch": f"{LINE} --model --reader --afi --cards --read --interval --renew-interval "
    "--buffer-size --seconds --wait --json --csv --contents --input --iso15693 --leave-after "
    "--max-interval",
    "write": f"{LINE} --model --reader {TAG} --hex --text -i --input --allow-special",
}

READER = "address model version reader_type protocols scan_time"
ONE_TAG = "sim:// -a 1 --uid E004015000001001"
FIELDS = {
    "scan sim:// -a 1": "address uid dsfid",
    "info sim:// -a 1": f"{READER} input",
    "discover sim:// -a 1": READER,
    f"read {ONE_TAG}": "address uid offset data",
    f"write {ONE_TAG} --hex 00 --yes": "address uid offset written",
    "decode 05 00 00 F0 F9 9A": (
        "kind offset size hex address name message fields answers crc_ok expected_crc ambiguity"
    ),
}
EVENT = "id,type,time,initial,bus,reader,address,uid,dsfid,data,error,reason,count,high,contents"

EXAMPLES = [
    example.partition("\n")[::2]
    for block in re.findall(r"```console\n(.*?)```", MANUAL, re.S)
    for example in re.split(r"^\$ rr-async ", block, flags=re.M)[1:]
]


def options_of(name):
    return [param for param in main.commands[name].params if isinstance(param, click.Option)]


@pytest.mark.parametrize("name", FLAGS)
def test_flags_are_kept(name):
    assert set(FLAGS[name].split()) <= {flag for option in options_of(name) for flag in option.opts}


@pytest.mark.parametrize("name", main.commands)
def test_flags_are_explained_and_documented(name):
    options = options_of(name)
    assert all(option.help for option in options)
    flags = [flag for option in options for flag in option.opts + option.secondary_opts]
    assert [flag for flag in flags if not re.search(rf"[`\[ ]{flag}(?![\w-])", ALL_PAGES)] == []
    assert cli(name, "--help").status == 0


@pytest.mark.parametrize("command", FIELDS)
def test_json_fields(command):
    assert list(cli(*command.split(), "--json").records[0]) == FIELDS[command].split()


def test_event_fields():
    heading = cli("demo", "--csv", "--seconds", 0).out.splitlines()[0]
    assert heading == f"{EVENT},active,afi,zone,taken,added,incomplete,opened"


def test_version():
    assert cli("--version").out == f"rr-async {version('rr-async')}\n"


@pytest.mark.parametrize(("command", "shown"), EXAMPLES, ids=[command for command, _ in EXAMPLES])
def test_examples_in_the_manual(command, shown, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = cli(*shlex.split(command))
    assert outcome.status == 0
    # On a slow machine, a visiting tag may add a line.
    printed = iter((outcome.out + outcome.err).splitlines())
    assert [text for text in shown.splitlines() if text not in printed] == []

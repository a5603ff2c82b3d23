import asyncio
import os
import re
import signal
import tomllib
from pathlib import Path

import pytest

from rr_async.cli.questions import say
from rr_async.service import Site
from rr_async.sim import ClassicCard, Fault, Iso15693Tag, SimLine
from tests.cli.shell import cli, site_file
from tests.systems import IS_WINDOWS, needs_sighup

pytestmark = pytest.mark.usefixtures("virtual_clock")

FEW = ("--address", "0-5")
SITE = Path("site.toml")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def line_of(readers, baudrate=19200):
    line = SimLine(baudrate)
    for address, model in readers:
        line.add_reader(address, model).add_tags(2)
    return line


@pytest.fixture
def line():
    return line_of([(1, "rr9001"), (2, "lite"), (3, "rr3036")])


def stored(path=SITE):
    return tomllib.loads(path.read_text("utf-8"))


def names():
    return list(Site.from_file(SITE).readers)


def test_one_line(line):
    line.add_reader(254)
    outcome = cli("init", line.url)
    assert outcome.status == 0
    assert outcome.out.splitlines()[-1] == "Next: rr-async serve site.toml"
    models = {name: reader.model for name, reader in Site.from_file(SITE).readers.items()}
    assert models == {"bus-1": "rr9001", "bus-2": "lite", "bus-3": "rr3036", "bus-254": "rr9001"}
    assert stored()["journal"] == {"path": "site-journal.db"}
    assert SITE.read_text().startswith("# ")
    beyond_get_info = [it.frame[1:4] for it in line.log if it.cmd or it.state not in (0x00, 0xF0)]
    assert beyond_get_info == [bytes([3, 0x00, 0x06])]
    assert len(cli("scan", SITE, "--json").records) == 6


def test_a_reader_that_only_seems_an_rr3036_is_written_as_what_it_is():
    line = SimLine()
    line.add_reader(1, protocols=0x0C, foreign_get_info="answer").add_tags(3)
    line.add_reader(2, "rr3036", foreign_get_info="answer").add_tags(3)
    assert cli("init", line.url, *FEW).status == 0
    assert [it["model"] for it in stored()["bus"][0]["readers"]] == ["rr9001", "rr3036"]
    assert len(cli("scan", SITE, "--json").records) == 6


@pytest.mark.parametrize("baudrate", [9600, 38400, 57600, 115200])
@pytest.mark.parametrize("readers", [[(4, "rr3036")], [(1, "rr9001"), (2, "lite"), (3, "rr3036")]])
def test_it_finds_the_baud_rate(baudrate, readers):
    line = line_of(readers, baudrate)
    assert cli("init", line.url, *FEW).status == 0
    assert stored()["bus"][0]["baudrate"] == baudrate
    assert len(cli("info", SITE, "--json").records) == len(readers)


def test_each_line_has_a_progress_bar(line, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    other = line_of([(1, "rr3036")], 57600)
    shown = cli("init", line.url, other.url, *FEW, on_screen=True).err
    assert re.search(rf"{line.url} at 19200 baud .*6/6.* 3 found", shown)
    assert re.search(rf"{other.url} at 57600 baud .*6/6.* 1 found", shown)


def test_lines_are_searched_at_once(line):
    other = line_of([(1, "rr3036")], 57600)
    assert cli("init", line.url, other.url, "--retries", 5, "-o", "my site.toml").out.endswith(
        'serve "my site.toml"\n' if IS_WINDOWS else "serve 'my site.toml'\n"
    )
    buses = stored(Path("my site.toml"))["bus"]
    assert [(it["name"], it["baudrate"], it["retries"]) for it in buses] == [
        ("bus1", 19200, 5),
        ("bus2", 57600, 5),
    ]
    assert other.log[0].time < line.log[-1].time


def test_readers_whose_answers_to_a_broadcast_are_lost_are_still_found():
    line = line_of([(1, "rr9001")])
    line.inject(Fault.LOST_REPLY, times=2)
    assert cli("init", line.url, *FEW).status == 0
    assert stored()["bus"][0]["baudrate"] == 19200


def test_a_given_baud_rate_is_the_only_one_tried(line):
    assert cli("init", line.url, "--baudrate", 9600, *FEW).status == 1
    assert len(line.log) == 0


@pytest.mark.parametrize(
    ("readers", "message"),
    [
        ([], "no reader answered at 9600, 19200, 38400, 57600 or 115200 baud"),
        ([(0, "rr9001"), (0, "rr3036"), (0, "rr9001")], "rr-async commission sim://"),
        ([(1, "rr9001"), (4, "rr9001"), (4, "lite")], "share address 4"),
    ],
)
def test_no_file_is_written_that_would_lack_readers(line, readers, message):
    other = line_of(readers)
    outcome = cli("init", line.url, other.url, *FEW)
    assert (outcome.status, SITE.exists()) == (1, False)
    assert message in outcome.err
    assert "rr3036" in outcome.out


def test_a_missing_port_fails_at_once(line):
    outcome = cli("init", line.url, "sim://gone")
    assert (outcome.status, SITE.exists()) == (1, False)
    assert len(line.log) < 10


@pytest.mark.parametrize(
    ("flags", "answer", "is_replaced"),
    [([], None, False), ([], "n\n", False), ([], "y\nn\n", True), (["--yes"], None, True)],
)
def test_overwriting_needs_consent(line, flags, answer, is_replaced):
    SITE.write_text("mine")
    outcome = cli("init", line.url, *FEW, *flags, answer=answer)
    assert (outcome.status, SITE.read_text() != "mine") == (1 - is_replaced, is_replaced)
    assert bool(line.log) == is_replaced


def test_a_second_run_adds_the_new_readers_and_keeps_all_else(line):
    before = (
        f'# Hall 2\n[[bus]]\nname = "dock"\nurl = "{line.url}"\nretries = 4\nreaders = [\n'
        '    { address = 1, name = "gate", model = "lite", max_interval = 0.1 },\n'
        '    { address = 5, name = "dock-3" },  # being repaired\n'
    )
    after = "]\n\n[monitor]\ncontents = true\n\n[mqtt]\nhost = 'broker'\ngateway = 'hall'\n"
    SITE.write_text(before + after)
    outcome = cli("init", line.url, *FEW)
    added = (
        '    { address = 2, model = "lite" },\n'
        '    { address = 3, name = "dock-3-2", model = "rr3036" },\n'
    )
    assert (outcome.status, SITE.read_text()) == (0, before + added + after)
    assert outcome.err.splitlines() == [
        "dock: no reader answered at 5, which the file keeps.",
        "dock: the reader at 1 answers as rr9001, but the file keeps its model lite.",
        "Updated site.toml, with 2 new readers.",
    ]
    assert "is unchanged" in cli("init", line.url, *FEW, "--yes").err
    assert SITE.read_text() == before + added + after


def test_another_port_becomes_another_bus(line, tmp_path):
    site_file(tmp_path, bus=("COM3", {1: "a"}), bus2=("COM4", {1: "b"}))
    assert cli("init", line.url, *FEW).status == 0
    assert names() == ["a", "b", "bus3-1", "bus3-2", "bus3-3"]


def test_the_search_uses_the_files_options_and_stores_what_has_changed():
    line = SimLine(38400)
    line.add_reader(1), line.add_reader(2, latency=1.5)
    options = "baudrate = 9600\ntimeout = 3\nprobe_timeout = 2"
    SITE.write_text(f'[[bus]]\nname = "b"\nurl = "{line.url}"\n{options}\nreaders = [1]')
    assert cli("init", line.url, *FEW, "--retries", 1).status == 0
    (bus,) = stored()["bus"]
    assert (bus["baudrate"], bus["timeout"], bus["retries"]) == (38400, 3, 1)
    assert names() == ["b-1", "b-2"]


def test_the_only_reader_of_a_file_stays_until_a_second_comes(tmp_path):
    line = line_of([(4, "rr9001")])
    before = site_file(tmp_path, bus=(line.url, {255: "desk"})).read_text()
    assert cli("init", line.url, *FEW).status == 0
    line.add_reader(5)
    outcome = cli("init", line.url, *FEW)
    assert (outcome.status, SITE.read_text()) == (2, before)
    assert "readers answer at 4-5" in outcome.err


def test_a_site_file_with_a_mistake_is_never_overwritten(line):
    SITE.write_text(text := '[[bus]]\nnmae = "dock"')
    outcome = cli("init", line.url, *FEW, "--yes")
    assert (outcome.status, SITE.read_text(), len(line.log)) == (2, text, 0)
    assert "unknown key 'nmae'" in outcome.err


def test_a_failed_search_keeps_the_old_file():
    SITE.write_text("mine")
    line = line_of([])
    assert cli("init", line.url, *FEW, "--yes").status == 1
    assert SITE.read_text() == "mine"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["site.toml"], "goes after -o"),
        (["sim://", "sim://"], "given twice"),
        (["sim://", "-o", "none/site.toml"], "no folder none"),
        (["sim://", "-o", "-"], "takes a plain file"),
        (["ftp://reader"], "unknown scheme"),
    ],
)
def test_bad_input(arguments, message):
    outcome = cli("init", *arguments)
    assert (outcome.status, os.listdir()) == (2, [])
    assert message in outcome.err


@pytest.fixture
def init_with(monkeypatch, line):
    """Run `init` beside a person, who meets each cue by typing a line or by calling a function."""

    def init_with(*steps):
        steps = list(steps)
        typed = asyncio.Queue()

        async def say_and_act(text, **how):
            await say(text, **how)
            if steps and steps[0][0] in text:
                for act in steps.pop(0)[1:]:
                    act() if callable(act) else typed.put_nowait(act)

        monkeypatch.setattr("rr_async.cli.naming.say", say_and_act)
        monkeypatch.setattr(
            "rr_async.cli.naming.next_line", lambda: asyncio.ensure_future(typed.get())
        )
        outcome = cli("init", line.url, *FEW, answer="\n")
        assert steps == []
        return outcome

    return init_with


def hold(line, address, tag=None):
    return lambda: line.readers[address - 1].add(tag or Iso15693Tag("E0040150D446C728"))


def test_naming_by_tag(line, init_with):
    outcome = init_with(
        ("3 readers to go", hold(line, 3, ClassicCard("A1B2C3D4"))),
        ("rr3036 at address 3", 'Tür "7" \\ #'),
        ("2 readers to go", hold(line, 1)),
        ("rr9001 at address 1", "gate"),
        ("1 reader to go", hold(line, 2)),
        ("lite at address 2", ""),
    )
    assert (outcome.status, names()) == (0, ["gate", "bus-2", 'Tür "7" \\ #'])
    assert [it.get("cards") for it in stored()["bus"][0]["readers"]] == [None, None, True]


def test_naming_in_a_file_that_is_edited_meanwhile(line, init_with):
    text = f'[[bus]]\nname = "b"\nurl = "{line.url}"\nreaders = ["1-3", 9]\n'
    SITE.write_text(text)
    outcome = init_with(
        ("to go", hold(line, 1), lambda: SITE.write_text(f"# Edited\n{text}")),
        ("Name of", "b-9"),
        ("Name of", "gate"),
        ("to go", ""),
    )
    assert "another reader is named 'b-9'" in outcome.err
    assert (names(), SITE.read_text()[:8]) == (["b-2", "b-3", "b-9", "gate"], "# Edited")


def test_resting_tags_name_nothing_until_they_are_lifted(line, init_with):
    reader = line.readers[0]
    tag = reader.tags[0]

    def lift_and_hold():
        loop = asyncio.get_running_loop()
        loop.call_later(5, reader.remove, tag)
        loop.call_later(10, reader.add, tag)
        lifted.append(loop.time() + 10)

    def check_time():
        assert asyncio.get_running_loop().time() >= lifted[0]

    lifted = []
    init_with(("to go", lift_and_hold), ("address 1", check_time, "gate"), ("to go", ""))
    assert names() == ["gate", "bus-2", "bus-3"]


def test_invalid_names_are_asked_again(line, init_with):
    outcome = init_with(
        ("to go", "too early"),
        ("No tag has come yet", hold(line, 1)),
        ("Name of", "bus-2"),
        ("Name of", "\x1b[A"),
        ("Name of", "caf\udce9"),
        ("Name of", "gate"),
        ("to go", hold(line, 3)),
        ("Name of", None),
    )
    assert names() == ["gate", "bus-2", "bus-3"]
    assert "another reader is named 'bus-2'" in outcome.err
    assert "\x1b" not in outcome.err


@pytest.mark.parametrize(
    ("name", "status"),
    [("SIGINT", 0), ("SIGTERM", 143), pytest.param("SIGHUP", 129, marks=needs_sighup)],
)
def test_a_signal_loses_no_name(line, init_with, name, status):
    outcome = init_with(
        ("to go", hold(line, 1)),
        ("Name of", "gate"),
        ("to go", lambda: signal.raise_signal(signal.Signals[name])),
    )
    assert (outcome.status, names()) == (status, ["gate", "bus-2", "bus-3"])


def test_yes_asks_nothing_on_a_terminal(line):
    assert "?" not in cli("init", line.url, *FEW, "--yes", answer="").err


@pytest.mark.parametrize(("delay", "echo"), [(0.016, True), (0.1, False), (0.4, False)])
def test_a_slow_link(delay, echo):
    line = line_of([(1, "rr9001"), (2, "lite"), (3, "rr3036")], 38400)
    line.delay, line.echo = delay, echo
    assert cli("init", line.url, *FEW).status == 0
    assert names() == ["bus-1", "bus-2", "bus-3"]


def test_a_zone_keeps_a_reader_that_gets_a_new_name(line, init_with):
    SITE.write_text(
        f'[[bus]]\nname = "b"\nurl = "{line.url}"\nreaders = [1, 2]\n\n'
        '[[zone]]  # by the lift\nname = "tools"\nreaders = ["b-1", "b-2"]\ndoor = "b-1"\n'
    )
    init_with(("to go", hold(line, 1)), ("Name of", "top"), ("to go", ""))
    assert sorted(names()) == ["b-2", "b-3", "top"]
    assert stored()["zone"] == [{"name": "tools", "readers": ["top", "b-2"], "door": "top"}]
    assert "[[zone]]  # by the lift" in SITE.read_text()

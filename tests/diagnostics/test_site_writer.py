import tomllib

import pytest

from rr_async.diagnostics.site_writer import SiteDocument
from rr_async.service import SiteError
from rr_async.service.config.site_file import read_site_file

# The layout that tomlkit keeps differs between its releases.
pytestmark = pytest.mark.portability

BUS = '[[bus]]\nname = "dock"\nurl = "COM3"\n'
REST = """
# Tuned on site.
[monitor]
afi = 0x91  # tools

[mqtt]
host = 'broker'
gateway = "hall"
"""
LAYOUTS = {
    "list": BUS + "readers = [1, 2, 3]  # by the door\n",
    "range": BUS + 'readers = "1-3"  # by the door\n',
    "mixed": BUS + 'readers = [\n    1,  # by the door\n    "2-3",\n]\n',
    "no last comma": BUS + "readers = [\n  1, 2,\n  3  # by the door\n]\n",
    "inline tables": BUS
    + 'readers = [1, {address = 2, afi = 0x07}, { address = "3" }]  # by the door\n',
    "range with keys": BUS + 'readers = [{ address = "1-3", interval = 2 }]  # by the door\n',
    "tables": BUS
    + "[[bus.readers]]\naddress = 1  # by the door\n\n"
    + '[[bus.readers]]\naddress = "2-3"\nread.length = 4\n',
    "inline bus": 'bus = [{ name = "dock", url = "COM3", readers = [1, 2, 3] }]  # by the door\n',
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "site.toml"


def save(document, path):
    path.write_bytes(document.checked_bytes())
    return read_site_file(path)


def readers_of(bus):
    return {it.address: (it.name, it.options()) for it in bus.readers}


def test_a_new_file(path):
    document = SiteDocument.new(path)
    for name, url in (("bus1", "COM3"), ("bus2", "COM4")):
        document.put_bus(name, url, {"baudrate": 9600})
        document.put_reader(name, 1, {"model": "lite"})
    document.put_reader("bus2", 2, {"name": "gate", "cards": True})
    assert document.checked_bytes().decode().splitlines()[1:] == [
        "version = 1",
        "",
        "# Events are stored here before they are sent. The path is relative to this file.",
        "[journal]",
        'path = "site-journal.db"',
        "",
        "# Programs and commands that are given the gateway's URL may use its readers freely.",
        "[gateway]",
        "commands = true",
        "",
        "[[bus]]",
        'name = "bus1"',
        'url = "COM3"',
        "baudrate = 9600",
        '# Events name a reader by its name = "...", or else as BUS-ADDRESS.',
        "readers = [",
        '    { address = 1, model = "lite" },',
        "]",
        "",
        "[[bus]]",
        'name = "bus2"',
        'url = "COM4"',
        "baudrate = 9600",
        '# Events name a reader by its name = "...", or else as BUS-ADDRESS.',
        "readers = [",
        '    { address = 1, model = "lite" },',
        '    { address = 2, name = "gate", cards = true },',
        "]",
    ]


def test_any_text_reads_back_the_same(path):
    name, url = '"門\\ #{\U0001f4e6', r"\\.\COM10"
    document = SiteDocument.new(path)
    document.put_bus(name, url, {})
    document.put_reader(name, 1, {"name": name})
    (bus,) = save(document, path).bus
    assert (bus.name, bus.url, bus.readers[0].name) == (name, url, name)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_takes_every_change_and_keeps_the_rest(path, layout):
    path.write_text(LAYOUTS[layout] + REST)
    expected = readers_of(read_site_file(path).bus[0])
    document = SiteDocument.load(path)
    document.put_bus("dock", "COM3", {"retries": 5})
    document.put_reader("dock", 2, {"name": "gate", "cards": True})
    document.put_reader("dock", 9, {"model": "lite"})
    document.put_bus("yard", "COM4", {})
    document.put_reader("yard", 1, {})
    dock, yard = save(document, path).bus
    expected |= {2: ("gate", expected[2][1] | {"cards": True}), 9: ("dock-9", {})}
    assert (readers_of(dock), dock.retries) == (expected, 5)
    assert readers_of(yard) == {1: ("yard-1", {})}
    text = path.read_text()
    assert text.endswith(REST)
    assert "# by the door\n" in text
    assert ("0x07" in text) == (layout == "inline tables")


@pytest.mark.parametrize("layout", LAYOUTS)
def test_what_is_there_already_changes_nothing(path, layout):
    path.write_text(text := LAYOUTS[layout] + REST, newline="")
    document = SiteDocument.load(path)
    document.put_bus("dock", "COM3", {})
    document.put_reader("dock", 2, {})
    assert (document.is_changed, document.checked_bytes().decode()) == (False, text)


def test_buses_with_other_tables_between_them(path):
    yard = '\n# Outside.\n[[bus]]\nname = "yard"\nurl = "COM4"\nreaders = 1'
    path.write_text(LAYOUTS["list"] + REST + yard)
    expected = tomllib.loads(path.read_text())
    document = SiteDocument.load(path)
    document.put_reader("yard", 2, {})
    expected["bus"][1]["readers"] = [1, {"address": 2}]
    text = document.checked_bytes().decode()
    assert (tomllib.loads(text), text.count("#")) == (expected, 4)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_from_windows_keeps_its_line_ends(path, encoding):
    path.write_text(f"# Tür\n{LAYOUTS['mixed']}{REST}", encoding, newline="\r\n")
    document = SiteDocument.load(path)
    document.put_reader("dock", 4, {})
    text = document.checked_bytes().decode()
    assert text.startswith("# Tür\r\n")
    assert '    "2-3",\r\n    { address = 4 },\r\n]' in text


def test_a_file_that_has_no_bus_yet(path):
    path.write_text(REST)
    document = SiteDocument.load(path)
    document.put_bus("dock", "COM3", {})
    document.put_reader("dock", 1, {})
    assert save(document, path).mqtt.gateway == "hall"
    assert path.read_text().startswith(REST)


@pytest.mark.parametrize("text", [b"mine", b"[project]\nname = 'x'\n", b"\xff\xd8\xff"])
def test_another_kind_of_file_is_not_loaded(path, text):
    path.write_bytes(text)
    assert SiteDocument.load(path) is None


@pytest.mark.parametrize("text", [BUS + "raeders = [1]", BUS + "readers = [1", "[mqtt]\nhost = x"])
def test_a_site_file_with_a_mistake_is_not_taken_for_another_kind(path, text):
    path.write_text(text)
    with pytest.raises(SiteError):
        SiteDocument.load(path)


def test_a_result_that_would_not_open_is_refused(path):
    path.write_text(LAYOUTS["list"])
    document = SiteDocument.load(path)
    document.put_reader("dock", 4, {"name": "dock-1"})
    with pytest.raises(SiteError, match=r"site.toml: the readers cannot be added: .*'dock-1'"):
        document.checked_bytes()

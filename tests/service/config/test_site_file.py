import codecs
import inspect
import os
import re
import subprocess
import sys
import traceback

import attrs
import pytest

import rr_async as rr
from rr_async.monitor.hooks import entry_of
from rr_async.monitor.options import Options
from rr_async.service import Site, SiteError
from rr_async.service.config.schema import JournalEntry, MonitorEntry, ReaderEntry
from rr_async.service.config.site import journal_entry_of
from rr_async.service.config.site_file import read_site_file
from tests.service.support import EXAMPLES, SECRET
from tests.support import virtual_time
from tests.systems import needs_linux, needs_posix_files, needs_pty

BUS = '[[bus]]\nname = "dock"\nurl = "sim://"\n'
GOOD = BUS + 'readers = [1, 2, { address = 7, name = "Tür", model = "rr3036" }]\n'
MQTT = GOOD + '[mqtt]\nhost = "localhost"\ngateway = "hall"\n'
JOURNAL = GOOD + '[journal]\npath = "data/journal.db"\n'


def listening(*ids):
    return "".join(
        f'[[bus]]\nname = "b{number}"\nurl = "listen://127.0.0.1:7000?id={name}"\nreaders = [1]\n'
        for number, name in enumerate(ids)
    )


# Files like this are stored at users' sites, since the first release. Change nothing in it.
EVERY_KEY = """
version = 1
[[bus]]
name = "dock"
url = "/dev/ttyUSB0"
readers = [1, { address = 7, name = "gate", model = "rr3036" }]
baudrate = 38400
timeout = 2
retries = 0
max_pending = 50
turnaround = 0.002
silence = 0.1
probe_timeout = 0.2
rs485 = true
backend = "pyserial"
[monitor]
afi = 0x91
cards = true
read = { offset = 4, length = 8 }
interval = 0.5
renew_interval = 60
buffer_size = 100
[mqtt]
host = "::1"
gateway = "hall"
port = 1884
topic_prefix = "plant/rfid"
username = "hall"
password_env = "MQTT_PASSWORD"
tls = true
ca_file = "ca.pem"
cert_file = "cert.pem"
key_file = "key.pem"
keepalive = 30
buffer_size = 5
"""
OWN_OPTIONS = (
    BUS + """readers = [
    1,
    { address = 2, afi = false, read = false, max_interval = 0.1, leave_after = 0, """
    """iso15693 = false, cards = true, input = true, contents = false },
    { address = "3-4", afi = 0, read = { offset = 4, length = 1 }, max_interval = false, """
    """interval = 1, renew_interval = 9 },
]
[monitor]
afi = 0x91
read = { length = 8 }
max_interval = 5
leave_after = 2
contents = true
"""
)


def options(site, name):
    return entry_of(site.monitor, site.reader(name)).options


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        path = tmp_path / "site.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return Site.from_file(path, **options)

    return load


@pytest.mark.parametrize(
    "content",
    [
        GOOD,
        GOOD.encode("utf-8-sig"),
        GOOD.encode("utf-16"),
        codecs.BOM_UTF16_BE + GOOD.encode("utf-16-be"),
        GOOD.encode("utf-16-le"),
        GOOD.encode("utf-32"),
        GOOD.replace("\n", "\r\n"),
        GOOD.replace("\n", "\r\n").encode("utf-16"),
        GOOD.replace("rr3036", "RR3036"),
    ],
    ids=range(9),
)
def test_reads_the_same_however_it_was_saved(load, content):
    readers = load(content).readers
    assert {name: (reader.address, reader.model) for name, reader in readers.items()} == {
        "dock-1": (1, None),
        "dock-2": (2, None),
        "Tür": (7, rr.Model.RR3036),
    }


def test_every_key_reaches_its_option(load, tmp_path):
    site = load(EVERY_KEY)
    bus, monitor = site.buses["dock"]._line.settings, options(site, "gate")
    assert (bus.baudrate, bus.timeout, bus.retries, bus.max_pending) == (38400, 2, 0, 50)
    assert (bus.turnaround, bus.silence, bus.probe_timeout, bus.rs485) == (0.002, 0.1, 0.2, True)
    assert (monitor.afi, monitor.cards, monitor.read) == (0x91, True, (4, 8))
    assert (monitor.interval, monitor.renew_interval) == (0.5, 60)
    assert site._monitor_options["buffer_size"] == 100
    assert site._mqtt.ca_file == str(tmp_path / "ca.pem")


def test_options_in_code_win_over_the_file(load):
    site = load(OWN_OPTIONS, interval=3)
    assert [options(site, name).interval for name in site.readers] == [3] * 4
    assert options(site, "dock-1").afi == 0x91


def test_each_option_of_the_monitor_is_a_key_for_all_readers_and_for_one():
    names = set(attrs.fields_dict(Options))
    assert set(attrs.fields_dict(MonitorEntry)) == names | {"buffer_size"}
    assert set(attrs.fields_dict(ReaderEntry)) == names | {"address", "name", "model"}


def test_the_monitors_signature_has_each_option_with_its_type_and_default():
    parameters = inspect.signature(rr.Monitor).parameters
    assert {
        name: (each.annotation, each.default)
        for name, each in parameters.items()
        if name not in ("readers", "buffer_size")
    } == {option.name: (option.type, option.default) for option in attrs.fields(Options)}


@virtual_time
async def test_a_readers_own_options_win_each_time_the_site_is_opened(load):
    site = load(OWN_OPTIONS)
    usual = Options(afi=0x91, read=(0, 8), max_interval=5, leave_after=2, contents=True)
    door = Options(max_interval=0.1, leave_after=0, iso15693=False, cards=True, input=True)
    shelf = attrs.evolve(usual, afi=0, read=(4, 1), max_interval=None, interval=1, renew_interval=9)
    for _ in range(2):
        async with site:
            assert [options(site, name) for name in site.readers] == [usual, door, shelf, shelf]


def test_the_sample_is_valid_with_and_without_its_broker(load):
    sample = (EXAMPLES / "site.toml").read_text()
    assert list(load(sample).readers) == ["dock-1", "dock-2", "gate", "store-door"]
    buses, mqtt = sample.split("# [mqtt]")
    assert load(buses + "[mqtt]" + mqtt.replace("# ", ""))._mqtt.gateway == "hall-1"


@pytest.mark.parametrize(
    ("content", "parts"),
    [
        ("", ["'bus' is missing", "[[bus]]"]),
        ("bus = []", ["no bus"]),
        ('[bus]\nname = "dock"', ["bus: expected a list", "double brackets"]),
        (BUS + "reader = [1]", ["bus #1: unknown key 'reader'", "Did you mean 'readers'?"]),
        (GOOD + "BaudRate = 9600", ["Did you mean 'baudrate'?"]),
        (GOOD + "interval = 1", ["unknown key 'interval'", "under [monitor]"]),
        (GOOD + "colour = 1", ["The keys here are name, url"]),
        (GOOD + "baudrate = 1", ["bus #1: baudrate must be from 50"]),
        (GOOD + "timeout = nan", ["bus #1: timeout must be"]),
        (GOOD + 'rs485 = "false"', ["bus #1, rs485: expected true or false"]),
        (GOOD + 'name = "again"', ["line 5", "each key once"]),
        (GOOD + GOOD, ["bus #2: another bus is named 'dock'"]),
        (GOOD + GOOD.replace("dock", "b"), ["bus #2, readers #3: another reader is named"]),
        ((GOOD + GOOD.replace("dock", "b")).replace("sim://", "COM3"), ["bus #2", "one owner"]),
        (listening("c1", "c2", "c10"), ["bus #3: beside bus 'b0', the id c1 is a prefix of"]),
        (listening("c1", "c%31"), ["bus #2", "have the id c1"]),
        (GOOD.replace("sim://", "host:6000"), ["bus #1", "use socket://host:6000"]),
        (GOOD.replace("sim://", r"\\.\COM10"), ["line 3", "single quotes"]),
        (GOOD.replace('"dock"', "“dock”"), ["line 2", "straight quotes"]),
        (GOOD.replace("dock", r"a\nb"), ["control character"]),
        (GOOD.replace("url = ", "url =\xa0"), ["line 3", "no-break"]),
        (GOOD.replace("dock", " "), ["bus #1: a name must"]),
        (GOOD.replace("rr3036", "rr3063"), ["readers #3, model", "rr3036"]),
        (GOOD.encode("cp1252"), ["line 4", "Save the file as UTF-8"]),
        (BUS + "readers = []", ["no readers"]),
        (BUS + 'readers = [{ address = 1, name = ".." }]', ["cannot be part of a URL"]),
        (MQTT + 'username = "u"\npassword = "a"\npassword_env = "B"', ["both set"]),
        (MQTT + 'tls = true\nkey_file = "key.pem"', ["add cert_file"]),
        (BUS + "readers = [1, 1]", ["readers #2: address 1 is listed twice"]),
        (BUS + "readers = [1, 256]", ["readers #2: address must be from 0 to 255"]),
        (BUS + "readers = [1, 255]", ["readers #2", "only reader"]),
        (BUS + "readers = [true]", ["readers #1, address: expected a whole number"]),
        (BUS + "readers = { address = 1 }", ["expected a list", "readers = [1, 2"]),
        (BUS + 'readers = "8-1"', ["readers #1: the range 8-1 runs backwards"]),
        (BUS + 'readers = [1, "gate"]', ["readers #2: 'gate' is not a valid address"]),
        (BUS + 'readers = ["1-8", 8]', ["readers #2: address 8 is listed twice"]),
        (BUS + 'readers = ["250-255"]', ["255 is not the address of a single reader"]),
        (BUS + 'readers = [{ address = "1-2", name = "a" }]', ["cannot share a name"]),
        (BUS + 'readers = "1-8\uff0c12"', ["readers #1", "full-width comma"]),
        (BUS + "readers = [1, { address = 2, afi = 300 }]", ["readers #2: afi must be from"]),
        (BUS + "readers = [{ address = 2, afi = true }]", ["afi: expected a whole number"]),
        (BUS + "readers = [{ address = 2, buffer_size = 1 }]", ["belongs under [monitor]"]),
        (BUS + "readers = [1-8]", ["line 4", 'write readers = "1-8"']),
        (BUS + "readers = 1-8", ['write readers = "1-8"']),
        (BUS + "readers = [\n  1,\n  3 - 8,\n]", ["line 6", 'write readers = "1-8"']),
        (BUS + "readers = 1, 2", ["square brackets"]),
        (BUS + "readers = [01, 02]", ["leading 0"]),
        (BUS + "readers = [1\uff0c2]", ["line 4", "full-width comma"]),
        (BUS + "readers \uff1d [1]", ["full-width character", "a plain '='"]),
        (BUS + "readers = [{ address = 1, }]", ["No last comma"]),
        (BUS + 'readers = [{ name = "}", # the door\n address = 1 }]', ["No line break"]),
        (BUS + "readers = [{\n address = 1 }]", ["No line break"]),
        (BUS + "readers = [1, 2", ["each [ and { is closed"]),
        (GOOD + "rs485 = True", ["line 5", "true or false, in lower case"]),
        (BUS + "readers = [{ address = 1, cards = FALSE }]", ["in lower case"]),
        (f"```toml\n{GOOD}```", ["line 1", "Remove the lines of ```"]),
        (GOOD + "a.b.c.d.e.f = 1", ["line 5 has a key of too many dotted parts"]),
        (GOOD.replace('"sim://"', "a.b.c.d.e.f"), ["line 3", "straight quotes"]),
        (GOOD + "; a remark", ["A comment starts with #"]),
        (GOOD.replace('"dock"', '"dock'), ["line 2", "closing quote"]),
        (GOOD.replace("url", "port"), ["unknown key 'port'", "Did you mean 'url'?"]),
        (GOOD.replace("sim://", " "), ["the URL is empty"]),
        ((GOOD + GOOD.replace("dock", "b")).replace("sim://", " socket://a:1"), ["one owner"]),
        (GOOD + "timeout = 0x" + "F" * 400, ["bus #1"]),
        (GOOD + "[journal]\nkeep_days = 1", ["journal: the key 'path' is missing"]),
        (GOOD + '[journal]\npath = " "', ["journal: path must name a file"]),
        (GOOD + '[journal]\npath = "C:\\rfid\\new"', ["single quotes"]),
        (JOURNAL + "keep_days = nan", ["journal: keep_days must be above 0"]),
        (JOURNAL + "max_mb = 0", ["journal: max_mb must be from 1"]),
        ('journal = "journal.db"\n' + GOOD, ["journal: expected a table", "Write [journal]"]),
        (BUS + "readers = [{ adress = 1 }]", ["readers #1", "Did you mean 'address'?"]),
        (GOOD + "[monitor]\nafi = 300", ["monitor: afi must be from 0 to 255"]),
        (GOOD + "[monitor]\nread = [0, 8]", ["monitor, read", "{ offset = 0"]),
        ("version = 2\nnovelty = 1\n" + GOOD, ["format version 2", "Upgrade"]),
        (GOOD + '[mqtt]\nhost = "localhost"', ["mqtt: the key 'gateway' is missing"]),
        (MQTT + 'topic_prefix = "a/#"', ["mqtt: topic_prefix"]),
        (MQTT + 'ca_file = "ca.pem"', ["add tls = true"]),
        ("a = " + "[" * 5000, ["not valid TOML"]),
        ("#" * 2_000_000, ["over 1 MiB"]),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_a_fault_is_refused_with_its_place_and_a_remedy(load, content, parts):
    with pytest.raises(SiteError) as caught:
        load(content)
    assert isinstance(caught.value, rr.RRError)
    assert isinstance(caught.value, ValueError)
    for part in ["site.toml", *parts]:
        assert part in str(caught.value)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(SiteError, match=r"absent\.toml: the site file cannot be read"):
        Site.from_file(tmp_path / "absent.toml")


@pytest.mark.parametrize(
    "content",
    [
        MQTT + f'password = "{SECRET}"',
        MQTT + f'username = "u"\npassword = {SECRET}',
        MQTT + f'username = "u"\npassword = ["{SECRET}"]',
        MQTT + f'username = "u"\npasword = "{SECRET}"',
        MQTT.replace("localhost", f"mqtt://u:{SECRET}@localhost"),
        GOOD.replace("sim://", f"socket://u:{SECRET}@localhost:1"),
    ],
    ids=range(6),
)
def test_no_error_quotes_a_password(load, content):
    with pytest.raises(SiteError) as caught:
        load(content)
    assert SECRET not in "".join(traceback.format_exception(caught.value))


def test_no_repr_shows_a_password(load):
    site = load(MQTT + f'username = "u"\npassword = "{SECRET}"')
    assert site._mqtt.password == SECRET
    assert SECRET not in repr(vars(site))


@pytest.mark.parametrize(
    ("readers", "addresses"),
    [
        ('"1-8"', [1, 2, 3, 4, 5, 6, 7, 8]),
        ('["1-3", 12]', [1, 2, 3, 12]),
        ('" 7, 0x10 - 17 2"', [7, 16, 17, 2]),
        ('[9, { address = "1-2", model = "lite" }]', [9, 1, 2]),
        ('"255"', [255]),
        ("4", [4]),
    ],
)
def test_addresses_are_listed_as_on_the_command_line(load, readers, addresses):
    found = load(f"{BUS}readers = {readers}").readers
    assert [(name, reader.address) for name, reader in found.items()] == [
        (f"dock-{address}", address) for address in addresses
    ]


def test_a_journal_lies_beside_its_site_file(load, tmp_path):
    path = str(tmp_path / "data" / "journal.db")
    assert journal_entry_of(load(GOOD)) is None
    assert journal_entry_of(load(JOURNAL)) == JournalEntry(path=path, keep_days=90, max_mb=500)
    limited = load(JOURNAL + "keep_days = 0.5\nmax_mb = 20")
    assert journal_entry_of(limited) == JournalEntry(path=path, keep_days=0.5, max_mb=20)


@pytest.mark.parametrize("url", ["/dev/ttyUSB0", "socket://localhost:6000", "sim://"])
@pytest.mark.parametrize("space", [" ", "\t", "\xa0"])
def test_spaces_around_a_url_are_ignored(load, caplog, url, space):
    assert load(GOOD.replace("sim://", space + url + space)).buses["dock"].url == url
    assert not caplog.messages


@pytest.mark.parametrize("urls", [["COM3", "COM3 "], [" COM3", "COM3"], ["host:6000 "]])
def test_a_file_that_opened_only_thanks_to_such_spaces_still_opens(load, caplog, urls):
    buses = [
        f'[[bus]]\nname = "b{n}"\nurl = "{url}"\nreaders = [1]\n' for n, url in enumerate(urls)
    ]
    assert [bus.url for bus in load("".join(buses)).buses.values()] == urls
    assert ["has spaces around it" in message for message in caplog.messages] == [True]


@pytest.mark.parametrize("twin", ["Tür ", " Tür", "Tu\u0308r", "\uff34ür"])
def test_names_that_look_alike_open_with_a_warning(load, caplog, twin):
    site = load(GOOD.replace("[1, 2,", f'[{{ address = 1, name = "{twin}" }},'))
    assert list(site.readers) == [twin, "Tür"]
    [message] = caplog.messages
    assert f"site.toml: the readers {twin!a} and 'T\\xfcr' differ only by" in message


def test_a_default_name_may_be_longer_than_a_given_one(load):
    assert "x" * 120 + "-1" in load(GOOD.replace("dock", "x" * 120)).readers


@pytest.mark.parametrize("quote", ['"', "'", '"""', "'''"])
def test_dots_in_text_and_comments_are_no_key(load, quote):
    dots = "[a" + ".a" * 50
    text = GOOD.replace('"Tür"', quote + dots + quote) + f"# it's {dots}\n"
    assert dots in load(text).readers


@pytest.mark.slow
@needs_linux
def test_small_files_that_would_need_much_memory_are_refused(tmp_path):
    many_buses = (f'[[bus]]\nname="{n}"\nurl="{n}"\nreaders="0-254"\n' for n in range(20_000))
    cases = [
        ("a." * 40_000 + "a = 1", "line 1 has a key of too many dotted parts"),
        (GOOD + "[" + '"a" . ' * 40_000 + "a]", "line 5 has a key of too many dotted parts"),
        ("x = { " + "'a'." * 40_000 + "a = 1 }", "too many dotted parts"),
        (BUS + "readers = [" + "{}," * 340_000 + "]", "readers #1: the key 'address' is missing"),
        ("".join(many_buses), "over 32768 readers"),
    ]
    for number, (content, _) in enumerate(cases):
        (tmp_path / str(number)).write_text(content, "utf-8")
    code = """if True:
        import resource, sys
        resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
        from rr_async.service import Site, SiteError
        for path in sys.argv[1:]:
            try:
                Site.from_file(path)
            except SiteError as error:
                print(error)
    """
    printed = subprocess.check_output([sys.executable, "-c", code, *sorted(tmp_path.iterdir())])
    for line, (_, cause) in zip(printed.decode().splitlines(), cases, strict=True):
        assert cause in line


@needs_pty
def test_a_device_or_a_folder_is_not_read(tmp_path):
    ends = os.openpty()
    try:
        for path, kind in {os.ttyname(ends[1]): "device", tmp_path: "folder"}.items():
            with pytest.raises(SiteError, match=f"is a {kind}, but a site file .*rr-async init"):
                Site.from_file(path)
    finally:
        for end in ends:
            os.close(end)


def load_from_a_pipe(*command):
    with subprocess.Popen(command, stdout=subprocess.PIPE) as writer:
        return Site.from_file(f"/dev/fd/{writer.stdout.fileno()}")


@needs_posix_files
def test_a_pipe_is_read_and_its_paths_start_at_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    site = load_from_a_pipe("echo", f"{BUS}readers = [2]\n[journal]\npath = 'j.db'")
    assert (list(site.readers), site._journal.path) == (["dock-2"], str(tmp_path / "j.db"))
    with pytest.raises(SiteError, match="over 1 MiB"):
        load_from_a_pipe("yes", "# without end")


def test_one_reader_is_found_without_a_site(tmp_path):
    (path := tmp_path / "site.toml").write_text(GOOD + "retries = 1", "utf-8")
    bus, reader = read_site_file(path).find("dock-2")
    assert (bus.options(), reader.address) == ({"url": "sim://", "retries": 1}, 2)
    with pytest.raises(KeyError, match="Did you mean 'dock-2'"):
        read_site_file(path).find("dock2")


def test_the_guides_examples_open(load):
    guide = (EXAMPLES.parent / "site-file.md").read_text("utf-8")
    sites = [load(text) for text in re.findall(r"```toml\n(.*?)```", guide, re.S)]
    assert [len(site.readers) for site in sites] == [5, 9, 2]


def test_ids_need_to_differ_only_on_one_port(tmp_path):
    text = listening("c1", "c1", "c2").replace(":7000", ":7001", 1)
    (path := tmp_path / "site.toml").write_text(text)
    assert list(Site.from_file(path).buses) == ["b0", "b1", "b2"]

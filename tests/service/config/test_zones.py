import pytest

from rr_async.monitor.hooks import entry_of, zones_of
from rr_async.service import Site, SiteError
from rr_async.service.config.site import follow_only
from tests.support import virtual_time

BUS = """
[[bus]]
name = "shelf"
url = "sim://"
readers = [1, { address = 2, model = "lite" }, { address = 4, input = false }, 5]
"""
ZONE = '[[zone]]\nname = "tools"\n'
TOOLS = ZONE + 'readers = ["shelf-1", "shelf-2"]\n'


@pytest.fixture
def load(tmp_path):
    def load(zones):
        (tmp_path / "site.toml").write_text(BUS + zones)
        return Site.from_file(tmp_path / "site.toml")

    return load


@virtual_time
@pytest.mark.parametrize(
    ("closed", "is_open"), [("", False), ('closed = "high"', False), ('closed = "low"', True)]
)
async def test_every_key_holds_each_time_that_the_site_is_opened(load, closed, is_open):
    site = load(f'{TOOLS}door = "shelf-5"\n{closed}')
    for _ in range(2):
        async with site:
            zone = zones_of(site.monitor)["tools"]
            assert [site.name_of(reader) for reader in zone.readers] == ["shelf-1", "shelf-2"]
            assert entry_of(site.monitor, site.reader("shelf-5")).options.input
            async for event in site.monitor.events():
                if hasattr(event, "high"):
                    break
            assert zone.is_open is is_open


@pytest.mark.parametrize(
    ("chosen", "zones"), [((1, 2, 5), ["tools"]), ((1, 2), []), ((1, 5), [])], ids=str
)
def test_a_part_of_a_site_has_only_the_zones_within_it(load, chosen, zones):
    site = load(TOOLS + 'door = "shelf-5"')
    follow_only(site, [site.reader(f"shelf-{address}") for address in chosen])
    assert tuple(reader.address for reader in site.monitor.readers) == chosen
    assert list(zones_of(site.monitor)) == zones


@pytest.mark.parametrize(
    ("zones", "parts"),
    [
        ('[zone]\nname = "tools"', ["zone: expected a list", "double brackets"]),
        (ZONE, ["zone #1: the key 'readers' is missing", '["shelf-1", "shelf-2"]']),
        (ZONE + "readers = []", ["zone #1: there are no readers"]),
        (ZONE + "readers = [1]", ["readers #1: expected text", '["shelf-1", "shelf-2"]']),
        (ZONE + 'readers = "shelf-1"', ["readers: expected a list", '["shelf-1", "shelf-2"]']),
        (ZONE + 'shelves = ["shelf-1"]', ["unknown key 'shelves'", '["shelf-1", "shelf-2"]']),
        (ZONE + 'readers = ["shelve-5"]', ["no reader named 'shelve-5'", "mean 'shelf-5'?"]),
        (ZONE + 'readers = ["1-2"]', ["no reader named '1-2'", "such as 'shelf-1'"]),
        (ZONE + 'readers = ["shelf-1", "shelf-1"]', ["readers #2", "listed twice"]),
        (TOOLS + TOOLS, ["zone #2: another zone is named 'tools'"]),
        (TOOLS + TOOLS.replace("tools", "keys"), ["zone #2, readers #1", "in zone 'tools' too"]),
        (TOOLS.replace("tools", " "), ["zone #1", "1 to 120 characters"]),
        (TOOLS + 'door = "shelf-9"', ["zone #1, door: there is no reader named 'shelf-9'"]),
        (TOOLS + "door = true", ["door: expected text", 'door = "shelf-1"']),
        (TOOLS + 'door = "shelf-2"', ["model lite, which has no input", "RR9001"]),
        (TOOLS + 'door = "shelf-4"', ["zone #1, door", "input = false"]),
        (TOOLS + 'door = "shelf-1"\nclosed = "on"', ["zone #1", "closed", "'high'", "'low'"]),
        (TOOLS + 'closed = "low"', ["zone #1", "add door"]),
        ('door = "shelf-1"', ["unknown key 'door'", "belongs under [[zone]]"]),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_a_mistake_is_refused_with_its_place_and_a_remedy(load, zones, parts):
    with pytest.raises(SiteError) as caught:
        load(zones)
    for part in ["site.toml", *parts]:
        assert part in str(caught.value)

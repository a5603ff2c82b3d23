import csv
import re
from datetime import UTC, datetime

import pytest
import pytest_asyncio
from fastapi import FastAPI
from playwright.async_api import async_playwright, expect

import rr_async as rr
from rr_async.service import Gateway, Site
from rr_async.service.gateway import context_of
from rr_async.service.web.app import make_app
from rr_async.sim import Iso15693Tag, SimLine, Timing
from tests.service.cabinet import DRILL, SAW, zone_table
from tests.service.support import (
    CRATE,
    EXAMPLES,
    PALLET,
    SECRET,
    TIMEOUT,
    find_program,
    lose_replies,
    served,
    serving,
    started,
    visit_desk,
)
from tests.support import until

# All tests share one browser, and so one event loop.
pytestmark = [pytest.mark.slow, pytest.mark.asyncio(loop_scope="module")]

MARKUP = "<img src=x onerror=alert(1)>/#?"

expect.set_options(timeout=TIMEOUT * 1000)


@pytest_asyncio.fixture(loop_scope="module")
async def page(browser):
    async with await browser.new_context(viewport={"width": 360, "height": 740}) as context:
        page, errors = await context.new_page(), []
        page.on("pageerror", lambda error: errors.append(error))
        yield page
        assert not errors


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def browser():
    program = find_program("chromium", "chromium-browser", "google-chrome")
    async with async_playwright() as playwright:
        flags = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
        browser = await playwright.chromium.launch(executable_path=program, args=flags)
        try:
            yield browser
        finally:
            await browser.close()


async def test_the_page_is_live_and_keeps_names_and_memory_as_text(page, rig):
    urls = []
    page.on("request", lambda request: urls.append(request.url))
    rig.pallet.memory[:8] = b"<b>x</b>"
    async with served(rig.site(door=MARKUP, bus="<i>" + "long" * 25)) as client:
        await page.goto(str(client.base_url))
        await expect(page.locator("#connection")).to_have_text("Live")
        await expect(page.locator(".reader h3")).to_have_text([MARKUP, "desk"])

        crate = rig.desk.add(Iso15693Tag(CRATE))
        await expect(page.locator(".tag code")).to_have_text([PALLET, CRATE])
        rig.desk.remove(crate)
        await expect(page.locator(".tag code")).to_have_text([PALLET])
        await expect(page.locator("#events b")).to_contain_text(["Left", "Arrived", "Found"])
        await expect(page.locator("#events-note")).to_contain_text("no journal")

        await page.locator(".tag").click()
        await expect(page.locator("#about")).to_contain_text(f"At {MARKUP} since")
        await page.get_by_role("button", name="Read the tag").click()
        await expect(page.locator("#memory-dump")).to_contain_text("<b>x</b>")
        await page.get_by_role("button", name="Close").click()

        rig.line.unplug()
        await expect(page.locator("main .pill")).to_have_text(["2 readers", "Down"])
        assert await page.locator("main img, main i, dialog img, pre b").count() == 0
        assert await page.evaluate("document.documentElement.scrollWidth") <= 360
        assert all(url.startswith(str(client.base_url)) for url in urls)


async def test_the_page_asks_for_the_token_and_outlasts_a_restart(page, rig):
    urls = []
    page.on("request", lambda request: urls.append(request.url))
    async with served(rig.site(), token=SECRET) as client:
        await page.goto(str(client.base_url))
        await page.locator("#token").fill("wrong")
        await page.keyboard.press("Enter")
        await expect(page.locator("#refused")).to_be_visible()
        assert await page.locator("#login").evaluate("form => form.scrollWidth <= form.offsetWidth")
        await page.locator("#token").fill(SECRET)
        await page.keyboard.press("Enter")
        await expect(page.locator(".tag code")).to_have_text([PALLET])
        await expect(page.locator("#lost")).to_be_hidden()
    await expect(page.locator("#lost")).to_be_visible()

    rig.door.remove(rig.pallet)
    rig.door.add(Iso15693Tag(CRATE))
    async with served(rig.site(), token=SECRET, port=client.base_url.port):
        await expect(page.locator(".tag code")).to_have_text([CRATE])
        await expect(page.locator("#lost")).to_be_hidden()
    assert SECRET not in "".join(urls)


async def test_a_reader_with_losses_is_marked(page, rig):
    async with served(rig.site(timeout=0.2)) as client:
        await page.goto(str(client.base_url.join("/#reader=door")))
        await expect(page.locator("#about")).to_contain_text("% of exchanges fail")
        await expect(page.locator(".reader .reason")).to_have_text(["", ""])
        client.gateway.site.monitor.add(client.gateway.site.reader("door"), interval=5)
        await lose_replies(client, rig, 6)
        await expect(page.locator(".reader .reason").first).to_contain_text("% of exchanges fail")


async def test_a_large_site_is_short_and_can_be_searched(page):
    line = SimLine(timing=Timing.INSTANT)
    shelves = [line.add_reader(address, "rr9001") for address in range(1, 65)]
    for shelf in shelves:
        shelf.add_tags(20)
    shelves[41].add(Iso15693Tag("E0040150C0FFEE42"))
    site = Site.from_url(line.url, range(1, 65), name="shelf", interval=2)
    async with served(site) as client:
        await page.goto(str(client.base_url))
        await expect(page.locator("#summary")).to_have_text("64 of 64 readers online · 1,281 tags")
        shelves[62].power_off()
        await expect(page.locator(".reader h3").first).to_have_text("shelf-63")
        assert await page.evaluate("document.documentElement.scrollHeight") < 3000
        assert await page.evaluate("document.documentElement.scrollWidth") <= 360

        await page.locator("#query").fill("c0:ff:ee")
        await expect(page.locator(".match .where")).to_have_text(["shelf-42"])
        await page.locator("#query").fill("SHELF-42")
        await expect(page.locator(".reader .count")).to_have_text(["21 tags"])
        await page.get_by_role("button", name="All 21 tags").click()
        await expect(page.locator("#reader-tags .tag")).to_have_count(21)
        await page.go_back()
        await expect(page.locator("#details")).to_be_hidden()


async def test_a_tag_that_left_long_ago_is_found_with_its_history(page, rig, tmp_path):
    async with served(rig.site(), journal=tmp_path / "journal.db") as client:
        await visit_desk(client, rig, 1)
        feed, desk = client.gateway._context.feed, client.gateway.site.reader("desk")
        for _ in range(300):
            feed.post(rr.ReaderOffline(desk, datetime.now(UTC), reason="a loose plug"))
            feed.post(rr.ReaderOnline(desk, datetime.now(UTC)))
        await until(lambda: not feed.journal.waiting)
        await page.goto(str(client.base_url))
        await expect(page.locator("#events li")).to_have_count(50)
        await page.locator("#query").fill("00:02")
        await expect(page.locator(".match .where")).to_have_text(["left desk"])
        await page.keyboard.press("Enter")
        await expect(page.locator("#about")).to_contain_text("Gone: it left desk")
        await expect(page.locator("#history b")).to_have_text(["Left", "Arrived"])

        rig.door.add(Iso15693Tag(CRATE))
        await expect(page.locator("#history .reader-name")).to_have_text(["door", "desk", "desk"])
        await page.reload()
        await expect(page.locator("#about")).to_contain_text("At door since")
        await page.locator("#history button").last.click()
        await expect(page.locator("#title")).to_have_text("desk")
        await page.get_by_role("button", name="Show older").click()
        await expect(page.locator("#history li")).to_have_count(40)


async def test_a_tag_that_left_while_the_gateway_was_down(page, rig, tmp_path):
    name, shown = "door\u202e", "door\ufffd"
    link = "/#tag=" + bytes.fromhex(PALLET).hex(":")
    for journal, words in [(None, "after"), (tmp_path / "journal.db", "by")]:
        async with served(rig.site(door=name), journal=journal) as client:
            await page.goto(str(client.base_url.join(link)))
            await expect(page.locator("#about")).to_contain_text(f"At {shown} since")
        rig.door.remove(rig.pallet)
        rig.door.add(crate := Iso15693Tag(CRATE))
        async with served(rig.site(door=name), journal=journal, port=client.base_url.port):
            await expect(page.locator("#about")).to_contain_text(f"Gone: it left {shown} {words}")
            await page.get_by_role("button", name="Close").click()
            await page.locator("#query").fill(PALLET)
            await expect(page.locator(".match .when")).to_contain_text(words)
        rig.door.remove(crate)
        rig.door.add(rig.pallet)


async def test_an_open_page_lists_a_first_look_and_admits_what_it_cannot_see(page, rig):
    rig.line.unplug()
    gateway = Gateway(rig.site())
    async with gateway.lifespan(), serving(make_app(context_of(gateway), None), gateway) as client:
        await page.goto(str(client.base_url.join(f"/#tag={PALLET}")))
        await expect(page.locator("#connection")).to_have_text("Live")
        await expect(page.locator("#warning")).to_have_text("2 readers offline or starting.")
        await expect(page.locator("#about")).to_contain_text("No reader has it")
        rig.line.plug()
        await expect(page.locator("#history b")).to_have_text(["Found"])


async def test_contents_are_searched_and_stay_text_and_an_input_shows(page, rig):
    uri = "https://shop.example/<b>\u202egpj.exe"
    async with served(rig.site()) as client:
        body = {"ndef": [{"kind": "uri", "uri": uri}], "overwrite": True}
        (
            await client.put(f"/api/readers/door/tags/{PALLET}/contents", json=body)
        ).raise_for_status()
    async with served(rig.site("contents = true\ninput = true")) as client:
        await page.goto(str(client.base_url))
        await expect(page.locator(".input")).to_have_text(["Input high", ""])
        rig.door.input = False
        await expect(page.locator(".input")).to_have_text(["Input low", ""])

        await page.locator("#query").fill("Shop.Example")
        await page.locator(".match").click()
        await expect(page.locator("#contents dd")).to_have_text([uri.replace("\u202e", "\ufffd")])
        assert await page.locator("a, dd *, .text *").count() == 0

        body = {"ndef": [{"kind": "text", "text": "new"}]}
        await client.put(f"/api/readers/door/tags/{PALLET}/contents", json=body)
        await expect(page.locator("#contents dd")).to_have_text(["new"])
        await expect(page.locator("#history b")).to_have_text(["Written", "Found"])
        await client.put("/api/readers/door/relay", json={"active": True})
        await expect(page.locator("#events .event-reason").first).to_have_text(
            "The relay is active"
        )


@pytest.mark.parametrize("token", [None, SECRET])
async def test_the_guides_scripts_read_events_from_another_origin(page, rig, token):
    guide = (EXAMPLES.parent / "gateway.md").read_text()
    without_token, with_token = re.findall(r"```js\n(.*?)```", guide, re.DOTALL)
    async with serving(FastAPI(), Gateway(Site.demo())) as other:
        origin = f"http://localhost:{other.base_url.port}"
        async with served(rig.site(), token=token, origins=[origin]) as client:
            script = (with_token if token else without_token).replace(
                "http://127.0.0.1:8000", str(client.base_url).rstrip("/")
            )
            await page.goto(origin)
            given = (
                f"const token = {SECRET!r}; const show = ({{ uid }}) => document.body.append(uid);"
            )
            await page.add_script_tag(content=given + script, type="module")
            await expect(page.locator("body")).to_contain_text(PALLET)


async def test_a_zone_shows_what_is_out_and_exports_its_history_as_text(page, cabinet):
    name = '=1+1;@x,"<b>'
    async with started(cabinet.site(zone_table(name)), journal=cabinet.journal) as client:
        await cabinet.follow(client.gateway)
        await page.goto(str(client.base_url))
        await expect(page.locator(".zone h3")).to_have_text(name)
        await expect(page.locator(".stock code")).to_have_text([DRILL, SAW])
        await cabinet.open()
        await expect(page.locator(".zone .pill")).to_have_text("Door open")
        cabinet.top.remove(cabinet.drill)
        await cabinet.close()
        for _ in range(2):
            await expect(page.locator(".out .headline")).to_have_text(["Torque wrench"])
            await expect(page.locator(".out time")).to_contain_text("since")
            await expect(page.locator(".stock code")).to_have_text([SAW])
            for kind, text in [
                ("tag_left", "Torque wrench"),
                ("zone_counted", "Taken: Torque wrench"),
            ]:
                row = page.locator(f"#events [data-type={kind}] .headline").first
                await expect(row).to_have_text(text)
            # Now the title must come from the history.
            await page.reload()
        await page.get_by_role("button", name="Count now").click()
        await expect(page.locator(".zone .note")).to_contain_text("1 tag found")
        assert await page.evaluate("document.documentElement.scrollWidth") <= 360

        await page.get_by_role("button", name="History", exact=True).click()
        await expect(page.locator("#history li")).to_have_count(2)
        async with page.expect_download() as download:
            await page.locator("#export").click()
        text = (await (await download.value).path()).read_text("utf-8-sig")
        rows = list(csv.DictReader(text.splitlines()))
        assert [(row["event"], row["uid"], row["title"], bool(row["opened"])) for row in rows] == [
            ("in_stock", DRILL, "Torque wrench", False),
            ("in_stock", SAW, "", False),
            ("taken", DRILL, "Torque wrench", True),
        ]
        assert {row["zone"] for row in rows} == {"'=1+1;'@x,\"<b>"}

        await page.locator("#zone .out .tag").click()
        await expect(page.locator("#title")).to_have_text("Torque wrench")
        await expect(page.locator("#history b")).to_have_text(
            ["Taken", "Left", "In stock", "Found"]
        )
        await cabinet.open()
        cabinet.low.add(cabinet.drill)
        await cabinet.close()
        await expect(page.locator("#history b").first).to_have_text("Added")


async def test_a_moved_tag_does_not_read_as_gone(page, rig):
    async with served(rig.site()) as client:
        desk = client.gateway._context.feed.readers["desk"]
        await until(lambda: not desk.stale)
        rig.desk.add(copy := Iso15693Tag(PALLET))
        await until(lambda: desk.tags)
        rig.door.remove(rig.pallet)
        await page.goto(str(client.base_url.join(f"/#tag={PALLET}")))
        await expect(page.locator("#history b")).to_have_text(["Moved", "Arrived", "Found"])
        await expect(page.locator("#history .reader-name").first).to_have_text("door → desk")
        await expect(page.locator("#about")).to_contain_text("At desk since")
        rig.desk.remove(copy)
        await expect(page.locator("#history b")).to_have_text(["Left", "Moved", "Arrived", "Found"])

"""The status page in headless Chromium."""

import pytest
from playwright.async_api import async_playwright, expect

from edgeproxy.admin.access import AccessControl
from edgeproxy.admin.status.page.markup import bar
from edgeproxy.units import Address
from tests.support.origin import FRESH
from tests.support.programs import require

HOSTILE = [
    "/<script>document.title='owned'</script>",
    "/\"><img/src=x/onerror=document.title='owned'>",
    "/'onmouseover='alert(1)'&amp;{{7*7}}?q=</title></style><b>",
    "//evil.test/javascript:alert(1)",
    "/" + "w" * 1500,
]
expect.set_options(timeout=30_000)


@pytest.fixture
async def page():
    """Fails the test on a script's error, a breach of the policy, or a request to elsewhere."""
    chromium, trouble = require("chromium"), []

    def note_request(request):
        if not request.url.partition("//")[2].split("@")[-1].startswith("127.0.0.1:"):
            trouble.append(request.url)

    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium)
        page = await browser.new_page()
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("dialog", lambda dialog: trouble.append(dialog))
        page.on("console", lambda line: "Policy" in line.text and trouble.append(line.text))
        page.on("request", note_request)
        yield page
        await browser.close()
    assert trouble == []


async def ask(page, text):
    await page.get_by_label("A path or a URL").fill(text)
    async with page.expect_navigation():
        await page.get_by_role("button", name="Explain").click()


async def overflow(page):
    return await page.evaluate("document.documentElement.scrollWidth - innerWidth")


async def test_it_follows_the_group_without_a_reload(origin, cells, page):
    a, b = await cells.group(2, policy="lru-shared")
    origin.file(None)
    await page.goto(f"http://{a.admin_address}/")
    await expect(page.get_by_text("Nothing that can be cached")).to_be_visible()
    await page.get_by_label("A path or a URL").fill("/half-typed")

    for cell in (a, b, b, b):
        await cell.get("/film")
        await cell.settled()
    await expect(page.locator(".headlines section").first).to_contain_text("75%")
    await expect(page.get_by_role("row", name="Own cell")).to_contain_text("50%")
    await expect(page.locator(".squares .everywhere")).to_have_text("2")
    await b.stop()
    await expect(page.locator(".cells .state")).to_have_text(["planner", "down"])
    await expect(page.get_by_label("A path or a URL")).to_have_value("/half-typed")

    await page.locator(".squares a").click()
    await expect(page.locator(".verdict")).to_have_text("Held once, by a.")
    await a.stop()
    await expect(page.get_by_role("alert")).to_contain_text("does not answer")


async def test_hostile_urls_stay_text_and_within_a_narrow_screen(origin, cell, page):
    stated = FRESH["Cache-Control"] + ', x="<i id=stated>"'
    origin.file(None, headers={"Cache-Control": stated, "Vary": "X-<b>"})
    await cell.outcomes(*HOSTILE, "/\xff\xe2\x80\xaegnp.exe")
    await cell.settled()
    await page.set_viewport_size({"width": 360, "height": 740})
    await page.goto(f"http://{cell.admin_address}/")
    links = await page.locator("a.key").evaluate_all("all => all.map(each => each.href)")
    assert len(links) == len(HOSTILE) + 1
    assert "\u202e" not in await page.content()
    for link in links:
        await page.goto(link)
        await expect(page.locator(".verdict")).to_contain_text("Held once")
    for url in HOSTILE:
        await ask(page, url)
        await expect(page.locator("#explain dd").first).to_have_text(url)
        await expect(page.locator("#explain")).to_contain_text(stated)
        await expect(page.get_by_label("A path or a URL")).to_have_value(url)
        assert await page.locator("img, b, #stated, main script, [onmouseover]").count() == 0
        assert (await page.title(), await overflow(page)) == (f"{cell.name} - edgeproxy", 0)
    await ask(page, "javascript:alert('<b>')")
    await expect(page.locator("#explain .problem")).to_contain_text("<b>')\" is not a path")


async def test_an_origin_that_goes_away_is_announced_as_text(origin, cells, page):
    url = f"{origin.url}/<b>'\"&amp;{'w' * 200}"
    cell = await cells.start(origin=url, origin_bandwidth="4Mbit")
    origin.file(None, b"12345")
    await page.set_viewport_size({"width": 360, "height": 740})
    await page.goto(f"http://{cell.admin_address}/")
    await cell.get("/film")
    await expect(page.get_by_role("row", name="Viewers")).to_contain_text("5 B")
    await expect(page.get_by_role("row", name=url)).to_contain_text("4.0 Mbit/s, set")
    await expect(page.locator(".notice")).to_have_count(0)

    await origin.stop()
    await cell.get("/other")
    await expect(page.locator(".notice")).to_contain_text(f"The origin {url} is away")
    await expect(page.locator(".notice")).to_be_in_viewport()
    assert (await page.locator("b").count(), await overflow(page)) == (0, 0)
    assert await cell.metric("origin_away", origin=url) == 1


async def test_a_bar_of_gigabytes_is_drawn_to_scale(page):
    await page.set_content(f"<style>svg {{ width: 100px }}</style>{bar({'used': 5e9}, 1e10)}")
    assert (await page.locator("rect").bounding_box())["width"] == 50


async def test_the_token_as_a_password_serves_the_refreshes_too(origin, cells, page, monkeypatch):
    monkeypatch.setattr(
        "edgeproxy.cell.cell.AccessControl",
        lambda _, token: AccessControl(Address("0.0.0.0", 1), token),
    )
    cell = await cells.start(toml="admin_token = 'sesame'")
    origin.file(None)
    await page.goto(f"http://me:sesame@{cell.admin_address}/")
    await cell.get("/film")
    await expect(page.locator(".headlines")).to_contain_text("in 1 request")

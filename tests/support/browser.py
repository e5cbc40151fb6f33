"""hls.js, dash.js and a plain <video> in headless Chromium."""

import asyncio
from contextlib import asynccontextmanager
from types import SimpleNamespace

from playwright.async_api import async_playwright

from tests.support import npm
from tests.support.programs import require

SCRIPTS = {
    "hls.js": ("hls.js", "dist/hls.min.js"),
    "dash.js": ("dashjs", "dist/modern/umd/dash.all.min.js"),
}
_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


class Player:
    def __init__(self, page):
        self._page, self._trouble = page, []
        page.on("pageerror", lambda error: self._trouble.append(error.message))
        page.on("response", self._note_response)

    def _note_response(self, response):
        if response.status >= 400:
            self._trouble.append(f"{response.status} for {response.url}")

    async def until(self, condition, seconds=60):
        """The state that meets the condition. Any error of the player's fails the test."""
        deadline = asyncio.get_running_loop().time() + seconds
        while True:
            state = SimpleNamespace(**await self._page.evaluate("state()"))
            assert state.errors + self._trouble == [], state
            if condition(state):
                return state
            assert asyncio.get_running_loop().time() < deadline, f"stuck at {state}"
            await asyncio.sleep(0.05)

    async def seek(self, seconds):
        await self._page.evaluate("seconds => { video.currentTime = seconds }", seconds)
        return await self.until(lambda state: not state.seeking)


async def load_player(page, player):
    if player in SCRIPTS:
        package, script = SCRIPTS[player]
        path = (npm.require_package(package) / script).relative_to(npm.DIRECTORY)
        await page.add_script_tag(url=f"/{path}")


class Browser:
    def __init__(self, chromium, page_url):
        self._chromium, self._page_url = chromium, page_url

    @asynccontextmanager
    async def playing(self, player, url):
        """Each viewer has an empty browser cache."""
        async with await self._chromium.new_context() as context:
            page = await context.new_page()
            page.set_default_timeout(60_000)
            watched = Player(page)
            await page.goto(self._page_url)
            await load_player(page, player)
            await page.evaluate("([player, url]) => start(player, url)", [player, url])
            yield watched


@asynccontextmanager
async def launched(program):
    async with (
        async_playwright() as playwright,
        await playwright.chromium.launch(executable_path=program, args=_FLAGS) as chromium,
    ):
        yield chromium


@asynccontextmanager
async def running_browser(web_servers):
    """The page has a server of its own, so every request to a cell is subject to CORS."""
    program = require("chromium")
    pages = await web_servers.start("nginx", root=npm.DIRECTORY)
    async with launched(program) as chromium:
        yield Browser(chromium, f"{pages.url}/player.html")

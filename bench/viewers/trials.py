"""A trial is one contender on a link of its own, with a cold viewing and then a warm one."""

import asyncio
import tempfile
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import ExitStack, asynccontextmanager, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from playwright.async_api import Browser, Error, Page

from bench.viewers.contenders import CONTENDERS, Place
from bench.viewers.figures import Figures, Frame, Viewing, figures_of
from bench.viewers.programs import program
from bench.viewers.site import TARGETS, Site
from tests.support.browser import launched, load_player
from tests.support.links import Link, link_in_thread


class Profile(NamedTuple):
    title: str
    megabits: float
    round_trip: float


PROFILES = {
    "satellite": Profile("Satellite", 20, 0.6),
    "mobile": Profile("Weak mobile", 2, 0.18),
    "fibre": Profile("Good fibre", 200, 0.01),
}
SEEKS = (180.5, 196.5, 212.5, 228.5, 244.5)
"""By round. All lie alike in their segments, but not in the plain file's slices."""
TURN_SECONDS = 0.7
"""How long a start or a seek has the processor to itself."""
PATIENCE_SECONDS = 60
"""For a stretch to play, beyond its length, and for the link to go quiet."""


class Trial(NamedTuple):
    profile: str
    player: str
    contender: str
    round: int


class Turns:
    """Keeps apart the moments that cost processor time. The rest of a viewing is waiting."""

    def __init__(self) -> None:
        self._current, self._next = asyncio.Lock(), asyncio.Lock()

    def soon(self) -> asyncio.Lock:
        """For a seek: the film plays on while it waits."""
        return self._current

    @asynccontextmanager
    async def whenever(self) -> AsyncIterator[None]:
        async with self._next, self._current:
            yield


class Bench:
    def __init__(self, site: Site, chromium: Browser, play: float, flags: Sequence[str]) -> None:
        self._site, self._chromium, self._play, self._flags = site, chromium, play, flags
        self._turns = Turns()

    async def run(self, trial: Trial) -> AsyncIterator[Viewing]:
        stack = ExitStack()
        try:
            async with self._turns.whenever():
                link, port = await asyncio.to_thread(stack.enter_context, self._set_up(trial))
            for warm in (False, True):
                before = link.down.carried
                figures = await self._view(trial, f"http://127.0.0.1:{port}")
                await _quiet(link)
                figures.origin = (link.down.carried - before) / 1e6
                yield Viewing(*trial, warm, figures)
        finally:
            await asyncio.to_thread(stack.close)

    @contextmanager
    def _set_up(self, trial: Trial) -> Iterator[tuple[Link, int]]:
        _, megabits, round_trip = PROFILES[trial.profile]
        shape = {"rate": megabits * 1e6 / 8, "round_trip": round_trip}
        with (
            tempfile.TemporaryDirectory(dir=self._site.directory) as directory,
            link_in_thread(self._site.origin_port, **shape) as link,
            CONTENDERS[trial.contender](Place(Path(directory), link.port, self._flags)) as port,
        ):
            yield link, port

    async def _view(self, trial: Trial, url: str) -> Figures:
        viewport = {"width": 100, "height": 60}
        async with await self._chromium.new_context(viewport=viewport) as context:
            try:
                async with self._turns.whenever():
                    page = await context.new_page()
                    await page.goto(f"{self._site.pages_url}/viewer.html")
                    await load_player(page, trial.player)
                    await self._click(page, "start", trial.player, url + TARGETS[trial.player])
                started = await self._shown(page)
                async with self._turns.soon():
                    await self._click(page, "seek", SEEKS[trial.round % len(SEEKS)])
                figures = figures_of(started, await self._shown(page))
                figures.requests = await page.evaluate("url => requests(url)", url)
            except TimeoutError:
                return Figures(error="the film did not play on")
            except Error as error:
                return Figures(error=error.message.splitlines()[0])
            return figures

    async def _click(self, page: Page, action: str, *arguments: object) -> None:
        await page.evaluate(f"words => {action}(...words)", [*arguments, self._play])
        with suppress(TimeoutError):
            await asyncio.wait_for(page.evaluate("playing()"), TURN_SECONDS)

    async def _shown(self, page: Page) -> list[Frame]:
        frames = await asyncio.wait_for(page.evaluate("shown()"), self._play + PATIENCE_SECONDS)
        return [Frame(*each) for each in frames]


async def _quiet(link: Link) -> None:
    """What a cache fetches after its viewer has left counts too."""
    pause = 0.5 + 2 * link.round_trip  # Longer than a new connection takes to bring a byte.
    for _ in range(int(PATIENCE_SECONDS / pause)):
        carried = link.down.carried
        await asyncio.sleep(pause)
        if link.down.carried == carried:
            return


async def run_trials(
    site: Site,
    trials: Sequence[Trial],
    note: Callable[[Viewing], None],
    *,
    at_once: int,
    play: float,
    flags: Sequence[str] = (),
) -> None:
    waiting = iter(trials)

    async def work(bench: Bench) -> None:
        for trial in waiting:
            async for viewing in bench.run(trial):
                note(viewing)

    async with launched(program("chromium")) as chromium, asyncio.TaskGroup() as tasks:
        bench = Bench(site, chromium, play, flags)
        for _ in range(at_once):
            tasks.create_task(work(bench))

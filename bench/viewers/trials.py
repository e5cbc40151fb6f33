"""A trial is one contender on a link of its own, with a cold viewing and then a warm one."""

import asyncio
import tempfile
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from math import ceil
from pathlib import Path
from typing import NamedTuple

from playwright.async_api import Browser, Error, Page, ViewportSize

from bench.viewers.contenders import CONTENDERS, Place
from bench.viewers.figures import Figures, Frame, Viewing, figures_of
from bench.viewers.machine import Meter, calm
from bench.viewers.programs import BROWSER, program
from bench.viewers.site import TARGETS, Site
from tests.support.browser import launched, load_player
from tests.support.links import Link, link_in_thread


class Profile(NamedTuple):
    title: str
    megabits: float
    round_trip: float
    bursts: bool = False
    """Whether a player that fills its buffer keeps a processor busy for seconds."""


PROFILES = {
    "satellite": Profile("Satellite", 20, 0.6),
    "mobile": Profile("Weak mobile", 2, 0.18),
    "fibre": Profile("Good fibre", 200, 0.01, bursts=True),
}
SEEKS = (180.5, 196.5, 212.5, 228.5, 244.5)
"""By round. All lie alike in their segments, but not in the plain file's slices."""
TURN_SECONDS = 0.7
"""How long a start or a seek keeps the next one waiting, at most."""
PATIENCE_SECONDS = 60
"""For a stretch to play, beyond its length, and for the link to go quiet."""


class Trial(NamedTuple):
    profile: str
    player: str
    contender: str
    round: int


class Options(NamedTuple):
    at_once: int
    play: float
    calm: float
    """How long a start waits for a busy machine, at most."""
    flags: Sequence[str] = ()


def schedule(
    profiles: Sequence[str], players: Sequence[str], contenders: Sequence[str], rounds: int
) -> list[Trial]:
    """A row's contenders run side by side. Neighbouring rows differ, so that costly ones part."""
    rows = [
        (profile, players[(shift + place) % len(players)])
        for shift in range(len(players))
        for place, profile in enumerate(profiles)
    ]
    trials = [Trial(*row, who, n) for n in range(rounds) for row in rows for who in contenders]
    # Bursts come last, where they cannot disturb the viewings on slow links.
    return sorted(trials, key=lambda trial: PROFILES[trial.profile].bursts)


class Bench:
    def __init__(self, site: Site, chromium: Browser, options: Options) -> None:
        self._site, self._chromium, self._options = site, chromium, options
        # The moments that cost processor time take turns. The rest of a viewing is waiting.
        self._preparing, self._clicking = asyncio.Lock(), asyncio.Lock()

    async def run(self, trial: Trial) -> AsyncIterator[Viewing]:
        stack = ExitStack()
        try:
            async with self._preparing:
                link, port = await asyncio.to_thread(stack.enter_context, self._set_up(trial))
            for warm in (False, True):
                before, meter = link.down.carried, Meter()
                figures = await self._view(trial, f"http://127.0.0.1:{port}")
                figures.busy = meter.busy()
                await _quiet(link)
                figures.origin = (link.down.carried - before) / 1e6
                yield Viewing(*trial, warm, figures)
        finally:
            await asyncio.to_thread(stack.close)

    @contextmanager
    def _set_up(self, trial: Trial) -> Iterator[tuple[Link, int]]:
        profile = PROFILES[trial.profile]
        origin, rate = self._site.origin_port, profile.megabits * 1e6 / 8
        flags = self._options.flags
        with (
            tempfile.TemporaryDirectory(dir=self._site.directory) as name,
            link_in_thread(origin, rate=rate, round_trip=profile.round_trip) as link,
            CONTENDERS[trial.contender](Place(Path(name), link.port, rate, flags)) as port,
        ):
            yield link, port

    async def _view(self, trial: Trial, url: str) -> Figures:
        viewport = ViewportSize(width=100, height=60)
        async with await self._chromium.new_context(viewport=viewport) as context:
            page = await context.new_page()
            try:
                async with self._preparing:
                    await page.goto(f"{self._site.pages_url}/viewer.html")
                    await load_player(page, trial.player)
                    await calm(self._options.calm)
                    target = url + TARGETS[trial.player]
                    await self._click(trial, page, "start", trial.player, target)
                started = await self._shown(page)
                await self._click(trial, page, "seek", SEEKS[trial.round % len(SEEKS)])
                figures = figures_of(started, await self._shown(page))
            except TimeoutError:
                figures = Figures(error=f"stuck {await page.evaluate('whereabouts()')}")
            except Error as error:
                figures = Figures(error=error.message.splitlines()[0])
            with suppress(Error):  # The page has crashed.
                figures.requests = await page.evaluate("url => requests(url)", url)
            return figures

    async def _click(self, trial: Trial, page: Page, action: str, *arguments: object) -> None:
        async with self._clicking:
            # On a slow link, a seek that was put off would find the player in another state.
            if PROFILES[trial.profile].bursts:
                await calm(self._options.calm)
            await page.evaluate(f"words => {action}(...words)", [*arguments, self._options.play])
            with suppress(TimeoutError):
                await asyncio.wait_for(page.evaluate("playing()"), TURN_SECONDS)

    async def _shown(self, page: Page) -> list[Frame]:
        seconds = self._options.play + PATIENCE_SECONDS
        frames = await asyncio.wait_for(page.evaluate("shown()"), seconds)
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
    site: Site, trials: Sequence[Trial], note: Callable[[Viewing], None], options: Options
) -> None:
    waiting, bursting = iter(trials), asyncio.Semaphore(ceil(options.at_once / 2))

    async def work(bench: Bench) -> None:
        for trial in waiting:
            async with bursting if PROFILES[trial.profile].bursts else nullcontext():
                async for viewing in bench.run(trial):
                    note(viewing)

    async with launched(program(BROWSER)) as chromium, asyncio.TaskGroup() as tasks:
        bench = Bench(site, chromium, options)
        for _ in range(options.at_once):
            tasks.create_task(work(bench))

"""Simulated viewers. Each stays at one cell and watches one thing after another."""

import asyncio
import bisect
import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NoReturn

import aiohttp
from yarl import URL

from edgeproxy.demo.catalogue import LADDER, Catalogue, master_path, playlist_path, segment_path
from edgeproxy.demo.cells import Cell

_ZIPF_EXPONENT = 1.1
_RUNG_WEIGHTS = (0.9, 0.08, 0.02)
_CHANCE_TO_LEAVE = 0.1  # After each segment.
_TITLES_IN_A_SHIFT = 5


def _even_draws(weights: Sequence[float], step: float) -> Iterator[int]:
    """Yields indices in proportion to the weights, without the streaks of independent draws.

    A row of output covers only some thirty viewings, and streaks would drown what plans do.
    Steps must be irrational, and unrelated for draws that should be independent of each other.
    """
    bounds = list(itertools.accumulate(weights))
    return (bisect.bisect(bounds, n * step % 1 * bounds[-1]) for n in itertools.count())


class ViewerModel:
    """Decides which titles are watched, at what bitrate, and how far."""

    def __init__(self, catalogue: Catalogue) -> None:
        self._ranking = list(range(1, catalogue.titles + 1))
        self._ranks = _even_draws([rank**-_ZIPF_EXPONENT for rank in self._ranking], math.sqrt(2))
        self._rungs = _even_draws(_RUNG_WEIGHTS, math.sqrt(3))
        reach = [(1 - _CHANCE_TO_LEAVE) ** index for index in range(catalogue.segments)]
        leave = [share * _CHANCE_TO_LEAVE for share in reach[:-1]] + reach[-1:]
        self._last_segments = _even_draws(leave, math.sqrt(5))

    def shift(self) -> list[int]:
        """Makes the least watched titles the favourites, and returns them."""
        risen = self._ranking[-_TITLES_IN_A_SHIFT:]
        self._ranking = risen + self._ranking[:-_TITLES_IN_A_SHIFT]
        return risen

    def viewing(self) -> list[str]:
        """Returns the paths that one viewer asks for, from pressing play to leaving."""
        title, kilobits = self._ranking[next(self._ranks)], LADDER[next(self._rungs)]
        segments = (segment_path(title, kilobits, n) for n in range(next(self._last_segments) + 1))
        return [master_path(title), playlist_path(title, kilobits), *segments]


async def watch(
    cells: Sequence[Cell], viewing: Callable[[], Sequence[str]], *, viewers: int, pace: float
) -> None:
    """Runs viewers until cancelled. Each begins at most one request every `pace` seconds."""
    loop = asyncio.get_running_loop()

    async def view(number: int) -> NoReturn:
        await asyncio.sleep(pace * number / viewers)
        while True:
            for path in viewing():
                next_request = loop.time() + pace
                if running := [cell for cell in cells if cell.running]:
                    await _fetch(client, running[number % len(running)], path, number)
                await asyncio.sleep(next_request - loop.time())

    client = aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0),
        timeout=aiohttp.ClientTimeout(sock_connect=5, sock_read=30),
        skip_auto_headers=["Accept-Encoding"],
    )
    async with client, asyncio.TaskGroup() as audience:
        for number in range(viewers):
            audience.create_task(view(number))


async def _fetch(client: aiohttp.ClientSession, cell: Cell, path: str, viewer: int) -> None:
    url = URL(f"http://{cell.listen}{path}", encoded=True)
    # All viewers have one address, so a cell can tell them apart only by this.
    headers = {"User-Agent": f"edgeproxy-demo/{viewer}"}
    # The cells count failed requests themselves, and a dead cell is reported elsewhere.
    with contextlib.suppress(aiohttp.ClientError, TimeoutError):
        async with client.get(url, headers=headers, allow_redirects=False) as response:
            async for _ in response.content.iter_any():
                pass

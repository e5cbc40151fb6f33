"""The demo's two scenarios: a group in front of the test origin, or of the user's own server."""

import contextlib
import random
import re
import shlex
from collections.abc import AsyncIterator, Sequence
from typing import Protocol
from urllib.parse import quote, urlsplit

from edgeproxy.demo.audience import ViewerModel, watch
from edgeproxy.demo.catalogue import Catalogue, master_path, mp4_path
from edgeproxy.demo.cells import LOOPBACK, Cell
from edgeproxy.demo.origin import Backhaul, Origin
from edgeproxy.demo.report import cell_table
from edgeproxy.units import Address, OriginUrl, format_size, parse_origin

_FILE_NAME = re.compile(r"\.[A-Za-z][A-Za-z0-9]*$")


class Scenario(Protocol):
    capacity: int
    """The capacity of each cell, in bytes."""

    def origin(self) -> contextlib.AbstractAsyncContextManager[str]:
        """Gives the origin's URL, and keeps it served if that is our job."""

    def introduction(self, origin: str, cells: Sequence[Cell]) -> list[str]: ...

    async def play(self, cells: Sequence[Cell]) -> None:
        """Runs the simulated viewers, if there are any, until cancelled."""

    def advance(self, elapsed: float) -> str | None:
        """Makes any change that is due, and describes it."""


class GeneratedVideos:
    """The test origin's scenario. One cell holds little of what is watched; the four hold much."""

    DEFAULT_CAPACITY = 5_000_000
    DEFAULT_VIEWERS = 32
    _CATALOGUE = Catalogue(titles=30, seconds=20, seed=0)
    _DELAY, _BYTES_A_SECOND = 0.2, 12_500_000
    _PACE = 0.25
    _SHIFT_EVERY = 24

    def __init__(self, capacity: int | None, viewers: int | None) -> None:
        self.capacity = self.DEFAULT_CAPACITY if capacity is None else capacity
        self._viewers = self.DEFAULT_VIEWERS if viewers is None else viewers
        self._model = ViewerModel(self._CATALOGUE)
        self._next_shift: float = self._SHIFT_EVERY

    @contextlib.asynccontextmanager
    async def origin(self) -> AsyncIterator[str]:
        server = Origin(self._CATALOGUE.find, Backhaul(self._DELAY, self._BYTES_A_SECOND))
        async with server.listening(Address(LOOPBACK, 0)) as address:
            yield f"http://{address}"

    def introduction(self, origin: str, cells: Sequence[Cell]) -> list[str]:
        first, catalogue = cells[0], self._CATALOGUE
        return [
            f"A test origin at {origin}/ has {catalogue.titles} videos "
            f"({format_size(catalogue.hls_bytes)} of HLS) behind a slow link:",
            f"{self._DELAY * 1000:.0f} ms and {self._BYTES_A_SECOND * 8 / 1e6:.0f} Mbit/s. "
            f"{self._viewers} simulated viewers watch through {len(cells)} cells of "
            f"{format_size(self.capacity)} each.",
            "",
            *cell_table(cells, "/"),
            "",
            _watching(first),
            "Open a cell's URL in a browser to play its videos, or try:",
            f"  ffplay http://{first.listen}{master_path(1)}",
            f"  curl -s -o /dev/null -D - http://{first.listen}{mp4_path(1)}",
            f"  curl http://{first.admin}/metrics",
        ]

    async def play(self, cells: Sequence[Cell]) -> None:
        await watch(cells, self._model.viewing, viewers=self._viewers, pace=self._PACE)

    def advance(self, elapsed: float) -> str | None:
        if elapsed < self._next_shift or not self._viewers:
            return None
        self._next_shift = elapsed + self._SHIFT_EVERY
        risen = ", ".join(map(str, self._model.shift()))
        return f"popularity shifts: titles {risen} are the new favourites"


def _watching(cell: Cell) -> str:
    return f"Watch the group, and what it holds where, at http://{cell.admin}/"


def parse_path(text: str) -> str:
    if not text.startswith("/"):
        raise ValueError(f"{text!r} must be a path that starts with /, such as /videos/intro.mp4")
    return quote(text.partition("#")[0], safe="%/?:@!$&'()*+,;=[]")


def parse_server_or_file(text: str) -> tuple[OriginUrl, str]:
    """Parses a URL into an origin and a path to try. An extension or a query marks a file."""
    text = text.strip()
    with contextlib.suppress(ValueError):
        url = urlsplit(text)
        if url.netloc and (url.query or _FILE_NAME.search(url.path)):
            target = (url.path or "/") + (f"?{url.query}" if url.query else "")
            return parse_origin(f"{url.scheme}://{url.netloc}"), parse_path(target)
    return parse_origin(text), "/"


class OwnServer:
    """The scenario with the user's server, which is sent nothing unless given paths to fetch."""

    DEFAULT_CAPACITY = 250_000_000
    DEFAULT_VIEWERS = 4
    _PACE = 1.0

    def __init__(
        self,
        url: OriginUrl,
        path_to_try: str,
        paths_to_fetch: Sequence[str],
        capacity: int | None,
        viewers: int | None,
    ) -> None:
        self.capacity = self.DEFAULT_CAPACITY if capacity is None else capacity
        self._url = url
        self._path_to_try = path_to_try
        self._paths = paths_to_fetch
        self._viewers = self.DEFAULT_VIEWERS if viewers is None else viewers

    def origin(self) -> contextlib.AbstractAsyncContextManager[str]:
        return contextlib.nullcontext(str(self._url))

    def introduction(self, origin: str, cells: Sequence[Cell]) -> list[str]:
        traffic = "Only your own requests reach it"
        if self._paths:
            traffic = f"{self._viewers} simulated viewers fetch your paths, once a second each"
        return [
            f"{len(cells)} cells of {format_size(self.capacity)} each stand in front of {origin}",
            f"{traffic}.",
            "",
            *cell_table(cells, self._path_to_try),
            "",
            _watching(cells[0]),
            "Play or fetch something through one cell, then again, then through another. Try:",
            "  curl -s -o /dev/null -D - "
            + shlex.quote(f"http://{cells[0].listen}{self._path_to_try}"),
            f"  curl http://{cells[0].admin}/metrics",
        ]

    async def play(self, cells: Sequence[Cell]) -> None:
        if self._paths:
            await watch(cells, self._viewing, viewers=self._viewers, pace=self._PACE)

    def _viewing(self) -> list[str]:
        return [random.choice(self._paths)]

    def advance(self, elapsed: float) -> str | None:
        return None

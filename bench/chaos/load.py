"""Viewers, and an operator who changes and purges files."""

import asyncio
import random
from collections import deque
from contextlib import suppress
from math import inf
from time import monotonic

from bench.chaos.group import TroubledGroup
from bench.chaos.judge import FAILED, Asked, Judge, Purged
from bench.chaos.site import Asset, Site
from tests.support.wire import Response, StrictViewer

QUICK_VIEWERS_A_CELL = 4
PAUSES = (0.002, 0.02, 0.02, 0.1, 0.1)
"""Of each cell's one slow viewer, after every 64 KiB."""
PATIENCE_SECONDS = 60
PURGE_EVERY_SECONDS = 0.5
_BROKEN = (OSError, EOFError, RuntimeError)


class Load:
    def __init__(
        self, group: TroubledGroup, site: Site, judge: Judge, bound: float, seed: int
    ) -> None:
        self.requests = self.purges = 0
        """Those that were answered."""
        self.stopping = False
        self._group, self._site, self._judge, self._bound = group, site, judge, bound
        self._rng = random.Random(seed)
        self._lately_purged: deque[Asset] = deque(maxlen=50)
        self._unsettled: list[Purged] = []

    async def run(self) -> None:
        async with asyncio.TaskGroup() as self._tasks:
            for place in range(len(self._group.cells)):
                self._tasks.create_task(self._watch_slowly(place))
                for _ in range(QUICK_VIEWERS_A_CELL):
                    self._tasks.create_task(self._watch(place))
            while not self.stopping:
                self._site.pick(self._rng).version += self._rng.random() < 0.3
                self._tasks.create_task(self._purge())
                await asyncio.sleep(PURGE_EVERY_SECONDS)

    def note_group_is_whole(self) -> None:
        """Purges that reached less than half of it now have their bound too."""
        while self._unsettled:
            purged, latest = self._unsettled.pop(), monotonic() + self._bound
            purged.deadlines = [min(each, latest) for each in purged.deadlines]

    async def _watch(self, place: int) -> None:
        while not self.stopping:
            await self._visit(place, None)
            await asyncio.sleep(0.02)

    async def _watch_slowly(self, place: int) -> None:
        while not self.stopping:
            await self._visit(place, self._rng.choice(self._site.large), self._rng.choice(PAUSES))
            await asyncio.sleep(0.02)

    async def _visit(self, place: int, only: Asset | None, pause: float = 0) -> None:
        """One connection, until it fails or has asked for the one file."""
        asked, group = self._question(place, only), self._group
        options = group.certificates.client | {"receive_buffer": 1 << 16 if pause else None}
        # Under HTTP/1.0, only the end of the connection can end a body of no stated length.
        version = "1.0" if only and self._rng.random() < 0.2 else "1.1"
        with suppress(*_BROKEN):
            async with StrictViewer(group.tls_addresses[place], **options) as viewer:
                while True:
                    response = await self._ask(viewer, asked, version, pause)
                    self._judge.judge(asked, response)
                    self.requests += 1
                    is_last = response.cut or response.headers.get("connection") == "close"
                    if only or is_last or self.stopping:
                        return
                    asked = self._question(place, None)
        self._judge.judge(asked, None)

    def _question(self, place: int, only: Asset | None) -> Asked:
        rng = self._rng
        follows_purge = self._lately_purged and rng.random() < 0.2
        asset = only or (rng.choice(self._lately_purged) if follows_purge else self._site.pick(rng))
        first = rng.randrange(asset.size) if rng.random() < 0.3 else None
        last = None if first is None else first + rng.randrange(1_500_000)
        return Asked(place, asset, rng.choice("ab"), first, last, monotonic())

    @staticmethod
    async def _ask(viewer: StrictViewer, asked: Asked, version: str, pause: float) -> Response:
        headers = {"X-Variant": asked.variant}
        if asked.first_byte is not None:
            headers["Range"] = f"bytes={asked.first_byte}-{asked.last_byte}"
        viewer.send(asked.asset.path, headers, version=version)
        async with asyncio.timeout(PATIENCE_SECONDS):
            response = await viewer.head()
            return await (response.read_slowly(pause) if pause else response.read())

    async def _purge(self) -> None:
        rng, group, asset = self._rng, self._group, self._site.pick(self._rng)
        title = [each for each in self._site.assets if each.title == asset.title]
        covered, order = rng.choice(
            [
                ([asset], {"urls": [asset.path]}),
                (title, {"prefixes": [f"/{asset.title}/"]}),
                (title, {"tags": [asset.title]}),
            ]
        )
        for each in covered:
            each.version += 1
        versions, began = {each: each.version for each in covered}, monotonic()
        place = rng.choice([n for n in range(len(group.cells)) if n not in group.away_since])
        try:
            order |= {"soft": rng.random() < 0.3}
            status, job = await group.cells[place].api("POST", "purge", order)
        except (*_BROKEN, ValueError) as error:
            status, job = 0, repr(error)
        if status != 202:
            if began > self._judge.faulty_until[place]:
                self._judge.note(FAILED, f"a purge at cell {place}: {status} {job}")
            return
        self.purges += 1
        reached = {each["name"] for each in job["cells"] if each["reached"]}
        purged = self._promise(reached, began, versions)
        purged.soft = order["soft"]
        self._judge.note_purge(purged)
        self._lately_purged.append(asset)
        # A frozen cell finds this request waiting when it thaws.
        for each in range(len(group.cells)):
            self._tasks.create_task(self._visit(each, asset))

    def _promise(self, reached: set[str], began: float, versions: dict[Asset, int]) -> Purged:
        group, now = self._group, monotonic()
        has_half = 2 * len(reached) >= len(group.cells)

        def deadline(place: int) -> float:
            if f"cell-{place}" in reached:
                return now
            if not has_half:
                return inf
            was_away = group.away_since.get(place, inf) < began
            return now if was_away and group.partitioned_until < began else now + self._bound

        purged = Purged(now, has_half, list(map(deadline, range(len(group.cells)))), versions)
        if not has_half:
            self._unsettled.append(purged)
        return purged

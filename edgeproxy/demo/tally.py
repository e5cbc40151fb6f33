"""Reads the cells' own counters, so that every request counts, whoever made it."""

import asyncio
import contextlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import aiohttp

from edgeproxy.demo.cells import Cell
from edgeproxy.observe.outcome import SOURCES


@dataclass
class Tally:
    by_outcome: Counter[str] = field(default_factory=Counter)
    bytes: int = 0
    first_byte_seconds: float = 0.0

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.by_outcome + other.by_outcome,
            self.bytes + other.bytes,
            self.first_byte_seconds + other.first_byte_seconds,
        )

    def __sub__(self, earlier: "Tally") -> "Tally":
        return Tally(
            self.by_outcome - earlier.by_outcome,
            self.bytes - earlier.bytes,
            self.first_byte_seconds - earlier.first_byte_seconds,
        )

    @property
    def requests(self) -> int:
        return self.by_outcome.total()

    @property
    def mean_delay(self) -> float:
        return self.first_byte_seconds / self.requests

    def share(self, source: str) -> float:
        return sum(self.by_outcome[outcome] for outcome in SOURCES[source]) / self.requests


class Counters:
    """Polls the cells. Keeps each one's last answer, so totals never fall if it is late or gone."""

    def __init__(self, cells: Sequence[Cell], client: aiohttp.ClientSession) -> None:
        self._cells = cells
        self._client = client
        self._statuses: dict[str, Any] = {}

    async def refresh(self) -> None:
        await asyncio.gather(*(self._ask(cell) for cell in self._cells if cell.running))

    async def _ask(self, cell: Cell) -> None:
        with contextlib.suppress(aiohttp.ClientError, TimeoutError):
            self._statuses[cell.name] = await cell.status(self._client)

    @property
    def total(self) -> Tally:
        parts = (
            Tally(Counter({name: sums["requests"]}), sums["bytes"], sums["first_byte_seconds"])
            for status in self._statuses.values()
            for name, sums in status["outcomes"].items()
        )
        return sum(parts, Tally())

    @property
    def plans(self) -> list[Any]:
        return [status["plan"] for status in self._statuses.values()]

    @property
    def plan_version(self) -> int:
        return max((int(plan["version"]) for plan in self.plans), default=0)

    def moved_bytes(self, source: str) -> int:
        return sum(status["plan"]["moved_bytes"][source] for status in self._statuses.values())

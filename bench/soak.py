"""A group that never sees a URL twice: do memory, descriptors and tasks level off? `make soak`.

Two cells of 40 MB, with 10 MB of `memory` and the default policy, are asked for distinct URLs, of
which a fifth may not be stored. Every body is checked, and viewers reconnect after 200 requests.
Each figure is the higher cell's, as the median of samples taken between bursts of load.

Memory rises while the bounded tables fill: what `adaptive` remembers (`demand_items`), the URLs
that proved uncacheable, and what became of the latest. The run fails if, over its last three
tenths, memory grows by more than 5% or either count by more than 20.
"""

import argparse
import asyncio
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import NamedTuple

import uvloop

from tests.support.origin import FRESH, Request, ScriptedOrigin
from tests.support.processes import CellProcess, Processes

CELLS, VIEWERS_A_CELL = 2, 12
REQUESTS_A_CONNECTION = 200
STAGES = 10
SETTINGS = {"capacity": "40MB", "memory": "10MB", "plan_every": "5s"}
ALLOWED_GROWTH, ALLOWED_COUNT = 1.05, 20
MAX_SECONDS = 3600


class Sample(NamedTuple):
    """The highest of the cells'."""

    memory_mb: float
    descriptors: float
    tasks: float


def _body_of(path: str) -> bytes:
    return path.encode() * 40


async def _answer(request: Request) -> None:
    request.origin.requests.clear()
    # One in five may not be stored, which cells remember too.
    headers = {"Cache-Control": "no-store"} if request.target.endswith(("3", "7")) else FRESH
    await request.reply(_body_of(request.target), headers | {"ETag": '"1"'})


async def _watch(cell: CellProcess, numbers: Iterator[int]) -> None:
    while True:
        async with cell.connect() as viewer:
            for _ in range(REQUESTS_A_CONNECTION):
                if (number := next(numbers, None)) is None:
                    return
                response = await viewer.request(path := f"/films/{number}")
                if (response.status, response.body) != (200, _body_of(path)):
                    raise RuntimeError(f"{path} got {response.status} or a wrong body")


async def _sample(group: list[CellProcess]) -> Sample:
    names = ("process_resident_memory_bytes", "process_open_fds", "tasks")
    memory, *counts = [max([await cell.metric(name) for cell in group]) for name in names]
    return Sample(memory / 1e6, *counts)


async def soak(urls: int, turns: int, root: Path) -> list[Sample]:
    stages, step = [], max(urls // (STAGES * turns), 1)
    async with asyncio.timeout(MAX_SECONDS), ScriptedOrigin(time.time) as origin:
        origin.add(None, _answer)
        with Processes(root) as processes:
            group = await processes.group(CELLS, origin=origin.url, **SETTINGS)
            print("| URLs | Memory, MB | Descriptors | Tasks |\n|--:|--:|--:|--:|")
            for stage in range(STAGES):
                samples = []
                for turn in range(stage * turns, (stage + 1) * turns):
                    numbers = iter(range(turn * step, done := (turn + 1) * step))
                    await asyncio.gather(
                        *(_watch(cell, numbers) for cell in group * VIEWERS_A_CELL)
                    )
                    samples.append(await _sample(group))
                stages.append(Sample(*map(median, zip(*samples, strict=True))))
                figures = " | ".join(f"{each:.0f}" for each in stages[-1])
                print(f"| {done:,} | {figures} |", flush=True)
    return stages


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--urls", type=int, default=1_000_000)
    parser.add_argument("--samples", type=int, default=10, help="behind each row's median")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="edgeproxy-soak-") as root:
        stages = uvloop.run(soak(options.urls, options.samples, Path(root)))
    before, last = stages[-4], stages[-1]
    limits = (before.memory_mb * ALLOWED_GROWTH, *(each + ALLOWED_COUNT for each in before[1:]))
    growing = [name for name, a, b in zip(Sample._fields, last, limits, strict=True) if a > b]
    print(f"still growing: {', '.join(growing)}" if growing else "level over the last three tenths")
    return 1 if growing else 0


if __name__ == "__main__":
    sys.exit(main())

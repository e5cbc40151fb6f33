"""Seeks, steady reading and prefetching over a slow link, for docs/explanation/viewers.md.

It needs nginx as its origin. Every run has cold cells with default settings, and a link of its own
whose rate all connections share. The link has no loss and no slow start, as with the proxy that
most satellite terminals have. "Direct" is a viewer with no cache on a second such link.

A start or a seek reads 500 kB of a 48 MiB film, and there are four seeks in a row. A prefetch is of
four such films, or of segments of 400 kB, and its share of the link is taken over 12 seconds. The
table has the median and the range of the rounds.
"""

import argparse
import asyncio
import os
import random
import shutil
import sys
import tempfile
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from itertools import product
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any, NamedTuple

from tests.support.links import link_in_thread
from tests.support.nginx import running_nginx
from tests.support.ports import free_ports
from tests.support.processes import Processes
from tests.support.wire import Viewer

MIB = 1 << 20
FILM_BYTES, READ_BYTES, SEGMENT_BYTES = 48 * MIB, 500_000, 400_000
FILMS = [f"/film-{number}.mp4" for number in range(8)]
SEGMENTS = [f"/segment-{number}.ts" for number in range(60)]
LINKS = {"4Mbit-200ms": (500_000, 0.2), "20Mbit-600ms": (2_500_000, 0.6)}
SEEKS, STARTS = 4, 3
SETTLING_SECONDS, PREFETCH_SECONDS, STEADY_SECONDS = 4, 12, 19

STARTING = asyncio.Lock()
"""Cells start in turn, or they would take the processor from those that are being timed."""

Address = tuple[str, int]
Figures = dict[str, float]


class Setup(NamedTuple):
    cells: list[Any]
    link: Any
    direct: Address
    """A second link like the first, for a viewer with no cache."""
    chance: random.Random


async def read(viewer: Viewer, target: str, start: int, last: int | str = "") -> float:
    began = perf_counter()
    response = await viewer.begin(target, {"Range": f"bytes={start}-{last}"})
    await response.read(at_least=None if last else READ_BYTES)
    assert response.status == 206 and len(response.body) >= READ_BYTES
    return perf_counter() - began


async def read_and_leave(address: Address, target: str, start: int = 0) -> float:
    began = perf_counter()
    async with Viewer(address) as viewer:
        await read(viewer, target, start)
    return perf_counter() - began


async def carried_in_the_end(link: Any) -> int:
    carried = -1
    while carried != link.down.carried:
        carried = link.down.carried
        await asyncio.sleep(1.5)
    return carried


def seek_places(setup: Setup) -> list[int]:
    part = FILM_BYTES // SEEKS
    return [part * each + setup.chance.randrange(part - 4 * MIB) for each in range(SEEKS)]


async def seeks(setup: Setup) -> Figures:
    places = seek_places(setup)
    direct = [await read_and_leave(setup.direct, FILMS[0], each) for each in places]
    own = [await read_and_leave(setup.cells[0].viewer_address, FILMS[0], each) for each in places]
    return {
        "Seeks, each on a new connection (× direct)": sum(own) / sum(direct),
        "The slowest of them (× direct)": max(own) / median(direct),
        "What the link carries for them (MiB)": await carried_in_the_end(setup.link) / MIB,
    }


async def ranges(setup: Setup) -> Figures:
    places, took = seek_places(setup), []
    for address in setup.direct, setup.cells[0].viewer_address:
        async with Viewer(address) as viewer:
            times = [await read(viewer, FILMS[0], at, at + READ_BYTES - 1) for at in places]
        took.append(sum(times))
    return {"Seeks by closed ranges, on one connection (× direct)": took[1] / took[0]}


async def steady(setup: Setup) -> Figures:
    size = min(int(STEADY_SECONDS * setup.link.rate), FILM_BYTES)
    async with setup.cells[0].connect() as viewer:
        response = await viewer.begin(FILMS[0], {"Range": "bytes=0-"})
        began = perf_counter()
        await response.read(at_least=size)
        share = size / (perf_counter() - began) / setup.link.rate
    return {"Steady reading (share of the link)": share}


async def prefetch(setup: Setup, urls: list[str], what: str) -> Figures:
    async def start(film: str) -> float:
        await asyncio.sleep(2 + setup.chance.random())
        return await read_and_leave(setup.cells[-1].viewer_address, film)

    async def fetched() -> int:
        return sum([await each.metric("origin_bytes_total") for each in setup.cells])

    await start(FILMS[-1])
    idle = await start(FILMS[-1] + "?again")
    await carried_in_the_end(setup.link)
    await setup.cells[0].api("POST", "prefetch", {"urls": urls})
    await asyncio.sleep(SETTLING_SECONDS)
    before, began = await fetched(), perf_counter()
    await asyncio.sleep(PREFETCH_SECONDS)
    share = (await fetched() - before) / (perf_counter() - began) / setup.link.rate
    busy = [await start(film) for film in FILMS[4 : 4 + STARTS]]
    return {
        f"A prefetch of {what} alone (share of the link)": share,
        f"The slowest start during a prefetch of {what} (× idle)": max(busy) / idle,
    }


async def films(setup: Setup) -> Figures:
    return await prefetch(setup, FILMS[:4], "films")


async def segments(setup: Setup) -> Figures:
    return await prefetch(setup, [f"{each}?{n}" for n in range(5) for each in SEGMENTS], "segments")


Work = Callable[[Setup], Awaitable[Figures]]
WORKS: dict[str, Work] = {each.__name__: each for each in (seeks, ranges, steady, films, segments)}


@asynccontextmanager
async def set_up(origin_port: int, link_name: str, size: int, seed: int) -> AsyncIterator[Setup]:
    rate, round_trip = LINKS[link_name]
    with (
        tempfile.TemporaryDirectory() as directory,
        link_in_thread(origin_port, rate=rate, round_trip=round_trip) as link,
        link_in_thread(origin_port, rate=rate, round_trip=round_trip) as direct,
        Processes(Path(directory)) as processes,
    ):
        async with STARTING:
            alone = size == 1 and [await processes.serve(origin=link.url)]
            cells = alone or await processes.group(size, origin=link.url)
        yield Setup(cells, link, ("127.0.0.1", direct.port), random.Random(seed))


def write_site(root: Path) -> None:
    root.mkdir()
    for names, size in (FILMS, FILM_BYTES), (SEGMENTS, SEGMENT_BYTES):
        first = root / names[0][1:]
        first.write_bytes(random.randbytes(size))
        os.utime(first, (1e9, 1e9))
        for name in names[1:]:
            os.link(first, root / name[1:])


async def measure(port: int, arguments: argparse.Namespace) -> None:
    columns = list(product(arguments.link, arguments.cells))
    table: dict[str, dict[tuple[str, int], list[float]]] = {}
    turns = asyncio.Semaphore(arguments.at_once)

    async def run(seed: int, work: str, column: tuple[str, int]) -> None:
        async with turns, set_up(port, *column, seed) as setup:
            for row, figure in (await WORKS[work](setup)).items():
                table.setdefault(row, {}).setdefault(column, []).append(figure)
                print(*column, f"{row}: {figure:.2f}", file=sys.stderr)

    runs = product(range(arguments.rounds), arguments.only, columns)
    await asyncio.gather(*(run(*each) for each in runs))
    print(
        "| |", " | ".join(f"{link}, {size} cell{'s' * (size > 1)}" for link, size in columns), "|"
    )
    print("|---|" + "--:|" * len(columns))
    for row, figures in table.items():
        listed = (figures[column] for column in columns)
        cells = (f"{median(each):.2f} ({min(each):.2f} to {max(each):.2f})" for each in listed)
        print("|", row, "|", " | ".join(cells), "|")


def main() -> None:
    parser = argparse.ArgumentParser(
        "make bench-backhaul",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--only", nargs="+", choices=WORKS, default=list(WORKS))
    parser.add_argument("--link", nargs="+", choices=LINKS, default=list(LINKS))
    parser.add_argument("--cells", nargs="+", type=int, choices=range(1, 9), default=[1, 3])
    parser.add_argument("--rounds", type=int, choices=range(1, 21), default=3, metavar="COUNT")
    parser.add_argument("--at-once", type=int, choices=range(1, 21), default=4, metavar="COUNT")
    arguments = parser.parse_args()
    nginx = shutil.which("nginx", path=f"{os.environ.get('PATH', '')}:/usr/sbin")
    if nginx is None:
        sys.exit("The benchmark needs nginx, from Debian's package nginx-light.")
    with tempfile.TemporaryDirectory() as directory:
        write_site(root := Path(directory, "site"))
        [port] = free_ports(1)
        server = f"server {{ listen 127.0.0.1:{port}; root {root}; expires 1d; }}"
        with running_nginx([nginx], Path(directory, "nginx"), port, server):
            asyncio.run(measure(port, arguments))


if __name__ == "__main__":
    main()

"""What reading ahead saves viewers, wastes of the link, and costs hits. `make bench-read-ahead`.

The part `sessions` plays the trace of `edgeproxy generate sessions` through cold cells. After each
segment 5% of its viewers leave, and 5% step down a rendition. It runs four times as fast as life,
with segments of a 32nd of the size, over a link of 40 Mbit/s whose round trip of 150 ms stands for
600 ms.

The part `stalls` asks for a small hit again and again on one connection, for six seconds, while
the largest manifests that a cell will read pass through it.
"""

import argparse
import asyncio
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace
from itertools import count
from pathlib import Path
from statistics import quantiles
from zlib import crc32

import uvloop

from edgeproxy.simulate.generating import rows
from edgeproxy.simulate.generating.choices import between
from edgeproxy.simulate.generating.sessions import LADDER_KBIT
from edgeproxy.simulate.generating.workload import KINDS, Row
from edgeproxy.video.learning import MAX_LEARNT_BYTES, MAX_LEARNT_TAGS
from tests.support.cells import Cells
from tests.support.links import Link
from tests.support.origin import ScriptedOrigin
from tests.support.processes import Processes
from tests.support.viewing import WAITED, multivariant, names, playlist

SPEED, SHRINK = 4, 32
"""The sessions run this much faster, with segments this much smaller."""
ROUND_TRIP, RATE = 0.6 / SPEED, 5_000_000
STALL_SECONDS = 6


@asynccontextmanager
async def site() -> AsyncIterator[tuple[ScriptedOrigin, Path]]:
    with tempfile.TemporaryDirectory(prefix="edgeproxy-bench-") as root:
        async with ScriptedOrigin(time.time) as origin:
            yield origin, Path(root)


def publish(origin: ScriptedOrigin, trace: list[Row], seed: int) -> None:
    """Every rendition of the trace's titles, with the playlists that the trace leaves out."""
    workload = KINDS["sessions"]
    zeros, seconds = memoryview(bytes(1 << 20)), workload.segment_seconds / SPEED
    for title in {row.key.rpartition("/")[0] for row in trace if row.key.endswith(".m3u8")}:
        length = between(workload.min_segments, workload.max_segments, title, seed)
        bitrates = {f"{k}k/index.m3u8": k * 1000 * SPEED // SHRINK for k in LADDER_KBIT}
        origin.file(f"{title}/master.m3u8", multivariant(bitrates))
        for kbit in LADDER_KBIT:
            listed = [f"{number}.m4s" for number in range(length)]
            origin.file(f"{title}/{kbit}k/index.m3u8", playlist(listed, seconds))
            for name in listed:
                size = int(kbit * 125 * workload.segment_seconds) // SHRINK
                origin.file(f"{title}/{kbit}k/{name}", zeros[:size])
    for row in trace:
        if row.key.endswith(".m4s"):
            origin.file(row.key, zeros[: row.size // SHRINK])


async def view(cell, own: list[Row], began: float, outcomes: Counter[str]) -> None:
    player, known = {"User-Agent": own[0].client}, set()
    async with cell.connect() as viewer:
        for row in own:
            await asyncio.sleep(began + row.time / SPEED - time.monotonic())
            is_segment, rendition = row.key.endswith(".m4s"), row.key.rpartition("/")[0]
            if not is_segment:
                known.clear()
            elif rendition not in known:
                known.add(rendition)
                await viewer.request(f"{rendition}/index.m3u8", player)
            response = await viewer.request(row.key, player)
            assert response.status == 200 and not response.cut
            outcomes[response.outcome] += is_segment


async def sessions(arguments: argparse.Namespace) -> None:
    asked = {name: getattr(arguments, name) for name in ("requests", "viewers", "seed")}
    trace = list(rows.generate(replace(KINDS["sessions"], **asked)))
    by_client = defaultdict(list)
    for row in trace:
        by_client[row.client].append(row)
    print(f"{sum(row.key.endswith('.m3u8') for row in trace)} sessions, {len(trace)} requests\n")
    print("| Cells | `read_ahead` | Segments that waited | Origin MB | Never used |")
    print("|--:|--:|--:|--:|--:|")
    for size, most in ((size, most) for size in arguments.cells for most in (0, 4)):
        async with site() as (origin, root), AsyncExitStack() as stack:
            publish(origin, trace, arguments.seed)
            link = await stack.enter_async_context(
                Link(origin.port, rate=RATE, round_trip=ROUND_TRIP)
            )
            cells = Cells(stack, origin, time.time, root)
            group = await cells.group(size, origin=link.url, read_ahead=most)
            outcomes, began = Counter(), time.monotonic()
            async with asyncio.TaskGroup() as viewers:
                for client, own in by_client.items():
                    cell = group[crc32(client.encode()) % size]
                    viewers.create_task(view(cell, own, began, outcomes))
            await asyncio.sleep(1)
            ahead = sum((Counter(cell.stats.read_ahead_bytes) for cell in group), Counter())
        waited = sum(outcomes[each] for each in WAITED) / outcomes.total()
        unused = (ahead["fetched"] - ahead["used"]) / origin.bytes_sent
        megabytes = origin.bytes_sent / 1e6
        print(f"| {size} | {most} | {waited:.1%} | {megabytes:.1f} | {unused:.1%} |", flush=True)


def largest_manifests() -> dict[str, bytes]:
    def mpd(inner: str, seconds: int = 1) -> bytes:
        levels = f"<AdaptationSet><Representation>{inner}</Representation></AdaptationSet>"
        length = f'mediaPresentationDuration="PT{seconds}S"'
        return f"<MPD {length}><Period>{levels}</Period></MPD>".encode()

    entries = '<S d="1"/>' * 40_000
    timeline = f'<SegmentTemplate media="$Time$"><SegmentTimeline>{entries}</SegmentTimeline>'
    attributes = " ".join(f'a{number}=""' for number in range(MAX_LEARNT_BYTES // 11))
    return {
        "A playlist of 40,000 segments": playlist(names(40_000, suffix="-" * 24 + ".ts")),
        "An MPD of 40,000 segments": mpd(f"{timeline}</SegmentTemplate>", 40_000),
        "An MPD of 50,000 tags": mpd('<a b="c" d="e"/>' * (MAX_LEARNT_TAGS - 10)),
        "2 MiB of one element's attributes": mpd(f"<a {attributes}/>"),
    }


async def stalls(_: argparse.Namespace) -> None:
    """One connection asks a cell's process for a small hit, again and again."""
    manifests, serials = largest_manifests(), count()

    async def send(bodies: list[bytes], pause: float) -> None:
        while bodies:
            for body in bodies:
                origin.file(path := f"/{next(serials)}/m.m3u8", body, {"Cache-Control": "no-store"})
                await cell.get(path)
                await asyncio.sleep(pause)

    cases = {"Nothing": ([], 0)} | {name: ([body], 60) for name, body in manifests.items()}
    cases["A flood of all four, five a second"] = [*manifests.values()], 0.2
    print("| Being read | `read_ahead` | Hits a second | Median ms | 99% | Longest |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, most in ((name, most) for name in cases for most in (0, 4)):
        async with site() as (origin, root):
            with Processes(root) as processes:
                settings = {"origin_bandwidth": "100Mbit", "read_ahead": most}
                cell = await processes.serve(origin=origin.url, **settings)
                origin.file("/small")
                origin.file("/first.m3u8", playlist(names(1)))
                await cell.outcomes("/small", "/first.m3u8")
                await asyncio.sleep(0.5)
                sending, delays = asyncio.create_task(send(*cases[name])), []
                ends = time.perf_counter() + STALL_SECONDS
                async with cell.connect() as viewer:
                    while (began := time.perf_counter()) < ends:
                        await viewer.request("/small")
                        delays.append(1000 * (time.perf_counter() - began))
                sending.cancel()
        cuts = quantiles(delays, n=100)
        figures = f"{len(delays) / STALL_SECONDS:.0f} | {cuts[49]:.2f} | {cuts[98]:.2f}"
        print(f"| {name} | {most} | {figures} | {max(delays):.0f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parts = {"sessions": sessions, "stalls": stalls}
    parser.add_argument("--part", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--requests", type=int, default=3000)
    parser.add_argument("--viewers", type=int, default=40)
    parser.add_argument("--cells", type=int, nargs="+", default=[1, 3])
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    for name in arguments.part:
        uvloop.run(parts[name](arguments))
        print()


if __name__ == "__main__":
    main()

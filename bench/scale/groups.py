"""Real cells. The planner runs in this process, so that its rounds can fall between the loads."""

import asyncio
import time
from contextlib import AsyncExitStack
from pathlib import Path
from statistics import median

import numpy as np

from bench.scale.workload import draw, path_of
from edgeproxy.units import format_size
from tests.support.cells import Cells, Reachable, until
from tests.support.origin import FRESH, Request, ScriptedOrigin
from tests.support.ports import free_ports
from tests.support.processes import CellProcess, Processes

HEADING = (
    "| Cells | Policy | Probes a cell and second | CPU of an idle cell | Reports a round "
    "| Plans a round | Items planned | Policy's time | Whole round | A purge |\n"
    "|--:|---|--:|--:|--:|--:|--:|--:|--:|--:|"
)
ROUNDS, PURGES = 3, 9
STARTED_TOGETHER = 4


async def _answer(request: Request) -> None:
    request.origin.requests.clear()
    await request.reply(bytes(2000), FRESH | {"ETag": '"1"'})


async def _watch(cell: Reachable, ranks: list[int]) -> None:
    async with cell.connect() as viewer:
        for rank in ranks:
            assert (await viewer.request(path_of(rank))).status == 200


def _written_and_cpu(cells: list[CellProcess]) -> np.ndarray:
    """A mean over the cells: bytes handed to the kernel, and seconds on a processor."""

    def read(cell: CellProcess, name: str) -> list[str]:
        return Path(f"/proc/{cell.process.pid}/{name}").read_text().split()

    figures = [(int(read(c, "io")[3]), int(read(c, "schedstat")[0]) / 1e9) for c in cells]
    return np.mean(figures, axis=0)


async def _sent(group: list[Reachable]) -> np.ndarray:
    name, purposes = "cluster_sent_bytes_total", ("report", "plan")
    return np.sum(
        [[await c.metric(name, purpose=each) for each in purposes] for c in group], axis=0
    )


async def row(size: int, policy: str, requests: int, idle: float, root: Path) -> str:
    peers = [f"127.0.0.1:{port}" for port in free_ports(size)]
    settings = {"peer": peers, "policy": policy, "capacity": "20MB", "placement_rate": 0}
    settings |= {"plan_every": "1d", "plan_timeout": "2m"}
    async with AsyncExitStack() as stack:
        origin = await stack.enter_async_context(ScriptedOrigin(time.time))
        origin.add(None, _answer)
        processes, others = stack.enter_context(Processes(root)), []
        for first in range(1, size, STARTED_TOGETHER):
            others += await asyncio.gather(
                *(
                    processes.serve(
                        origin=origin.url, name=f"cell-{n}", cluster=peers[n], **settings
                    )
                    for n in range(first, min(first + STARTED_TOGETHER, size))
                )
            )
        cells = Cells(stack, origin, time.time, root)
        planner = await cells.start(name="cell-0", cluster=peers[0], **settings)
        group = [planner, *others]
        for cell in others:
            await until(lambda cell=cell: _is_joined(cell, size))

        before = _written_and_cpu(others)
        await asyncio.sleep(idle)
        written, cpu = (_written_and_cpu(others) - before) / idle

        rng = np.random.default_rng(1)
        for _ in range(ROUNDS):
            await asyncio.gather(*(_watch(cell, draw(rng, requests).tolist()) for cell in group))
            before = await _sent(group)
            await planner.rounds.plan_now()
        reports, plans = await _sent(group) - before
        plan = planner.current_plan.plan
        assert (plan.version, len(plan.cells)) == (ROUNDS, size)

        purges = []
        for number in range(PURGES):
            began = time.perf_counter()
            assert all((await planner.purge(urls=[path_of(number)])).values())
            purges.append(time.perf_counter() - began)
    return (
        f"| {size} | `{policy}` | {format_size(written)} | {cpu:.1%} | {format_size(reports)} "
        f"| {format_size(plans)} | {len(plan.keys):,} | {plan.duration:.2f} s "
        f"| {planner.stats.round_seconds:.2f} s | {1000 * median(purges):.0f} ms |"
    )


async def _is_joined(cell: CellProcess, size: int) -> bool:
    return await cell.siblings_up() == size - 1

"""A real Redis, and one client that makes the calls of every cell of a fleet."""

from collections.abc import Awaitable, Callable
from pathlib import Path
from time import perf_counter

import numpy as np

from edgeproxy.config import Config
from edgeproxy.config.registry_url import parse_registry
from edgeproxy.fleet.registry import START, Registry
from edgeproxy.group.auth import Keyring
from edgeproxy.network.resolver import Resolver
from edgeproxy.observe.status import CellSummary
from edgeproxy.units import format_size
from tests.support.redis import RedisServer

GROUP_SIZE = 64
PURGE_ID = b"12345678"


async def lines(size: int, root: Path) -> list[str]:
    keyring = Keyring("any", [b"secret"])
    cells = [
        CellSummary(group=f"site-{n // GROUP_SIZE}", name=f"cell-{n}", address=f"cell-{n}:9280")
        for n in range(size)
    ]
    digests: dict[str, bytes] = {}
    with RedisServer(root) as server:
        registry = Registry(Config(registry=parse_registry(server.url)), Resolver())

        async def check_in(cell: CellSummary) -> None:
            sealed = keyring.seal(b"address", cell.address.encode())
            members = await registry.check_in(cell, sealed, digests.get(cell.group, b""))
            digests[cell.group] = members.digest

        async def ask_for_purges(_: CellSummary) -> None:
            await registry.purge_ids(START)

        async def take_purge(cell: CellSummary) -> None:
            _, ids = await registry.purge_ids(START)
            await registry.orders(ids, 1)
            await registry.note_taken(f"{cell.group}/{cell.name}", ids)

        def used() -> np.ndarray:
            info = server.client.info()
            traffic = info["total_net_input_bytes"] + info["total_net_output_bytes"]
            return np.array([info["used_cpu_sys"] + info["used_cpu_user"], traffic])

        async def cost(call: Callable[[CellSummary], Awaitable[None]]) -> str:
            before = used()
            for cell in cells:
                await call(cell)
            cpu, traffic = (used() - before) / size
            return f"{1e6 * cpu:.0f} µs of the registry's CPU and {traffic:.0f} bytes a cell"

        empty = server.client.info()["used_memory"]
        await cost(check_in)
        found = [f"{size:,} cells in {len(digests)} groups", f"a check-in: {await cost(check_in)}"]
        found.append(f"memory: {format_size(server.client.info()['used_memory'] - empty)}")
        found.append(f"asking for purges: {await cost(ask_for_purges)}")
        await registry.publish(PURGE_ID, bytes(60))
        found.append(f"taking a purge: {await cost(take_purge)}")
        before, began = used(), perf_counter()
        assert len(await registry.cells()) == size
        seconds, (cpu, traffic) = perf_counter() - began, used() - before
        found.append(
            f"listing the fleet: {seconds:.2f} s, {1000 * cpu:.0f} ms of the registry's CPU, "
            f"{format_size(traffic)}"
        )
        await registry.close()
    return found

"""Keeps this cell's purge log level with the registry's, which joins the groups of a fleet."""

import asyncio
from contextlib import suppress
from functools import partial
from time import monotonic

from edgeproxy.fleet.registry import IDS_A_PAGE, START, Registry, RegistryError
from edgeproxy.group.members import Group
from edgeproxy.jobs.orders import Busy, CellResult
from edgeproxy.purge.log import Comparison
from edgeproxy.purge.purger import PAGE_BYTES, Purger
from edgeproxy.purge.selectors import read_order

WAIT_SECONDS = 5.0
RETRY_SECONDS = 1.0
RESULTS_SECONDS = 5.0
"""How long the operator's call waits for the cells of other groups."""
LONGEST_POLL_SECONDS = 0.5
MAX_NOTED = 100
"""How many of the purges that are read together are confirmed. No more can have a caller."""


class FleetSync:
    def __init__(self, registry: Registry, purger: Purger, group: Group, group_name: str) -> None:
        self._registry, self._purger = registry, purger
        self._group, self._group_name = group, group_name
        self._cursor, self._comparison = START, Comparison()
        self._unpublished: set[bytes] = set()

    async def run(self) -> None:
        while True:
            try:
                if not await self._registry.remembers(self._cursor):
                    self._cursor, self._comparison = START, Comparison()
                while True:
                    await self._read(WAIT_SECONDS)
                    await self._publish_what_it_lacks()
            except (RegistryError, Busy):
                await asyncio.sleep(RETRY_SECONDS)

    async def catch_up(self) -> None:
        if self._registry.up:
            with suppress(RegistryError, Busy):
                await self._read()

    async def spread(self, purge_id: bytes, order: bytes) -> list[CellResult]:
        """Publishes a purge, with a result for each cell of other groups. Raises RegistryError."""
        self._unpublished.add(purge_id)
        await self._registry.publish(purge_id, order)
        self._unpublished.discard(purge_id)
        cells = [each for each in await self._registry.cells() if each.group != self._group_name]
        expected = {f"{each.group}/{each.name}" for each in cells if each.up}
        deadline, pause = monotonic() + RESULTS_SECONDS, 0.01
        while not expected <= (taken := await self._registry.taken_by(purge_id)):
            if monotonic() > deadline:
                break
            await asyncio.sleep(pause := min(2 * pause, LONGEST_POLL_SECONDS))
        results = []
        for cell in cells:
            reached = f"{cell.group}/{cell.name}" in taken
            why = "did not confirm in time" if cell.up else "has not checked in with the registry"
            results.append(CellResult(cell.name, reached, cell.group, "" if reached else why))
        return results

    async def _read(self, wait: float = 0) -> None:
        registry, purger = self._registry, self._purger
        while True:
            cursor, ids = await registry.purge_ids(self._cursor, wait)
            problem = await purger.catch_up(ids, partial(registry.orders, max_bytes=PAGE_BYTES))
            self._cursor, wait = cursor, 0
            self._comparison.note_read(purger.log, ids)
            if ids and not problem:
                me = f"{self._group_name}/{self._group.me.name}"
                await registry.note_taken(me, ids[-MAX_NOTED:])
            if len(ids) < IDS_A_PAGE:
                return

    async def _publish_what_it_lacks(self) -> None:
        """Publishes the purges that the registry has missed or lost. A few cells are enough."""
        log = self._purger.log
        self._unpublished = {each for each in self._unpublished if log.order_of(each)}
        lacking = self._comparison.lacking(log)
        for entry in lacking:
            if self._group.is_planner or entry.id in self._unpublished:
                order = read_order(encoded := entry.order)
                if encoded and order and order.fleet:
                    await self._registry.publish(entry.id, encoded)
                self._unpublished.discard(entry.id)
        self._comparison.note_read(log, (entry.id for entry in lacking))

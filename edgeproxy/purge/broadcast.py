"""Takes an operator's purge to every cell of the group and the fleet."""

import asyncio
import logging
import secrets
from dataclasses import dataclass

from msgspec.structs import asdict

from edgeproxy.fleet.registry import RegistryError
from edgeproxy.group import messages
from edgeproxy.group.members import Group
from edgeproxy.group.messages import PURGE_ID_BYTES, LoggedPurge
from edgeproxy.jobs.orders import CellResult, PurgeOrder
from edgeproxy.jobs.running import Job
from edgeproxy.purge.fleet_sync import FleetSync
from edgeproxy.purge.purger import Purger
from edgeproxy.purge.selectors import LoggedOrder, check_order
from edgeproxy.routing.router import Router

log = logging.getLogger(__name__)


@dataclass(eq=False, repr=False)
class PurgeBroadcast:
    _purger: Purger
    _router: Router
    _group: Group
    _group_name: str
    _fleet: FleetSync | None

    async def order(self, given: PurgeOrder) -> Job:
        """Purges, and returns when every cell that answers has. Raises ValueError or Busy."""
        order = LoggedOrder(**asdict(given))
        order.fleet &= self._fleet is not None
        check_order(order, self._router)
        await self._group.lease.renewal()  # A cell that is starting must know its siblings first.
        purge = LoggedPurge(secrets.token_bytes(PURGE_ID_BYTES), messages.encode(order))
        [job] = self._purger.take([purge])
        log.info(
            "purge %s: %d URLs, %d prefixes, %d tags",
            *(job.status.id, len(order.urls), len(order.prefixes), len(order.tags)),
        )
        # Shielded: an operator who hangs up must not leave the others to wait for a probe.
        siblings, others, problem = await asyncio.shield(
            asyncio.gather(
                self._tell_siblings(purge),
                self._tell_fleet(purge, job, order.fleet),
                self._purger.in_force(),
            )
        )
        own = CellResult(self._group.me.name, not problem, self._group_name, problem)
        job.status.cells = [own, *siblings, *others]
        return job

    async def _tell_siblings(self, purge: LoggedPurge) -> list[CellResult]:
        """Tells every sibling, even one thought down: it may have caught up a moment ago."""
        siblings = list(self._group.siblings)
        answers = await self._group.call_each(siblings, messages.PURGE, messages.encode(purge))
        whys = ["" if isinstance(answer, bytes) else str(answer) for answer in answers]
        return [
            CellResult(sibling.label, not why, self._group_name, why)
            for sibling, why in zip(siblings, whys, strict=True)
            if not sibling.is_alias
        ]

    async def _tell_fleet(self, purge: LoggedPurge, job: Job, wanted: bool) -> list[CellResult]:
        if not (wanted and self._fleet and purge.order):
            return []
        try:
            return await self._fleet.spread(purge.id, purge.order)
        except RegistryError as error:
            job.status.fleet_problem = str(error)
            return []

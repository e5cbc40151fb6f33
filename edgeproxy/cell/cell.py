"""Puts a cell together, starts its parts in order, and stops them in reverse."""

import asyncio
import logging
import re
import secrets
import socket
import tempfile
import time
from collections.abc import Callable, Coroutine
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Self

from edgeproxy import __version__
from edgeproxy.cell.cluster import ClusterPort
from edgeproxy.cell.holdings import Holdings
from edgeproxy.cell.mover import Mover
from edgeproxy.cell.ports import address_of, listen_on, serve_app
from edgeproxy.cell.rounds import PlanningRounds
from edgeproxy.config import Config
from edgeproxy.errors import UserError, describe_os_error
from edgeproxy.group.auth import Signer
from edgeproxy.group.members import Group
from edgeproxy.group.messages import Hello
from edgeproxy.observe import status
from edgeproxy.observe.admin import make_admin_app
from edgeproxy.observe.stats import Stats
from edgeproxy.placement.demand import DemandCounter
from edgeproxy.placement.plan import PlanInForce
from edgeproxy.proxy.finder import Finder
from edgeproxy.proxy.for_siblings import ItemService
from edgeproxy.proxy.from_origin import OriginFetcher
from edgeproxy.proxy.from_siblings import SiblingFetcher
from edgeproxy.proxy.handler import ProxyHandler
from edgeproxy.proxy.origin import Origin
from edgeproxy.proxy.transfers import Transfers
from edgeproxy.server.connection import Shared
from edgeproxy.server.listener import Listener
from edgeproxy.store.store import Store
from edgeproxy.units import Address

log = logging.getLogger(__name__)


class Cell:
    """Serves between `async with` and its end, which drains."""

    def __init__(self, config: Config, clock: Callable[[], float] = time.time) -> None:
        self.config = config
        self.stats = Stats()
        self.ready = False
        self._clock = clock
        self._stops = AsyncExitStack()

    async def __aenter__(self) -> Self:
        try:
            await self._start()
        except BaseException:
            await self._stops.aclose()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        self.ready = False
        await self._stops.aclose()

    def cut_viewers(self) -> None:
        self._viewers.reset_all()

    async def _start(self) -> None:
        config, stops = self.config, self._stops
        # Whatever the user may have to put right fails here, before anything is logged.
        viewers = self._listen(config.listen, "--listen")
        admin = self._listen(config.admin, "--admin")
        cluster = self._listen(config.cluster, "--cluster") if config.cluster else None
        self.viewer_address, self.admin_address = address_of(viewers), address_of(admin)
        self.name = config.name or _default_name(self.viewer_address)
        instance = secrets.token_hex(8)
        self.origin = Origin(config, self.name, instance, self.stats)
        stops.callback(self.origin.close)
        directory = config.cache_dir or self._temporary_directory()
        self.store = await asyncio.to_thread(
            Store, directory, str(config.origin), config.capacity, config.memory, self.stats
        )
        stops.push_async_callback(self.store.close)
        cluster_port = self._assemble(instance)

        runner = await serve_app(make_admin_app(self.stats, self.status), admin)
        stops.push_async_callback(runner.cleanup)
        if cluster is not None:
            runner = await serve_app(cluster_port.make_app(), cluster)
            stops.push_async_callback(runner.cleanup)
        await self.group.start()
        listener = Listener(self._viewers)
        await listener.start(viewers)
        stops.push_async_callback(listener.drain, config.drain_timeout)
        self._run(self._mover.run())
        self._run(self.rounds.run())
        self.ready = True
        log.info(
            "%s serves %s at http://%s, with its status at http://%s and %d items in %s",
            *(self.name, config.origin, self.viewer_address, self.admin_address),
            *(len(self.store), directory),
        )

    def _assemble(self, instance: str) -> ClusterPort:
        config, stats, clock, store = self.config, self.stats, self._clock, self.store
        signer = Signer(config.secret or b"")
        me = Hello(
            name=self.name, instance=instance, origin=str(config.origin), capacity=config.capacity
        )
        peers = config.peer if config.cluster else ()
        self.group = group = Group(me, peers, signer, config.sibling_timeout, stats)
        self._stops.callback(group.close)
        self.transfers = Transfers(store)
        self._stops.push_async_callback(self.transfers.close)

        demand, self.in_force = DemandCounter(config.demand_items), PlanInForce()
        origin_patience = config.connect_timeout + config.origin_timeout
        finder = Finder(
            store,
            self.transfers,
            OriginFetcher(self.origin, store, group, clock),
            SiblingFetcher(group, self.in_force, stats, clock, origin_patience),
            clock,
        )
        handler = ProxyHandler(finder, self.origin, group, demand, stats, clock)
        self._viewers = Shared(
            handler, config.max_connections, config.header_timeout, config.viewer_timeout
        )
        self._mover = Mover(finder, config.placement_rate, stats, clock)
        self.holdings = Holdings(self.name, store, demand, self.in_force, self._mover, stats, clock)
        self.rounds = PlanningRounds(config, group, self.holdings, stats)
        items = ItemService(finder, self.origin, demand, stats, clock)
        return ClusterPort(signer, group, finder, items, self.holdings, stats)

    def _listen(self, address: Address, flag: str) -> socket.socket:
        return self._stops.enter_context(listen_on(address, flag))

    def _temporary_directory(self) -> Path:
        try:
            return Path(self._stops.enter_context(tempfile.TemporaryDirectory(prefix="edgeproxy-")))
        except OSError as error:
            why = describe_os_error(error)
            raise UserError(f"cannot make a temporary directory: {why}; give --cache-dir") from None

    def _run(self, work: Coroutine[None, None, None]) -> None:
        task = asyncio.create_task(work)

        async def stop() -> None:
            task.cancel()
            await asyncio.wait([task])

        task.add_done_callback(_log_failure)
        self._stops.push_async_callback(stop)

    def status(self) -> status.CellStatus:
        store, retention = self.store, self.store.retention
        return status.CellStatus(
            name=self.name,
            version=__version__,
            origin=str(self.config.origin),
            ready=self.ready,
            connections=len(self._viewers.connections),
            fills=len(self.transfers),
            outcomes={
                outcome.value: status.OutcomeStatus(each.requests, each.bytes, each.delay_sum)
                for outcome, each in self.stats.outcomes.items()
            },
            store=status.StoreStatus(
                items=len(store),
                bytes=retention.used,
                planned_bytes=retention.planned_bytes,
                capacity_bytes=retention.capacity,
                memory_bytes=store.memory_used,
                memory_limit_bytes=store.memory_limit,
            ),
            siblings=[
                status.SiblingStatus(
                    each.hello.name if each.hello else None, str(each.address), each.up
                )
                for each in self.group.siblings
            ],
            plan=self.holdings.status(),
        )


def _default_name(viewers: Address) -> str:
    return f"{re.sub(r'[^A-Za-z0-9._-]', '-', socket.gethostname())[:90]}-{viewers.port}"


def _log_failure(task: asyncio.Task[None]) -> None:
    if not task.cancelled():
        log.error("placement has stopped; the cell serves on without it", exc_info=task.exception())

"""Puts a cell together, starts its parts in order, and stops them in reverse."""

import asyncio
import logging
import re
import secrets
import socket
import tempfile
import time
from collections.abc import Callable
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Self

from edgeproxy import __version__
from edgeproxy.admin.access import AccessControl
from edgeproxy.admin.app import make_admin_app
from edgeproxy.admin.control_routes import ControlRoutes
from edgeproxy.admin.job_routes import JobRoutes
from edgeproxy.admin.status.explain import Explainer
from edgeproxy.admin.status.item_map import ItemMapper
from edgeproxy.admin.status.overview import Overview
from edgeproxy.admin.status.routes import StatusRoutes
from edgeproxy.admin.status.this_cell import (
    link_statuses,
    route_statuses,
    sibling_statuses,
    store_status,
)
from edgeproxy.admin.status.traffic import TrafficRecorder
from edgeproxy.cell.background import run_until
from edgeproxy.cell.cluster import answerers
from edgeproxy.cell.membership import Membership
from edgeproxy.cell.ports import LONGEST_ADMIN_LINE, address_of, listen_on, serve_app
from edgeproxy.cell.reloading import Prepared, awaiting_restart, on_open_ports, prepare
from edgeproxy.config import Config
from edgeproxy.errors import UserError, describe_os_error
from edgeproxy.fetch.backhaul import Backhaul
from edgeproxy.fetch.from_siblings import SiblingFetcher
from edgeproxy.fetch.in_flight import FetchesInFlight
from edgeproxy.group.messages import Hello
from edgeproxy.group.port import ClusterPort
from edgeproxy.jobs.running import Jobs
from edgeproxy.network.resolver import Resolver
from edgeproxy.observe import status
from edgeproxy.observe.access_log import AccessLog
from edgeproxy.observe.redaction import Redactor
from edgeproxy.observe.stats import Stats
from edgeproxy.placement.allowance import FillAllowance
from edgeproxy.placement.demand import DemandCounter
from edgeproxy.placement.homes import Homes
from edgeproxy.placement.plan import CurrentPlan
from edgeproxy.placement.tracking import ViewerTracker
from edgeproxy.planning.changeover import Changeover
from edgeproxy.planning.controls import ControlBook
from edgeproxy.planning.fill_window import WindowFiller
from edgeproxy.planning.follower import PlanFollower
from edgeproxy.planning.plan_fetcher import PlanFetcher
from edgeproxy.planning.rounds import PlanningRounds
from edgeproxy.planning.sharing import PlanSharing
from edgeproxy.planning.startup import StartedPolicy, describe_policy, start_policy
from edgeproxy.planning.telling import SightingTeller
from edgeproxy.proxy.cache import Cache
from edgeproxy.proxy.for_siblings import SiblingHandler
from edgeproxy.proxy.handler import ProxyHandler
from edgeproxy.purge.broadcast import PurgeBroadcast
from edgeproxy.purge.fleet_sync import FleetSync
from edgeproxy.purge.group_sync import GroupSync
from edgeproxy.purge.purger import Purger
from edgeproxy.routing.router import Router
from edgeproxy.rules.purge_scope import Purge
from edgeproxy.server.listener import Listener
from edgeproxy.server.state import ServerState
from edgeproxy.server.trust import TrustedProxies
from edgeproxy.store.directory import Directory
from edgeproxy.store.disk import Disk
from edgeproxy.store.manager import CacheManager
from edgeproxy.store.saved_addresses import keep_addresses, restore_addresses
from edgeproxy.store.store import Store
from edgeproxy.units import Address
from edgeproxy.video.prefetch import Prefetcher
from edgeproxy.video.read_ahead import ReadAhead

log = logging.getLogger(__name__)


class Cell:
    """A running cell. It serves between `async with` and its end, which drains."""

    def __init__(self, config: Config, clock: Callable[[], float] = time.time) -> None:
        self.config = config
        self.stats = Stats()
        self.ready = False
        self._clock = clock
        self._stops = AsyncExitStack()
        self._access_log: AccessLog | None = None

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

    def reopen_access_log(self) -> None:
        if self._access_log is not None:
            self._access_log.reopen()

    async def reload(self, load: Callable[[], Config]) -> None:
        """Puts the new routes, certificates, secrets, peers and policy into force: all or none."""
        try:
            config = await asyncio.to_thread(load)
            merged = on_open_ports(self.config, config)
            policy = await self._changeover.prepare(merged)
            prepared = await asyncio.to_thread(prepare, merged, self._resolver)
        except Exception as error:
            self.stats.reloads["rejected"] += 1
            unforeseen = not isinstance(error, UserError)
            log.error("not reloaded, the old settings stay: %s", error, exc_info=unforeseen)
            return
        async with self._changeover.changing_to(policy, merged):
            self._install(config, prepared)
        self.stats.reloads["applied"] += 1
        log.info("reloaded %d routes", len(prepared.routes))
        if waiting := awaiting_restart(self.config, config):
            log.warning("a change takes effect only after a restart: %s", ", ".join(waiting))

    def _install(self, config: Config, prepared: Prepared) -> None:
        routes, tls, cluster_tls = prepared
        self.router.install(routes)
        self.cache.backhaul.keep_links_of(routes)
        self._listener.present(tls)
        self._access.token = config.admin_token
        self._membership.reload(config, cluster_tls)
        self.group.change_origin(self.router.main_origin)
        self.store.memory.forget_prebuilt_heads()
        if self.router.unscoped_origin not in ("", self.store.origin):
            self.fetches.outdate_covered(Purge(prefixes=(b"/",)))
            self.store.change_origin(self.router.unscoped_origin)

    async def _start(self) -> None:
        config, stops = self.config, self._stops
        # Whatever the user may have to put right fails here, before anything is logged.
        policy = await start_policy(config, self.stats)
        viewers = self._listen(config.listen, "--listen")
        secure = self._listen(config.tls_listen, "--tls-listen") if config.tls_listen else None
        admin = self._listen(config.admin, "--admin")
        cluster = self._listen(config.cluster, "--cluster") if config.cluster else None
        self.viewer_address, self.admin_address = address_of(viewers), address_of(admin)
        self.tls_address = None if secure is None else address_of(secure)
        self.name = config.name or _default_name(self.viewer_address)
        instance = secrets.token_hex(8)
        self._resolver = resolver = Resolver()
        routes, tls, cluster_tls = prepare(config, resolver)
        self.router = Router(routes)
        stops.callback(self.router.close)
        if config.access_log is not None:
            self._access_log = AccessLog(config.access_log, config, self.name, self.stats)
            stops.push_async_callback(asyncio.to_thread, self._access_log.close)
        directory = config.cache_dir or self._temporary_directory()
        homes, origin = Homes(self.name), self.router.main_origin
        me = Hello(name=self.name, instance=instance, origin=origin, capacity=config.capacity)
        membership = Membership(config, me, homes, resolver, self.stats, self._summarise)
        self._membership = membership
        self.group = membership.group
        if membership.registry is not None:
            stops.push_async_callback(membership.registry.close)
        disk = Disk(await asyncio.to_thread(Directory, directory), self.stats)
        stops.push_async_callback(disk.close)
        unscoped = self.router.unscoped_origin
        self.store = Store(disk, unscoped, policy.eviction, homes, config.memory)
        await self.store.load()
        await restore_addresses(resolver, disk)
        run_until(stops, "saving addresses", keep_addresses(resolver, disk))
        self.fetches, jobs = FetchesInFlight(self.store), Jobs()
        purging = self.store, self.router, me, jobs, self.fetches.outdate_covered, self._clock
        self.purger = await asyncio.to_thread(Purger, *purging)
        manager = CacheManager(self.store, self.purger.pending_file.save_if_due)
        run_until(stops, "looking after the disk", manager.run())
        cluster_port = self._assemble(jobs, policy)
        await self._controls.load()
        self.follower.enforcer.impose(policy.limits)

        self._access = AccessControl(config.admin, config.admin_token)
        admin_app = make_admin_app(self.stats, self.status, self._access.guard)
        self._job_routes.add_to(admin_app)
        ControlRoutes(self._controls, self.rounds, self.current_plan).add_to(admin_app)
        self._status_routes.add_to(admin_app)
        await serve_app(stops, admin_app, admin, longest_line=LONGEST_ADMIN_LINE)
        # Before joining, since a sibling may bring a plan at once.
        log.info("the policy is %s", describe_policy(config, policy))
        if cluster is not None:
            if cluster_tls is not None:
                membership.use_tls(cluster_tls)
            await serve_app(stops, cluster_port.make_app(), cluster, membership.secured)
            await membership.join(stops, address_of(cluster), self.store, self._fleet_sync)
            run_until(stops, "following plans", self._sharing.run())
            run_until(stops, "following controls", self._controls.run())
        self._listener = Listener(self._viewers, viewers, secure, tls)
        stops.push_async_callback(self._listener.drain, config.drain_timeout)
        run_until(stops, "keeping to the policy's limits", self.follower.enforcer.run())
        run_until(stops, "fetching ahead", self.follower.fetcher.run())
        run_until(stops, "recording traffic", self.recorder.run())
        run_until(stops, "planning", self.rounds.run())
        self.ready = True
        served = self.router.main_origin if len(routes) == 1 else f"{len(routes)} routes"
        also = f" and https://{self.tls_address}" if secure else ""
        log.info(
            "%s serves %s at http://%s%s, with its status at http://%s and %d items in %s",
            *(self.name, served, self.viewer_address, also, self.admin_address),
            *(len(self.store), directory),
        )

    def _assemble(self, jobs: Jobs, policy: StartedPolicy) -> ClusterPort:
        config, stats, clock, store = self.config, self.stats, self._clock, self.store
        router, group, registry = self.router, self.group, self._membership.registry
        purger, group_sync = self.purger, GroupSync(self.purger, group.me.instance)
        self._stops.push_async_callback(self.fetches.close)

        demand, self.current_plan = DemandCounter(policy.demand_items), CurrentPlan()
        backhaul = Backhaul(group, stats, clock, config.origin_bandwidth)
        self._stops.callback(backhaul.close)
        tracker = ViewerTracker(lambda: store.eviction)
        siblings = SiblingFetcher(group, self.current_plan, group_sync, stats, clock, tracker)
        self.cache = cache = Cache(store, self.fetches, backhaul, siblings, group, clock)
        most = config.read_ahead
        self.read_ahead = ReadAhead(cache, router, most, config.memory) if most else None
        if self.read_ahead is not None:
            run_until(self._stops, "reading ahead", self.read_ahead.run())
        handler = ProxyHandler(cache, router, demand, self._access_log, self.read_ahead)
        timeouts = config.header_timeout, config.viewer_timeout, config.tunnel_timeout
        proxies = TrustedProxies(config.trusted_proxies) if config.trusted_proxies else None
        self._viewers = ServerState(
            handler, config.max_connections, *timeouts, proxies, config.proxy_protocol
        )
        allowance = FillAllowance(config.fill_window, config.fill_budget)
        fetcher = PlanFetcher(cache, router, self.current_plan, config.placement_rate, allowance)
        if config.fill_window and config.placement_rate:
            run_until(self._stops, "filling", WindowFiller(cache, fetcher).run())
        teller = SightingTeller(cache)
        run_until(self._stops, "telling of viewers", teller.run())
        self.follower = PlanFollower(cache, router, demand, self.current_plan, fetcher)
        self._sharing = PlanSharing(config, policy.choice, group, self.follower, registry)
        self._controls = ControlBook(group, store.disk, clock)
        planning = self._sharing, self._controls, self.current_plan
        self.rounds = PlanningRounds(config, policy, cache, router, *planning)
        self.follower.bandwidth = lambda: self.rounds.policy.delays.bandwidth()
        self._changeover = Changeover(
            store, demand, self.follower, self._sharing, self.rounds, stats
        )

        self._stops.push_async_callback(jobs.close)
        self._stops.push_async_callback(purger.close)
        purger.resume()
        group.catch_up = group_sync.catch_up
        self._fleet_sync = FleetSync(registry, purger, group, config.group) if registry else None
        broadcast = PurgeBroadcast(purger, router, group, config.group, self._fleet_sync)
        prefetcher = Prefetcher(cache, router, jobs, sends_scheme=bool(config.trusted_proxies))
        self._job_routes = JobRoutes(broadcast, prefetcher, jobs)
        self.recorder, redact = TrafficRecorder(stats), Redactor(config.access_log_redact)
        overview = Overview(group, registry, str(config.cluster or ""), self.status, self.recorder)
        mapper = ItemMapper(group, store, demand, redact)
        explainer = Explainer(cache, router, redact)
        self._status_routes = StatusRoutes(overview, mapper, explainer, self.status)
        calls = answerers(cache, router, self._summarise) | group_sync.answerers | teller.answerers
        calls |= self.follower.answerers | self._status_routes.answerers
        calls |= self._sharing.answerers | self._controls.answerers
        return ClusterPort(group.link, calls, SiblingHandler(cache, router, demand).frames)

    def _listen(self, address: Address, flag: str) -> socket.socket:
        return self._stops.enter_context(listen_on(address, flag))

    def _temporary_directory(self) -> Path:
        try:
            return Path(self._stops.enter_context(tempfile.TemporaryDirectory(prefix="edgeproxy-")))
        except OSError as error:
            why = describe_os_error(error)
            raise UserError(f"cannot make a temporary directory: {why}; give --cache-dir") from None

    def _summarise(self) -> status.CellSummary:
        return status.summary_of(self.status())

    def status(self) -> status.CellStatus:
        registry = self._membership.registry
        return status.CellStatus(
            name=self.name,
            version=__version__,
            origin=self.router.main_origin,
            ready=self.ready,
            connections=len(self._viewers.connections),
            fills=len(self.fetches),
            outcomes={
                outcome.value: status.OutcomeStatus(each.requests, each.bytes, each.delay_sum)
                for outcome, each in self.stats.outcomes.items()
            },
            store=store_status(self.store),
            siblings=sibling_statuses(self.group),
            plan=self.follower.status(),
            routes=route_statuses(self.router),
            tenants=self.follower.enforcer.status(),
            group=self.config.group,
            planner=self.group.planner,
            cut_off=self.group.lease.is_cut_off,
            registry=status.RegistryStatus(str(registry.url), registry.up) if registry else None,
            origin_bytes=self.stats.origin_bytes,
            links=link_statuses(self.router, self.cache.backhaul),
        )


def _default_name(viewers: Address) -> str:
    return f"{re.sub(r'[^A-Za-z0-9._-]', '-', socket.gethostname())[:90]}-{viewers.port}"

"""The planner's side of placement: each period, collect demand, run the policy, publish."""

import asyncio
import logging
from time import monotonic

from edgeproxy.config import Config
from edgeproxy.group import messages
from edgeproxy.planning.process import PolicyProcess
from edgeproxy.planning.sharing import PlanSharing
from edgeproxy.planning.startup import policy_setup
from edgeproxy.planning.worker_messages import PlanJob
from edgeproxy.proxy.cache import Cache
from edgeproxy.routing.router import Router
from edgeproxy.store.directory import POLICY_STATE

log = logging.getLogger(__name__)

COUNT_EVERY_SECONDS = 0.1
FULL_REPORTS_A_ROUND = 10


def report_items(demand_items: int, cells: int) -> int:
    """How many items a cell reports: fewer in a larger group, to bound the planner's work."""
    return max(FULL_REPORTS_A_ROUND * demand_items // cells, 1)


class PlanningRounds:
    """The planning loop. It runs in every cell, and acts in the one that is the planner."""

    def __init__(self, config: Config, cache: Cache, router: Router, sharing: PlanSharing) -> None:
        self._config, self._router, self._group = config, router, cache.group
        self._sharing, self._follower, self._stats = sharing, sharing.follower, cache.stats
        self._state_file = cache.store.disk.directory.path / POLICY_STATE
        self._requests_seen: dict[str, int] = {}
        self._last_warnings: list[str] = []
        self._policy = PolicyProcess(policy_setup(config, cache.group.me.name))

    async def run(self) -> None:
        try:
            while True:
                await self._end_of_period()
                if not self._group.is_planner:
                    await self._policy.stop()
                    await asyncio.sleep(COUNT_EVERY_SECONDS)
                    continue
                try:
                    await self.plan_now()
                except Exception:
                    log.exception("planning failed; the last good plan stays in force")
        finally:
            await self._policy.stop()

    async def plan_now(self) -> None:
        if not self._group.is_planner:
            return
        began = monotonic()
        seconds = max(began - self._follower.period_began, 0.001)
        job = PlanJob(
            reports=await self._collect_reports(),
            seconds=seconds,
            in_force=self._follower.encoded_plan,
            route_hosts=self._router.hosts_by_scope,
            state_file=bytes(self._state_file),
        )
        result = await self._policy.run(job)
        self._stats.rejected_messages["malformed"] += result.malformed_reports
        for warning in result.warnings:
            if warning not in self._last_warnings:
                log.warning("%s", warning)
        self._last_warnings = result.warnings
        if result.failure is not None:
            self._stats.plan_failures[result.failure] += 1
            log.error(
                "the policy %r %s; the last good plan stays in force",
                self._config.policy,
                result.why,
            )
        elif result.plan is not None:
            await self._sharing.publish(result.plan)
            self._stats.round_seconds = monotonic() - began

    async def _collect_reports(self) -> list[bytes]:
        max_items = report_items(self._config.demand_items, cells=1 + len(self._group.live))
        wanted = messages.encode(messages.ReportWanted(max_items))
        own, others = await asyncio.gather(
            self._follower.report(max_items), self._group.call_all(messages.REPORT, wanted)
        )
        reports = [own]
        for packed in others:
            try:
                reports.append(await asyncio.to_thread(messages.unpack, packed))
            except messages.MalformedMessage:
                self._stats.rejected_messages["malformed"] += 1
        return reports

    async def _end_of_period(self) -> None:
        period = self._config.plan_every
        if period.seconds is not None:
            # Any planner's round begins a period, so a cell that takes over finds one due.
            while (left := self._follower.period_began + period.seconds - monotonic()) > 0:
                await asyncio.sleep(left)
            return
        requests = 0
        while requests < (period.requests or 0):
            await asyncio.sleep(COUNT_EVERY_SECONDS)
            if self._group.is_planner:
                await asyncio.gather(*map(self._group.probe, list(self._group.live.values())))
            requests += self._new_requests()

    def _new_requests(self) -> int:
        totals = {self._group.me.instance: self._stats.requests}
        totals |= {
            each.hello.instance: each.hello.requests for each in self._group.siblings if each.hello
        }
        new = sum(total - self._requests_seen.get(cell, 0) for cell, total in totals.items())
        self._requests_seen = totals
        return new

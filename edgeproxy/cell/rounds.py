"""The planner's side of placement: each period, collect demand, run the policy, publish."""

import asyncio
import logging
from pathlib import Path
from time import monotonic

from edgeproxy.cell.holdings import Holdings
from edgeproxy.cell.policy import policy_setup
from edgeproxy.config import Config
from edgeproxy.group import messages
from edgeproxy.group.members import Group
from edgeproxy.observe.stats import Stats
from edgeproxy.placement.jobs import Job
from edgeproxy.placement.process import PolicyProcess
from edgeproxy.routing.router import Router

log = logging.getLogger(__name__)

COUNT_EVERY_SECONDS = 0.1


class PlanningRounds:
    """Runs in every cell, and acts in the one that is the planner just now."""

    def __init__(
        self,
        config: Config,
        group: Group,
        holdings: Holdings,
        router: Router,
        state_file: Path,
        stats: Stats,
    ) -> None:
        self._router = router
        self._state_file = state_file
        self._config = config
        self._group = group
        self._holdings = holdings
        self._stats = stats
        self._period_began = monotonic()
        self._requests_seen: dict[str, int] = {}
        self._policy = PolicyProcess(policy_setup(config, group.me.name))

    async def run(self) -> None:
        try:
            while True:
                await self._end_of_period()
                try:
                    await self.plan_now()
                except Exception:
                    log.exception("planning failed; the last good plan stays in force")
        finally:
            await self._policy.stop()

    async def plan_now(self) -> None:
        now = monotonic()
        seconds, self._period_began = max(now - self._period_began, 0.001), now
        if not self._group.is_planner:
            await self._policy.stop()
            return
        own, others = await asyncio.gather(
            self._holdings.report(), self._group.call_all(messages.REPORT, b"")
        )
        job = Job(
            reports=[own, *others],
            seconds=seconds,
            in_force=self._holdings.encoded_plan,
            route_hosts=self._router.hosts_by_scope,
            state_file=bytes(self._state_file),
        )
        verdict = await self._policy.run(job)
        self._stats.rejected_messages["malformed"] += verdict.malformed_reports
        for warning in verdict.warnings:
            log.warning("%s", warning)
        if verdict.failure is not None:
            self._stats.plan_failures[verdict.failure] += 1
            log.error(
                "the policy %r %s; the last good plan stays in force",
                self._config.policy,
                verdict.why,
            )
        elif verdict.plan is not None:
            await asyncio.gather(
                self._holdings.adopt(verdict.plan),
                self._group.call_all(messages.PLAN, verdict.plan),
            )

    async def _end_of_period(self) -> None:
        period = self._config.plan_every
        if period.seconds is not None:
            await asyncio.sleep(max(self._period_began + period.seconds - monotonic(), 0))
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

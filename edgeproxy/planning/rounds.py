"""The planner's side of placement: each period, collect demand, run the policy, publish."""

import asyncio
import logging
from contextlib import suppress
from time import monotonic

from edgeproxy.config import Config
from edgeproxy.group import messages
from edgeproxy.placement.plan import CurrentPlan
from edgeproxy.planning.controls import ControlBook, Values
from edgeproxy.planning.process import PolicyProcess
from edgeproxy.planning.sharing import PlanSharing
from edgeproxy.planning.startup import StartedPolicy, policy_setup
from edgeproxy.planning.worker_messages import SET_PREFIX, PlanJob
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

    def __init__(
        self,
        config: Config,
        policy: StartedPolicy,
        cache: Cache,
        router: Router,
        sharing: PlanSharing,
        book: ControlBook,
        current: CurrentPlan,
    ) -> None:
        self.config, self.policy, self._router, self._group = config, policy, router, cache.group
        self._sharing, self._follower, self._stats = sharing, sharing.follower, cache.stats
        self._book, self._current = book, current
        self._state_file = cache.store.disk.directory.path / POLICY_STATE
        self._requests_seen: dict[str, int] = {}
        self._last_warnings: list[str] = []
        self._last_period: tuple[list[bytes], float] | None = None
        """The latest reports with any demand, and their seconds, if the policy has controls."""
        self._setup = policy_setup(config, self._group.me.name)
        self._process = PolicyProcess(self._setup)
        self._in_a_round = asyncio.Lock()
        self._reloaded = asyncio.Event()

    def change(self, policy: StartedPolicy, config: Config) -> None:
        """Takes new settings. The policy's process, with its demand, stays if it can."""
        setup = policy_setup(config, self._group.me.name)
        if policy is not self.policy or setup != self._setup:
            self._setup, self._process = setup, PolicyProcess(setup)
        if policy is not self.policy:
            self._last_period = None
        self.config, self.policy = config, policy
        self._reloaded.set()

    async def run(self) -> None:
        """Runs the loops, and starts them again when a reload changes what they wait for."""
        process = self._process
        try:
            while True:
                policy, period, process = self.policy, self.config.plan_every, self._process
                async with asyncio.TaskGroup() as tasks:
                    loops = [self._each_period] * policy.plans
                    loops += [self._follow_controls] * bool(policy.controls)
                    running = [tasks.create_task(each()) for each in loops]
                    while (period, process) == (self.config.plan_every, self._process):
                        self._reloaded.clear()
                        await self._reloaded.wait()
                    async with self._sharing.adopting:  # No plan is left half in force.
                        was_planning = self._in_a_round.locked()
                        for task in running:
                            task.cancel()
                # A round that was cut short has left its answer in the pipe.
                if process is not self._process or was_planning:
                    await process.stop()
        finally:
            await process.stop()
            await self._process.stop()

    async def _each_period(self) -> None:
        while True:
            await self._end_of_period()
            if self._group.is_planner:
                await self._try_to_plan()
            else:
                self._last_period = None
                async with self._in_a_round:
                    await self._process.stop()
                await asyncio.sleep(COUNT_EVERY_SECONDS)

    async def _follow_controls(self) -> None:
        """Plans at once if the plan in force was made with other values than are set."""
        tried = None
        while True:
            self._book.changed.clear()
            wanted = self._values()
            state = wanted, self._follower.plan_rank, self._follower.period_began
            is_due = self._group.is_planner and not self._sharing.is_behind
            if is_due and state != tried and wanted != self._values_in_force():
                await self._try_to_plan(for_controls=True)
                tried = wanted, self._follower.plan_rank, self._follower.period_began
            with suppress(TimeoutError):
                async with asyncio.timeout(self._group.probe_seconds):
                    await self._book.changed.wait()

    def _values(self) -> Values:
        return self._book.values(self.policy.choice.policy, self.policy.controls)

    def _values_in_force(self) -> Values:
        keys = {(SET_PREFIX + c.name, c.of): (c.name, c.of) for c in self.policy.controls}
        figures = self._current.plan.figures
        return {keys[f.name, f.of]: f.value for f in figures if (f.name, f.of) in keys}

    async def _try_to_plan(self, *, for_controls: bool = False) -> None:
        try:
            await self.plan_now(for_controls=for_controls)
        except Exception:
            log.exception("planning failed; the last good plan stays in force")

    async def plan_now(self, *, for_controls: bool = False) -> None:
        async with self._in_a_round:
            if self._group.is_planner:
                await self._round(for_controls)

    async def _round(self, for_controls: bool) -> None:
        began, policy, process = monotonic(), self.policy, self._process
        if for_controls and self._last_period:
            # The period under way may be too short to judge by, or have no requests at all.
            reports, seconds = self._last_period
        else:
            seconds = max(began - self._follower.period_began, 0.001)
            reports = await self._collect_reports()
        job = PlanJob(
            reports=reports,
            seconds=seconds,
            in_force=self._follower.encoded_plan,
            route_hosts=self._router.hosts_by_scope,
            state_file=bytes(self._state_file),
            controls=[(*key, value) for key, value in self._values().items()],
            even_if_idle=for_controls,
        )
        result = await process.run(job)
        if process is not self._process:
            await process.stop()
            return
        if result.had_demand and policy.controls:
            self._last_period = reports, seconds
        self._stats.rejected_messages["malformed"] += result.malformed_reports
        for warning in result.warnings:
            if warning not in self._last_warnings:
                log.warning("%s", warning)
        self._last_warnings = result.warnings
        if result.failure is not None:
            self._stats.plan_failures[result.failure] += 1
            log.error(
                "the policy %r %s; the last good plan stays in force",
                self.config.policy,
                result.why,
            )
        elif result.plan is not None:
            await self._sharing.publish(result.plan, policy.choice)
            self._stats.round_seconds = monotonic() - began

    async def _collect_reports(self) -> list[bytes]:
        max_items = report_items(self.config.demand_items, cells=1 + len(self._group.live))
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
        period = self.config.plan_every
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

"""Runs the demo from start to clean-up."""

import asyncio
import contextlib
import math
import signal
import sys
import time
from collections.abc import Sequence

import aiohttp

from edgeproxy.demo import report
from edgeproxy.demo.cells import Cell, local_group
from edgeproxy.demo.scenarios import Scenario
from edgeproxy.demo.swap import PolicySwap
from edgeproxy.demo.tally import Counters, Tally
from edgeproxy.units import format_size

_ROW_SECONDS = 2.0
_ROWS_A_HEADING = 30
_MEMORY_BYTES = 32_000_000


class DemoRunner:
    def __init__(
        self, scenario: Scenario, duration: float | None, swap: PolicySwap | None = None
    ) -> None:
        self._scenario, self._swap = scenario, swap
        self._duration = math.inf if duration is None else duration
        self._console = report.Console()
        self._stop = asyncio.Event()
        self._dead: set[Cell] = set()

    async def run(self, serve_flags: Sequence[str], first_port: int | None) -> int:
        """Runs the demo and returns the exit status, which is 1 if a cell died."""
        self._stop_on_signals()
        capacity = self._scenario.capacity
        flags = [*serve_flags, f"--capacity={capacity}", f"--memory={min(capacity, _MEMORY_BYTES)}"]
        first_policy = self._swap.before if self._swap else None
        async with (
            self._scenario.origin() as origin,
            local_group([*flags, f"--origin={origin}"], first_port, first_policy) as cells,
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=1)) as client,
        ):
            if await self._all_ready(cells, client):
                self._console.say(*self._scenario.introduction(origin, cells), "")
                await self._run_viewers(cells, Counters(cells, client))
        return 1 if self._dead else 0

    def _stop_on_signals(self) -> None:
        """Makes signals only set a stop flag, so a second Ctrl-C cannot cut the clean-up short."""
        numbers = [signal.SIGINT, signal.SIGTERM, signal.SIGQUIT]
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as under nohup
            numbers.append(signal.SIGHUP)
        for number in numbers:
            asyncio.get_running_loop().add_signal_handler(number, self._stop.set)

    async def _all_ready(self, cells: Sequence[Cell], client: aiohttp.ClientSession) -> bool:
        # Asks every cell each time: the first would wait in vain for a sibling that has failed.
        while not all([await cell.ready(client) for cell in cells]):
            if await self._stopped_within(0.1):
                return False
        return True

    async def _stopped_within(self, seconds: float) -> bool:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._stop.wait(), seconds)
        return self._stop.is_set() or self._console.closed

    async def _run_viewers(self, cells: Sequence[Cell], counters: Counters) -> None:
        self._console.say(
            "Each row shows where the last requests were answered from: the viewer's own cell,",
            "a sibling cell or the origin. The delay is to the first byte. Ctrl-C stops the demo.",
            *([self._swap.introduction] if self._swap else []),
        )
        async with asyncio.TaskGroup() as tasks:
            viewers = tasks.create_task(self._scenario.play(cells))
            await self._print_rows(cells, counters)
            viewers.cancel()
        self._console.say("", *self._summary(counters))

    async def _print_rows(self, cells: Sequence[Cell], counters: Counters) -> None:
        began = time.monotonic()
        shown, shown_plan, rows, due = Tally(), 0, 0, 0.0
        while due < self._duration and len(self._dead) < len(cells):
            # After a suspension, skip the rows that were missed.
            next_row = ((time.monotonic() - began) // _ROW_SECONDS + 1) * _ROW_SECONDS
            due = min(max(next_row, due + _ROW_SECONDS), self._duration)
            stopped = await self._stopped_within(began + due - time.monotonic())
            elapsed = time.monotonic() - began
            await counters.refresh()
            recent, shown = counters.total - shown, counters.total
            if recent.requests:
                if rows % _ROWS_A_HEADING == 0:
                    self._console.say("", report.HEADING)
                plan = counters.plan_version
                notes = [f"plan {plan}"] if plan not in (0, shown_plan) else []
                self._console.say(report.row(f"{elapsed:.0f}s", recent, notes))
                shown_plan, rows = plan, rows + 1
            self._report_trouble(cells)
            if stopped:
                return
            if self._swap and (lines := self._swap.advance(due, cells, counters)):
                self._console.say(*lines)
            if due < self._duration and (change := self._scenario.advance(due)):
                self._console.say(report.event(change))

    def _report_trouble(self, cells: Sequence[Cell]) -> None:
        for cell in cells:
            lines = [f"{cell.name}: {line}" for line in cell.unread_log]
            cell.unread_log.clear()
            if not cell.running and cell not in self._dead:
                self._dead.add(cell)
                left = len(cells) - len(self._dead)
                lines.append(f"edgeproxy: {cell.name} died ({cell.ending}); {left} left")
            with contextlib.suppress(OSError):
                sys.stderr.writelines(f"{line}\n" for line in lines)

    def _summary(self, counters: Counters) -> list[str]:
        total = counters.total
        if not total.requests:
            return ["No requests reached the cells."]
        sibling, origin = (format_size(counters.moved_bytes(s)) for s in ("sibling", "origin"))
        return [
            *(self._swap.comparison if self._swap else []),
            report.row("total", total),
            f"Viewers received {format_size(total.bytes)}. To carry out plans, cells fetched "
            f"{sibling} from siblings and {origin} from the origin.",
        ]

"""The cells, and what is done to them."""

import asyncio
import signal
from math import inf
from pathlib import Path
from time import monotonic

from bench.chaos.judge import Judge
from bench.chaos.network import Firewall, Relays
from bench.chaos.schedule import Round
from bench.chaos.site import Site
from tests.support.cells import until
from tests.support.processes import CellProcess, Processes

FAILING_SHARE = 0.2


class TroubledGroup:
    def __init__(self, network: Firewall | Relays, site: Site, judge: Judge) -> None:
        self.cells: list[CellProcess] = []
        self.away_since: dict[int, float] = {}
        """For the cells that are down or frozen just now."""
        self.partitioned_until = -inf
        self._network, self._site, self._judge = network, site, judge

    async def start(self, processes: Processes, ports: list[int], **settings: object) -> None:
        places = range(len(ports))
        self.cells = await asyncio.gather(
            *(
                processes.serve(
                    name=f"cell-{place}",
                    cluster=f"{self._network.listening_host}:{ports[place]}",
                    peer=[self._network.address(place, b) for b in places if b != place],
                    **settings,
                )
                for place in places
            )
        )
        await until(self.is_whole)

    async def is_whole(self) -> bool:
        statuses = [await cell.status() for cell in self.cells]
        all_up = all(each["up"] for status in statuses for each in status["siblings"])
        return all_up and not any(status["cut_off"] for status in statuses)

    async def has_one_plan(self) -> bool:
        plans = [(await cell.status())["plan"] for cell in self.cells]
        return len({(plan["version"], plan["planner"]) for plan in plans}) == 1

    def tracebacks(self) -> list[Path]:
        return [cell.log_path for cell in self.cells if "Traceback" in cell.log]

    async def suffer(self, faults: Round) -> None:
        if "partition" in faults.kinds:
            self.partitioned_until = inf
            self._network.cut_off(faults.victims["partition"])
        self._site.failing_share = FAILING_SHARE if "origin errors" in faults.kinds else 0
        signals = {"kill": signal.SIGKILL, "freeze": signal.SIGSTOP, "restart": signal.SIGTERM}
        await asyncio.gather(
            asyncio.sleep(faults.seconds),
            *(
                self._take_away(place, number, faults.seconds)
                for kind, number in signals.items()
                for place in faults.victims.get(kind, ())
            ),
        )
        self._site.failing_share = 0
        if "partition" in faults.kinds:
            # Those that came back did so into the partition.
            await asyncio.sleep(len(faults.victims) - 1)
            self._network.cut_off(())
            self.partitioned_until = monotonic()

    async def _take_away(self, place: int, number: signal.Signals, seconds: float) -> None:
        cell = self.cells[place]
        self._judge.faulty_until[place] = inf
        cell.process.send_signal(number)
        if number != signal.SIGSTOP:
            await cell.exit_status()
        self.away_since[place] = monotonic()
        await asyncio.sleep(seconds)
        del self.away_since[place]
        if number == signal.SIGSTOP:
            cell.process.send_signal(signal.SIGCONT)
        else:
            cell.launch()
            await until(cell.is_ready)
        self._judge.faulty_until[place] = monotonic()

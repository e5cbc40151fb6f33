"""The cells, and what is done to them."""

import asyncio
import random
import signal
from math import inf
from pathlib import Path
from time import monotonic

from bench.chaos.judge import Judge
from bench.chaos.network import Firewall, Relays
from bench.chaos.schedule import Round
from bench.chaos.site import Site
from tests.support.cells import until
from tests.support.certificates import Certificates
from tests.support.disks import SmallDisk
from tests.support.links import Link
from tests.support.ports import free_ports
from tests.support.processes import CellProcess, Processes

FAILING_SHARE = 0.2
LONGEST_STALL_SECONDS = 2.5
"""Longer than a sibling may be silent."""


class TroubledGroup:
    def __init__(
        self,
        network: Firewall | Relays,
        link: Link,
        disks: list[SmallDisk],
        certificates: Certificates,
        site: Site,
        judge: Judge,
    ) -> None:
        """With no `disks`, the cells use ordinary directories, which never fill."""
        self.certificates = certificates
        self.cells: list[CellProcess] = []
        self.away_since: dict[int, float] = {}
        """For the cells that are down or frozen just now."""
        self.partitioned_until = -inf
        self._network, self._link, self._disks = network, link, disks
        self._site, self._judge = site, judge

    async def start(self, processes: Processes, ports: list[int], **settings: object) -> None:
        places, certificates = range(len(ports)), self.certificates
        self.tls_addresses = [("127.0.0.1", port) for port in free_ports(len(ports))]
        settings |= certificates.for_origin | certificates.for_siblings
        self.cells = await asyncio.gather(
            *(
                processes.serve(
                    name=f"cell-{place}",
                    cluster=f"{self._network.listening_host}:{ports[place]}",
                    peer=[self._network.address(place, b) for b in places if b != place],
                    origin=self._link.url,
                    tls_listen="{}:{}".format(*self.tls_addresses[place]),
                    tls_cert=certificates.file,
                    **{"cache_dir": self._disks[place].path} if self._disks else {},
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
            *([self._spoil_link(faults.seconds)] if "bad link" in faults.kinds else []),
            *(
                self._fill(self._disks[place], faults.seconds)
                for place in faults.victims.get("full disk", ())
                if self._disks
            ),
            *(
                self._take_away(place, number, faults.seconds)
                for kind, number in signals.items()
                for place in faults.victims.get(kind, ())
            ),
        )
        self._site.failing_share = 0
        if "partition" in faults.kinds:
            # Those that came back did so into the partition.
            await asyncio.sleep(len(faults.victims.keys() - {"partition", "full disk"}))
            self._network.cut_off(())
            self.partitioned_until = monotonic()

    async def _spoil_link(self, seconds: float) -> None:
        """A stall, then resets, then ends of TCP with no close_notify."""
        rng = random.Random(seconds)
        await self._link.stall(rng.uniform(0, LONGEST_STALL_SECONDS))
        for reset in (True, False):
            await asyncio.sleep(rng.uniform(0, seconds / 2))
            self._site.note_broken_link()
            self._link.break_all(reset=reset)

    @staticmethod
    async def _fill(disk: SmallDisk, seconds: float) -> None:
        """And takes what the cell frees."""
        ends = monotonic() + seconds
        while monotonic() < ends:
            disk.fill()
            await asyncio.sleep(0.25)
        disk.free()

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

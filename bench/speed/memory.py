"""The memory that each item and each viewer takes."""

import resource
import socket
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack

from bench.speed.load import BROWSER, Ask, check, connect
from bench.speed.machine import resident_bytes
from bench.speed.proxies import Proxy, Setup, edgeproxy
from bench.speed.rates import LARGE, SMALL, holding, warming
from bench.speed.report import Goal, Result
from bench.speed.site import KIB, MIB, Objects

ITEMS, VIEWERS = 1_000_000, 10_000
SLOW_SECONDS, SLOW_BYTES_A_SECOND = 5, 4 * KIB
READ_TO_THE_END_ONE_IN = 100


def items(setup: Setup) -> Iterator[Result]:
    count, goal = setup.scaled(ITEMS), Goal(500, 250, "bytes an item")
    load = warming(setup, SMALL, count)
    with edgeproxy(setup) as empty:
        baseline = _beyond_the_memory_tier(empty)
    with holding(setup, count) as cell, connect(cell) as connection:
        before = setup.site.requests()
        check(cell, connection, Ask(SMALL, 0))
        each = (_beyond_the_memory_tier(cell) - baseline) / count
        yield Result(f"Memory for {count:,} items on disk, after a start", goal, [each])
        load.ask_each(cell)
        if setup.site.requests() > before or cell.status()["store"]["items"] != count:
            sys.exit("the cell did not hold every item")
        each = (_beyond_the_memory_tier(cell) - baseline) / count
        yield Result("The same, once each has been asked for", goal, [each])


def viewers(setup: Setup) -> Iterator[Result]:
    count, video = setup.scaled(VIEWERS), Objects(16 * MIB)
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    for work, objects, different in (
        ("idle viewers", SMALL, 100),
        ("slow viewers of one video", video, 1),
        ("slow viewers of 1 MiB objects, mostly from disk", LARGE, setup.scaled(1000)),
    ):
        asks = [Ask(objects, number % different, BROWSER) for number in range(count)]
        with setup.scratch() as root:
            # Another process fills the cache, so that no memory that it freed hides the growth.
            with edgeproxy(setup, f"--cache-dir={root}") as cell:
                warming(setup, objects, different).ask_each(cell)
            with edgeproxy(setup, f"--cache-dir={root}") as cell:
                each = _growth_under(cell, asks, setup.scaled(SLOW_SECONDS)) / count / KIB
        yield Result(f"{count:,} {work}", Goal(32, 16, "KiB each"), [each])


def _beyond_the_memory_tier(cell: Proxy) -> int:
    tier = cell.status()["store"]["memory_bytes"]
    return resident_bytes(cell.pid) - tier


def _growth_under(cell: Proxy, asks: list[Ask], seconds: int) -> int:
    """The most by which the cell grows while each of these viewers reads a little a second."""
    before, most = _beyond_the_memory_tier(cell), 0
    with ExitStack() as stack:
        crowd = [_Viewer(stack.enter_context(socket.socket()), cell.port, ask) for ask in asks]
        for _ in range(seconds):
            next_second = time.monotonic() + 1
            for viewer in crowd:
                viewer.read(SLOW_BYTES_A_SECOND)
            most = max(most, _beyond_the_memory_tier(cell))
            time.sleep(max(next_second - time.monotonic(), 0))
        if cell.status()["connections"] != len(crowd):
            sys.exit("the cell has dropped viewers")
        for viewer in crowd[::READ_TO_THE_END_ONE_IN]:
            while viewer.read(MIB):
                pass
    return most - before


class _Viewer:
    """Its window is as narrow as a poor link's. It compares each byte that it reads."""

    def __init__(self, link: socket.socket, port: int, ask: Ask) -> None:
        link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 16 * KIB)
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1400)
        link.settimeout(60)
        link.connect(("127.0.0.1", port))
        link.sendall(ask.head())
        self._link, self._unread = link, memoryview(ask.body())
        head = b""
        while not head.endswith(b"\r\n\r\n"):
            waiting = link.recv(KIB, socket.MSG_PEEK)
            end = waiting.find(b"\r\n\r\n")
            head += self._receive(len(waiting) if end < 0 else end + 4)
        if not head.startswith(b"HTTP/1.1 200"):
            sys.exit(f"a viewer was answered with {head!r}")

    def read(self, most: int) -> bool:
        """Whether any of the body is left."""
        if self._unread:
            content = self._receive(most)
            if bytes(self._unread[: len(content)]) != content:
                sys.exit("a viewer got the wrong bytes")
            self._unread = self._unread[len(content) :]
        return bool(self._unread)

    def _receive(self, most: int) -> bytes:
        return self._link.recv(most) or sys.exit("a viewer was cut off")

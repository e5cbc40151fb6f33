"""Load from wrk, while one more connection compares bodies with the origin's."""

import random
import re
import signal
import ssl
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from http.client import HTTPConnection, HTTPSConnection
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

from bench.speed.machine import LOAD_CORE, cpu_seconds, family, pinned, program, resident_bytes
from bench.speed.proxies import HOST, Proxy
from bench.speed.site import Objects

CONNECTIONS = 32
CHECK_EVERY_SECONDS = 0.05
LONGEST_SECONDS = 1200
ZIPF_EXPONENT = 0.8

BROWSER = {
    "Connection": "keep-alive",
    "sec-ch-ua-platform": '"Linux"',
    "User-Agent": "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) "
    "Chrome/140.0.0.0 Safari/537.36",
    "sec-ch-ua": '"Chromium";v="140", "Not=A?Brand";v="24"',
    "sec-ch-ua-mobile": "?0",
    "Accept": "*/*",
    "Origin": "https://player.example.com",
    "Sec-Fetch-Site": "same-site",
    "Sec-Fetch-Mode": "cors",
    "Sec-Fetch-Dest": "empty",
    "Referer": "https://player.example.com/watch/a-film",
    "Accept-Encoding": "gzip, deflate, br, zstd",
    "Accept-Language": "en-GB,en;q=0.9",
}


class Ask(NamedTuple):
    objects: Objects
    number: int
    fields: dict[str, str] = {}  # noqa: RUF012 - never changed
    part: range | None = None

    def all_fields(self) -> dict[str, str]:
        if self.part is None:
            return {"Host": HOST, **self.fields}
        ranged = self.fields | {"Range": f"bytes={self.part.start}-{self.part.stop - 1}"}
        return self._replace(fields=ranged, part=None).all_fields()

    def head(self) -> bytes:
        lines = "".join(f"{name}: {value}\r\n" for name, value in self.all_fields().items())
        return f"GET {self.objects.target(self.number)} HTTP/1.1\r\n{lines}\r\n".encode()

    def body(self) -> bytes:
        body = self.objects.body(self.number)
        return body if self.part is None else body[self.part.start : self.part.stop]


def zipf(keys: int, count: int) -> list[int]:
    weights = list(accumulate(rank**-ZIPF_EXPONENT for rank in range(1, keys + 1)))
    return random.Random(keys).choices(range(keys), cum_weights=weights, k=count)


class Sample(NamedTuple):
    requests: int
    rate: float
    cpu_seconds: float
    """For each request."""
    p99_seconds: float
    memory: int


def connect(proxy: Proxy) -> closing[HTTPConnection]:
    if proxy.certificate is None:
        return closing(HTTPConnection("127.0.0.1", proxy.port, timeout=120))
    context = ssl.create_default_context(cafile=proxy.certificate)
    return closing(HTTPSConnection("127.0.0.1", proxy.port, timeout=120, context=context))


def check(proxy: Proxy, connection: HTTPConnection, ask: Ask) -> None:
    target = ask.objects.target(ask.number)
    connection.request("GET", target, headers=ask.all_fields())
    response = connection.getresponse()
    if (response.status, response.read()) != (200 if ask.part is None else 206, ask.body()):
        sys.exit(f"{proxy.name} answered {target} with {response.status} and the wrong bytes")


class Load:
    def __init__(self, directory: Path, asks: Sequence[Ask]) -> None:
        self._asks = asks
        self._file = directory / f"requests-{id(self)}"
        self._file.write_bytes(b"\0".join(ask.head() for ask in asks))

    def check_each(self, proxy: Proxy) -> None:
        """One after another, so no fetch is under way at the end."""
        with connect(proxy) as connection:
            for ask in self._asks:
                check(proxy, connection, ask)

    def ask_each(self, proxy: Proxy) -> None:
        if len(self._asks) < 2 * CONNECTIONS:
            self.check_each(proxy)
            return
        # wrk tries out the first request without sending it, and may end amid the last.
        count = len(self._asks) + 2 * CONNECTIONS
        done = subprocess.run([*self._command(proxy), str(count)], capture_output=True, text=True)
        if done.returncode or "result" in done.stdout:
            sys.exit(f"{proxy.name} did not answer every request:\n{done.stdout}{done.stderr}")

    def run_for(self, proxy: Proxy, seconds: float) -> Sample:
        return self.run_until(proxy, lambda elapsed: elapsed >= seconds)

    def run_until(self, proxy: Proxy, is_over: Callable[[float], bool]) -> Sample:
        cpu_before, chance = cpu_seconds(proxy.pid), random.Random(0)
        with subprocess.Popen(self._command(proxy), stdout=subprocess.PIPE, text=True) as wrk:
            try:
                # It says that it is running once it has read the requests.
                wrk.stdout.readline()
                began = time.monotonic()
                with connect(proxy) as connection:
                    while not is_over(time.monotonic() - began):
                        check(proxy, connection, chance.choice(self._asks))
                        time.sleep(CHECK_EVERY_SECONDS)
            finally:
                wrk.send_signal(signal.SIGINT)
            output = wrk.stdout.read()
        cpu = cpu_seconds(proxy.pid) - cpu_before
        requests, received, micros, p99, failed = map(int, re.findall(r"\d+", output)[-5:])
        if failed or not requests or received < requests * len(self._asks[0].body()):
            sys.exit(f"{proxy.name} failed requests:\n{output}")
        memory = sum(map(resident_bytes, family(proxy.pid)))
        return Sample(requests, requests / micros * 1e6, cpu / requests, p99 / 1e6, memory)

    def _command(self, proxy: Proxy) -> list[str]:
        wrk = [*pinned(LOAD_CORE), program("stdbuf"), "-oL", program("wrk")]
        wrk += ["-t1", f"-c{CONNECTIONS}", f"-d{LONGEST_SECONDS}s", "--timeout", "30s"]
        script = Path(__file__).with_name("load.lua")
        return [*wrk, "-s", str(script), proxy.url, "--", str(self._file)]

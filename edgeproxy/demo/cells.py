"""The demo's cells: real `edgeproxy serve` processes that never outlive it."""

import asyncio
import contextlib
import ctypes
import json
import os
import secrets
import signal
import socket
import sys
import tempfile
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Sequence
from pathlib import Path
from typing import Any

import aiohttp

from edgeproxy.errors import UserError, describe_os_error
from edgeproxy.units import Address

CELL_COUNT = 4
LOOPBACK = "127.0.0.1"

_START_SECONDS, _STOP_SECONDS = 60, 5
_PR_SET_PDEATHSIG = 1


class Cell:
    def __init__(self, name: str, listen: Address, admin: Address, cluster: Address) -> None:
        self.name = name
        self.listen = listen
        self.admin = admin
        self.cluster = cluster
        self.unread_log: deque[str] = deque(maxlen=20)
        self.settings_file: Path | None = None

    async def start(self, flags: Sequence[str], environment: dict[str, str]) -> None:
        self.process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-m", "edgeproxy", "serve", f"--name={self.name}"),
            *(f"--listen={self.listen}", f"--admin={self.admin}", f"--cluster={self.cluster}"),
            *flags,
            env=environment,
            stdin=asyncio.subprocess.DEVNULL,
            stdout=asyncio.subprocess.DEVNULL,
            stderr=asyncio.subprocess.PIPE,
            # Ctrl-C then reaches only the demo, which stops the viewers before the cells.
            start_new_session=True,
            preexec_fn=end_with_parent(),
        )
        self._started = time.monotonic()
        self._watcher = asyncio.create_task(self._watch())

    @property
    def running(self) -> bool:
        return not self._watcher.done()

    @property
    def ending(self) -> str:
        status = self.process.returncode or 0
        return f"killed by signal {-status}" if status < 0 else f"exit status {status}"

    async def status(self, client: aiohttp.ClientSession) -> Any:
        url = f"http://{self.admin}/api/v1/status"
        async with client.get(url, raise_for_status=True) as response:
            return await response.json()

    async def ready(self, client: aiohttp.ClientSession) -> bool:
        """Whether the cell serves and reaches every sibling. Raises UserError if it never will."""
        if not self.running:
            reason = self.unread_log[-1] if self.unread_log else self.ending
            raise UserError(f"{self.name} did not start: {reason.removeprefix('edgeproxy: ')}")
        with contextlib.suppress(aiohttp.ClientError, TimeoutError):
            status = await self.status(client)
            if status["ready"] and sum(each["up"] for each in status["siblings"]) == CELL_COUNT - 1:
                return True
        if time.monotonic() > self._started + _START_SECONDS:
            raise UserError(f"{self.name} was not ready after {_START_SECONDS} s")
        return False

    def write_policy(self, policy: str) -> None:
        assert self.settings_file is not None
        self.settings_file.write_text(f"policy = {json.dumps(policy)}\n")

    def change_policy(self, policy: str) -> None:
        self.write_policy(policy)
        with contextlib.suppress(ProcessLookupError):
            self.process.send_signal(signal.SIGHUP)

    async def stop(self) -> None:
        for end in (self.process.terminate, self.process.kill):
            with contextlib.suppress(ProcessLookupError):
                end()
            await asyncio.wait([self._watcher], timeout=_STOP_SECONDS)

    async def _watch(self) -> None:
        reading = asyncio.create_task(self._read_log())
        await self.process.wait()
        await asyncio.wait([reading], timeout=1)

    async def _read_log(self) -> None:
        assert self.process.stderr is not None
        while not self.process.stderr.at_eof():
            with contextlib.suppress(ValueError):  # an overlong line
                if line := (await self.process.stderr.readline()).rstrip():
                    self.unread_log.append(line.decode(errors="replace"))


def end_with_parent() -> Callable[[], object] | None:
    """Returns a `preexec_fn` that stops the child even if its parent is killed. Linux only."""
    if sys.platform != "linux":
        return None
    prctl = ctypes.CDLL(None).prctl
    return lambda: prctl(_PR_SET_PDEATHSIG, int(signal.SIGTERM))


def _cells_with_ports(first_port: int | None) -> list[Cell]:
    """Makes the cells and picks their ports, holding each meanwhile so none is picked twice."""
    with contextlib.ExitStack() as held:

        def reserve(port: int = 0) -> Address:
            try:
                listener = held.enter_context(socket.create_server((LOOPBACK, port)))
            except OSError as error:
                reason = describe_os_error(error)
                raise UserError(f"cannot listen on {LOOPBACK}:{port}: {reason}") from None
            return Address(*listener.getsockname())

        listens = [reserve(first_port + n if first_port else 0) for n in range(CELL_COUNT)]
        return [
            Cell(f"cell-{number}", listen, admin=reserve(), cluster=reserve())
            for number, listen in enumerate(listens, start=1)
        ]


@contextlib.asynccontextmanager
async def local_group(
    flags: Sequence[str], first_port: int | None, policy: str | None = None
) -> AsyncIterator[list[Cell]]:
    """Starts the cells, each with these flags of `serve`. They may not be ready yet.

    A `policy` goes into a file, where it can be changed."""
    cells = _cells_with_ports(first_port)
    shared = [*flags, "--log-level=warning", "--drain-timeout=1s"]
    shared += [f"--peer={cell.cluster}" for cell in cells]
    environment = {k: v for k, v in os.environ.items() if not k.upper().startswith("EDGEPROXY_")}
    environment["EDGEPROXY_SECRET"] = secrets.token_hex(16)
    try:
        scratch = tempfile.TemporaryDirectory(prefix="edgeproxy-demo-")
    except OSError as error:
        raise UserError(f"cannot make a temporary directory: {describe_os_error(error)}") from None
    started = []
    with scratch as directory:
        try:
            for cell in cells:
                own = [f"--cache-dir={Path(directory, cell.name)}"]
                if policy is not None:
                    cell.settings_file = Path(directory, f"{cell.name}.toml")
                    cell.write_policy(policy)
                    own.append(f"--config={cell.settings_file}")
                await cell.start([*shared, *own], environment)
                started.append(cell)
            yield cells
        finally:
            await asyncio.gather(*(cell.stop() for cell in started))

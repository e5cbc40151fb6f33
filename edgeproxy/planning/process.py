"""Runs the policy in a process of its own, where it cannot slow or stop the cell."""

import asyncio
import os
import sys
from asyncio.subprocess import PIPE, Process
from contextlib import suppress

from msgspec.msgpack import decode, encode

from edgeproxy.config.credentials import KEY_VARIABLES
from edgeproxy.config.sources import SECRETS
from edgeproxy.errors import UserError
from edgeproxy.planning.worker_messages import LENGTH, CheckJob, JobResult, PlanJob, Setup

# A process group of its own keeps the terminal's Ctrl-C away until the cell has drained. A session
# would too, but Linux schedules sessions apart, and a busy cell can then starve it.
_PROGRAM = "import os; os.setpgrp(); from edgeproxy.planning.worker import main; main()"


async def try_policy(setup: Setup) -> JobResult:
    """Finds out what the policy does, and its first limits.

    Raises UserError unless it starts with its options."""
    process = PolicyProcess(setup)
    try:
        result = await process.run(CheckJob())
    finally:
        await process.stop()
    if result.first_limits is None:
        raise UserError(
            f"the policy {setup.policy!r} {result.why}" if result.failure else result.why
        )
    return result


class PolicyProcess:
    """The policy's process, started with the first job and after any failure that ends it."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._process: Process | None = None

    async def run(self, job: PlanJob | CheckJob) -> JobResult:
        try:
            async with asyncio.timeout(self._setup.timeout):
                return await self._exchange(job)
        except TimeoutError:
            await self.stop()
            return JobResult(failure="timeout", why=f"took longer than {self._setup.timeout:g}s")
        except (OSError, EOFError, RuntimeError, UnicodeError) as error:
            status = await self.stop()
            why = f"could not start: {error}" if status is None else f"ended with status {status}"
            return JobResult(failure="crashed", why=why)

    async def stop(self) -> int | None:
        process, self._process = self._process, None
        if process is None:
            return None
        with suppress(ProcessLookupError):
            process.kill()
        if process.stdin is not None:
            process.stdin.close()
        return await process.wait()

    async def _exchange(self, job: PlanJob | CheckJob) -> JobResult:
        messages = [encode(job)]
        if self._process is None:
            messages.insert(0, encode(self._setup))
            self._process = await _start()
        jobs, results = self._process.stdin, self._process.stdout
        assert jobs is not None and results is not None
        for message in messages:
            jobs.writelines((LENGTH.pack(len(message)), message))
        await jobs.drain()
        (size,) = LENGTH.unpack(await results.readexactly(LENGTH.size))
        return decode(await results.readexactly(size), type=JobResult)


async def _start() -> Process:
    withheld = {f"EDGEPROXY_{key.upper()}" for key in (*SECRETS, "registry")} | {*KEY_VARIABLES}
    environment = {key: value for key, value in os.environ.items() if key not in withheld}
    # A plan takes one core, so that it leaves the cell's own alone.
    environment.setdefault("OPENBLAS_NUM_THREADS", "1")
    # -P keeps the working directory off the import path.
    command = (sys.executable, "-P", "-c", _PROGRAM)
    return await asyncio.create_subprocess_exec(*command, stdin=PIPE, stdout=PIPE, env=environment)

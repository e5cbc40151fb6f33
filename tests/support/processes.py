"""`edgeproxy serve` as a user runs it."""

import asyncio
import json
import os
import subprocess
import sys

from tests.support.cells import SECRET, Reachable, as_flags, until
from tests.support.ports import free_ports

EDGEPROXY = [sys.executable, "-m", "edgeproxy"]


def clean_environment(**extra):
    kept = {key: value for key, value in os.environ.items() if not key.startswith("EDGEPROXY_")}
    return kept | extra


def refusal(status, output, errors):
    assert (status, output, errors.count("\n")) == (2, "", 1)
    return errors


class CellProcess(Reachable):
    def __init__(self, command, settings, environment, log_path):
        listen, admin = free_ports(2)
        self.viewer_address, self.admin_address = ("127.0.0.1", listen), ("127.0.0.1", admin)
        self.url = f"http://127.0.0.1:{listen}"
        self.log_path = log_path
        ports = {"listen": f"127.0.0.1:{listen}", "admin": f"127.0.0.1:{admin}"}
        self._command = [*command, "serve", *as_flags(ports | settings)]
        self._environment = environment
        self.launch()

    def launch(self):
        """Also to start it again, on the same ports and directory."""
        with self.log_path.open("ab") as log:
            self.process = subprocess.Popen(
                self._command,
                env=self._environment,
                cwd=self.log_path.parent,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    @property
    def log(self):
        return self.log_path.read_text()

    async def status(self):
        return json.loads((await self.admin("/api/v1/status")).body)

    async def is_ready(self):
        assert self.process.poll() is None, self.log
        try:
            return (await self.admin("/readyz")).status == 200
        except (OSError, EOFError):
            return False

    async def siblings_up(self):
        return sum(sibling["up"] for sibling in (await self.status())["siblings"])

    async def exit_status(self):
        await until(lambda: self.process.poll() is not None)
        return self.process.returncode


class Processes:
    def __init__(self, directory):
        self._directory = directory
        self._started = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for cell in self._started:
            cell.process.kill()
            cell.process.wait()

    async def serve(self, *, command=EDGEPROXY, environment=(), **settings):
        number = len(self._started)
        settings = {"cache_dir": self._directory / f"process-{number}"} | settings
        settings = {key: value for key, value in settings.items() if value is not None}
        variables = clean_environment(EDGEPROXY_SECRET=SECRET, **dict(environment))
        cell = CellProcess(command, settings, variables, self._directory / f"process-{number}.log")
        self._started.append(cell)
        await until(cell.is_ready)
        return cell

    async def group(self, size, each=lambda place: {}, **settings):
        peers = [f"127.0.0.1:{port}" for port in free_ports(size)]
        group = await asyncio.gather(
            *(
                self.serve(
                    name=f"cell-{place}", cluster=address, peer=peers, **settings | each(place)
                )
                for place, address in enumerate(peers)
            )
        )

        async def complete():
            return all([await cell.siblings_up() == size - 1 for cell in group])

        await until(complete)
        return group

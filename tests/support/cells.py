"""Real cells on real sockets, inside the test's own process and on its clock."""

import argparse
import asyncio
import inspect
import json
import time
from functools import partial

from prometheus_client.parser import text_string_to_metric_families

from edgeproxy.cell.cell import Cell
from edgeproxy.config import add_flags, load_config
from tests.support.ports import free_ports
from tests.support.wire import Viewer, fetch

SECRET = "a secret that only this test group knows"


class Clock:
    def __init__(self):
        self.now = float(int(time.time()))

    def __call__(self):
        return self.now

    def advance(self, seconds):
        self.now += seconds


def as_flags(settings):
    return [
        word
        for key, value in settings.items()
        for each in (value if isinstance(value, list) else [value])
        for word in (f"--{key.replace('_', '-')}", str(each))
    ]


def config_from(flags, environment=None):
    parser = argparse.ArgumentParser()
    add_flags(parser)
    return load_config(parser.parse_args(flags), environment or {})


async def until(condition, seconds=30):
    """For what no event announces, such as another process's state."""
    async with asyncio.timeout(seconds):
        while not (await result if inspect.isawaitable(result := condition()) else result):
            await asyncio.sleep(0.01)


class Reachable:
    """What a test can do from outside with anything that has a cell's addresses."""

    def connect(self):
        return Viewer(self.viewer_address)

    async def get(self, target, headers=(), method="GET", body=None):
        return await fetch(self.viewer_address, target, headers, method, body)

    async def admin(self, target, headers=(), method="GET", body=None):
        headers = {"Host": "localhost", **dict(headers)}
        return await fetch(self.admin_address, target, headers, method, body)

    async def outcomes(self, *targets, headers=()):
        return [(await self.get(target, headers)).outcome for target in targets]

    async def api(self, method, route, order=None, headers=()):
        body = None if order is None else json.dumps(order).encode()
        response = await self.admin(f"/api/v1/{route}", headers, method, body)
        return response.status, json.loads(response.body)

    async def ended(self, job):
        while job["state"] == "running":
            _, job = await self.api("GET", f"jobs/{job['id']}")
        return job

    async def order(self, kind, **order):
        """Start a job, and return it when it has ended."""
        status, job = await self.api("POST", kind, order)
        assert status == 202, job
        return await self.ended(job)

    async def purge(self, **order):
        """For each cell, whether the purge has reached it."""
        status, job = await self.api("POST", "purge", order)
        assert status == 202, job
        return {each["name"]: each["reached"] for each in job["cells"]}

    async def samples(self):
        text = (await self.admin("/metrics")).body.decode()
        return [each for family in text_string_to_metric_families(text) for each in family.samples]

    async def metric(self, name, **labels):
        """The sum of the samples that have these labels."""
        found = [
            sample.value
            for sample in await self.samples()
            if sample.name == f"edgeproxy_{name}" and labels.items() <= sample.labels.items()
        ]
        assert found, f"no sample of {name} with {labels}"
        return sum(found)


class RunningCell(Cell, Reachable):
    async def __aexit__(self, *_):
        await super().__aexit__()
        # Every test shows that no origin request is left open.
        await until(lambda: not self.cache.backhaul.under_way, seconds=5)

    async def stop(self):
        await self.__aexit__()

    async def restart(self):
        await self.stop()
        await self.__aenter__()

    async def reload_with(self, toml):
        self.config.file.write_text(toml)
        await self.reload(self.load)

    async def settled(self):
        await until(lambda: len(self.fetches) == 0)


class Cells:
    def __init__(self, stack, origin, clock, directory):
        self._stack, self._origin, self._clock, self._directory = stack, origin, clock, directory
        self._count = 0

    async def start(self, *, secret=SECRET, clock=None, toml=None, **settings):
        """A setting of None is left out. In `toml`, ORIGIN stands for the origin's URL."""
        self._count += 1
        if toml is not None:
            settings["config"] = self._directory / f"cell-{self._count}.toml"
            settings["config"].write_text(toml.replace("ORIGIN", self._origin.url))
        listen, admin = free_ports(2)
        settings = {
            "origin": self._origin.url,
            "listen": f"127.0.0.1:{listen}",
            "admin": f"127.0.0.1:{admin}",
            "cache_dir": self._directory / f"cache-{self._count}",
            "plan_every": "1d",
            "drain_timeout": 0,
        } | settings
        flags = as_flags({key: value for key, value in settings.items() if value is not None})
        load = partial(config_from, flags, {"EDGEPROXY_SECRET": secret or ""})
        cell = RunningCell(load(), clock or self._clock)
        cell.load = load
        return await self._stack.enter_async_context(cell)

    async def group(self, size, each=lambda place: {}, **settings):
        """Cells named a, b, c and so on, which all know each other."""
        peers = [f"127.0.0.1:{port}" for port in free_ports(size)]
        group = [
            await self.start(
                **{"name": "abcdefgh"[place], "cluster": address, "peer": peers}
                | settings
                | each(place)
            )
            for place, address in enumerate(peers)
        ]
        await joined(*group)
        return group


async def joined(*group):
    names = {cell.name for cell in group}
    await until(lambda: all({cell.name, *cell.group.live} == names for cell in group))


def path_at_home(cell, prefix="/at"):
    """A path whose first slices have their home at this cell."""
    paths = (f"{prefix}-{number}" for number in range(10_000))
    return next(path for path in paths if cell.group.homes.is_here(path.encode(), 0))

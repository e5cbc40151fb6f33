from contextlib import AsyncExitStack

import pytest
import uvloop
from hypothesis import settings

from tests.support.cells import Cells, Clock
from tests.support.origin import ScriptedOrigin
from tests.support.processes import Processes

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_asyncio_loop_factories(config, item):
    return {"uvloop": uvloop.new_event_loop}


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
async def origin(clock):
    async with ScriptedOrigin(clock) as server:
        yield server


@pytest.fixture
async def other(clock):
    """A second origin."""
    async with ScriptedOrigin(clock) as server:
        yield server


@pytest.fixture
async def cells(origin, clock, tmp_path):
    async with AsyncExitStack() as stack:
        yield Cells(stack, origin, clock, tmp_path)


@pytest.fixture
async def cell(cells):
    return await cells.start()


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        yield started

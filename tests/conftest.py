import asyncio
import socket
import sys
import tempfile
from contextlib import AsyncExitStack
from pathlib import Path

import pytest
import uvloop
from hypothesis import settings

from edgeproxy.cli.main import main
from tests.support.cells import Cells, Clock, until
from tests.support.certificates import Certificates
from tests.support.links import Mesh
from tests.support.origin import ScriptedOrigin
from tests.support.processes import Processes
from tests.support.programs import require
from tests.support.redis import RedisServer
from tests.support.web_servers import WebServers

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--build-image", action="store_true", help="run containers from the Dockerfile"
    )
    parser.addoption("--interop", action="store_true", help="run the tests marked interop too")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--interop"):
        config.hook.pytest_deselected(items=list(filter(_is_interop, items)))
        items[:] = [each for each in items if not _is_interop(each)]


def _is_interop(item):
    return item.get_closest_marker("interop") is not None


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
async def stalled():
    """Opens a connection whose buffers hold a small part of a slice."""
    async with AsyncExitStack() as stack:

        async def connect(cell):
            before = set(cell._viewers.connections)
            viewer = await stack.enter_async_context(cell.connect())
            own = viewer.writer.get_extra_info("socket")
            own.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 16)
            await until(lambda: cell._viewers.connections - before)
            [connection] = cell._viewers.connections - before
            cells_end = connection.transport.get_extra_info("socket")
            cells_end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 16)
            viewer.is_waited_for = lambda: connection.writing_paused
            return viewer

        yield connect


@pytest.fixture
def certificates(tmp_path):
    return Certificates(tmp_path)


@pytest.fixture
async def mesh():
    async with Mesh() as links:
        yield links


@pytest.fixture
async def linked(cells, mesh):
    """Cells a and b, and the link through which a calls b."""
    return *await mesh.group(cells, 2), mesh.links[0, 1]


@pytest.fixture
def redis(tmp_path):
    require("redis-server")
    with RedisServer(tmp_path) as server:
        yield server


@pytest.fixture
def site():
    """What web servers serve. Apache gives up root, and could not then reach `tmp_path`."""
    with tempfile.TemporaryDirectory(prefix="edgeproxy-site-") as directory:
        Path(directory).chmod(0o755)
        yield Path(directory)


@pytest.fixture
def web_servers(tmp_path, site):
    with WebServers(tmp_path, site) as started:
        yield started


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        yield started


@pytest.fixture
def run(capsys):
    """A command in this process: its status, output and errors."""

    def command(*words):
        status = main([str(word) for word in words])
        return status, *capsys.readouterr()

    return command


@pytest.fixture
def command(run):
    """As `run`, for a command that talks to cells on the test's own loop."""
    return lambda *words: asyncio.to_thread(run, *words)


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Installs a one-module package that registers its class `target` as a policy."""
    modules = []

    def install_package(module, source, *, name, target):
        (tmp_path / f"{module}.py").write_text(source)
        metadata = tmp_path / f"{module}-1.0.dist-info"
        metadata.mkdir()
        (metadata / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {module}\nVersion: 1.0\n")
        (metadata / "entry_points.txt").write_text(
            f"[edgeproxy.policies]\n{name} = {module}:{target}\n"
        )
        monkeypatch.syspath_prepend(tmp_path)
        monkeypatch.setenv("PYTHONPATH", str(tmp_path))
        modules.append(module)

    yield install_package
    for module in modules:
        sys.modules.pop(module, None)

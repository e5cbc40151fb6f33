"""The unit and the configuration of docs/recipes/three-cells.md, with this test as systemd."""

import re
import subprocess
import time
from contextlib import ExitStack

import pytest

from edgeproxy.config import Config
from tests.support.cells import SECRET, Reachable, until
from tests.support.origin import MIB, Halves, content
from tests.support.ports import free_ports
from tests.support.programs import require
from tests.support.recipes import PROGRAMS, Terminal, block, page, replaced, steps

PAGE = page("recipes/three-cells")
UNIT = block(PAGE, "ini", {"/opt/edgeproxy/bin": PROGRAMS})


def directives(name):
    return re.findall(rf"^{name}=(.*)", UNIT, re.MULTILINE)


@pytest.fixture
def clock():
    return time.time


class Host(Reachable):
    """Has the loopback address 127.0.1.N in place of 10.0.0.N."""

    def __init__(self, number, directory, origin, viewer_port, cluster_port):
        self.name, address = f"cell{number}", f"127.0.1.{number}"
        self.viewer_address = (address, viewer_port)
        self.admin_address = ("127.0.0.1", *free_ports(1))
        self.root = directory / self.name
        self.root.mkdir()
        [state] = directives("StateDirectory")
        places = {
            "https://video.example.com": origin.url,
            f'"/var/lib/{state}"': f'"{self.root}/state"',
            ":8080": f":{viewer_port}",
            ":9280": f":{cluster_port}",
            "0.0.0.0": address,
            "10.0.0.": "127.0.1.",
        }
        self.file = self.root / "cell.toml"
        self.file.write_text(block(PAGE, "toml", places))
        (self.root / "group.secret").write_text(f"{SECRET}\n")
        self.terminal = Terminal.beside(self, directory)

    def start(self, stack):
        [command] = directives("ExecStart")
        command = replaced(command, {"/etc/edgeproxy": self.root, "%H": self.name})
        self.process, self.log = stack.enter_context(self.terminal.running(command))

    async def reload(self):
        """Whether `systemctl reload` would succeed: it stops at the first command that fails."""
        names = {"/etc/edgeproxy": self.root, "$MAINPID": self.process.pid}
        script = replaced(" && ".join(directives("ExecReload")), names)
        return (await self.terminal.run(script)).returncode == 0

    async def siblings_up(self):
        assert self.process.poll() is None, self.log()
        if "with its status at" not in self.log():
            return 0
        _, status = await self.api("GET", "status")
        return sum(sibling["up"] for sibling in status["siblings"])


async def joined(hosts):
    async def is_whole():
        return all([await host.siblings_up() == 2 for host in hosts])

    await until(is_whole)


async def test_three_hosts_share_reload_and_restart(origin, tmp_path):
    require("curl")
    origin.file("/film.mp4", film := content(MIB // 2))
    viewer_port, cluster_port = free_ports(2)
    hosts = [Host(number, tmp_path, origin, viewer_port, cluster_port) for number in (1, 2, 3)]
    first, second, _ = hosts
    with ExitStack() as stack:
        for host in hosts:
            host.start(stack)
        await joined(hosts)
        places = {"10.0.0.": "127.0.1.", ":8080": f":{viewer_port}", ":9280": f":{cluster_port}"}
        await first.terminal.follow(*steps(PAGE, places))
        assert [(await host.get("/film.mp4")).body == film for host in hosts] == [True] * 3
        assert len(origin.requests) == 1

        settings = second.file.read_text()
        second.file.write_text(settings + "capcity = 1\n")
        assert not await second.reload()
        second.file.write_text(settings + '[[route]]\nresponse_headers = { X-New = "1" }\n')
        assert await second.reload()
        await until(lambda: "reloaded" in second.log())
        assert (await second.get("/film.mp4")).headers["x-new"] == "1"

        # The unit names no KillSignal, so a stop is SIGTERM.
        assert directives("KillSignal") == []
        halves = origin.add("/long", Halves(content(3 * MIB), {"Cache-Control": "max-age=600"}))
        async with second.connect() as viewer:
            response = await (await viewer.begin("/long")).read(at_least=MIB)
            second.process.terminate()
            await until(lambda: "draining" in second.log())
            halves.go_on.set()
            assert (await response.read()).body == halves.file.body
        await until(lambda: second.process.poll() is not None)
        assert second.process.returncode == 0

        async def is_missed():
            return await first.siblings_up() == 1

        await until(is_missed)
        assert (await first.terminal.run("edgeproxy status")).returncode == 1
        second.start(stack)
        await joined(hosts)
        assert (await second.terminal.run("edgeproxy status")).returncode == 0
        assert (await second.get("/film.mp4")).body == film
        assert [each.target for each in origin.requests].count("/film.mp4") == 1


def test_the_units_limits_suit_the_defaults():
    [stop], [files] = directives("TimeoutStopSec"), directives("LimitNOFILE")
    assert int(stop) >= Config.drain_timeout + 10
    assert int(files) >= 2 * Config.max_connections
    assert f"for {Config.drain_timeout:g} s" in PAGE
    assert f"default {Config.max_connections:,} viewers" in PAGE


def test_systemd_accepts_the_unit(tmp_path):
    (unit := tmp_path / "edgeproxy.service").write_text(UNIT)
    command = [require("systemd-analyze"), "verify", unit]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    # An unknown directive is only a warning. Other warnings are of the machine's own units.
    assert (done.returncode, unit.name in done.stderr) == (0, False), done.stderr

"""The recipes of docs/recipes/load-balancer.md, with HAProxy in front of real cells."""

import json
import re
import tomllib
from contextlib import asynccontextmanager
from pathlib import Path

import pytest

from tests.server.test_front_ends import FORGERIES, told
from tests.support.cells import path_at_home
from tests.support.nginx import running
from tests.support.origin import MIB, content
from tests.support.ports import free_ports
from tests.support.programs import require
from tests.support.recipes import blocks, is_shown, steps
from tests.support.wire import StrictViewer, Viewer

PAGE = (Path(__file__).parents[2] / "docs/recipes/load-balancer.md").read_text()
DEFAULTS, *BALANCERS = blocks(PAGE, "haproxy")
SETTINGS = blocks(PAGE, "toml")
NAMES = ["http", "tcp", "tls-then-tcp"]
RECIPES = dict(zip(NAMES, zip(SETTINGS, BALANCERS, strict=True), strict=True))
# HAProxy calls from 127.0.0.1, so viewers take another address of the loopback interface.
VIEWER = "127.0.0.7"


@pytest.fixture
def deployed(cells, certificates, tmp_path):
    """Starts cells and HAProxy. Gives the cells, and HAProxy's address for each scheme."""

    @asynccontextmanager
    async def deploy(settings, balancer, size):
        haproxy = require("haproxy")
        settings = settings.replace("10.0.0.1", "127.0.0.1")
        settings = settings.replace("/etc/ssl/video.pem", str(certificates.file))
        flags = {"toml": settings, "access_log": tmp_path / "log"}
        if "tls_listen" in tomllib.loads(settings):
            flags["tls_listen"] = "127.0.0.1:0"
        group = await cells.group(size, **flags) if size > 1 else [await cells.start(**flags)]
        plain, secure = free_ports(2)
        places = {"bind :80": f"bind 127.0.0.1:{plain}", "bind :443": f"bind 127.0.0.1:{secure}"}
        places["/etc/ssl/video.pem"] = certificates.file
        for number, cell in enumerate(group, 1):
            places[f"10.0.1.{number}:8080"] = cell.viewer_address
            places[f"10.0.1.{number}:8443"] = cell.tls_address
        for written, actual in places.items():
            balancer = balancer.replace(written, str(actual))
        balancer = re.sub(r".* 10\.0\.1\.\d.*\n", "", balancer)
        config = tmp_path / "haproxy.cfg"
        config.write_text(f"global\n    maxconn 100\n    nbthread 1\n{DEFAULTS}{balancer}")
        with running([haproxy, "-db", "-f", config], secure):
            yield group, {"http": ("127.0.0.1", plain), "https": ("127.0.0.1", secure)}

    return deploy


@pytest.mark.parametrize("size", [1, 2], ids=["alone", "group"])
@pytest.mark.parametrize("recipe", RECIPES)
async def test_a_recipe(origin, deployed, certificates, tmp_path, caplog, recipe, size):
    tls = {"http": {}, "https": certificates.client}
    film, asked = content(6 * MIB), []
    async with deployed(*RECIPES[recipe], size) as (group, ports):
        for scheme, address in ports.items():
            # HAProxy takes the cells in turn, so one is the home and the other asks it.
            for turn in range(2):
                path = path_at_home(group[0], f"/{scheme}-{turn}")
                origin.file(path, b"small")
                async with Viewer(address, local_addr=(VIEWER, 0), **tls[scheme]) as viewer:
                    assert (await viewer.request(path, FORGERIES)).body == b"small"
                assert told(origin) == (VIEWER, scheme)
                asked.append((path, VIEWER, scheme))
            origin.file("/film", film)
            for _ in range(2):
                async with StrictViewer(address, receive_buffer=1 << 15, **tls[scheme]) as viewer:
                    response = await viewer.begin("/film")
                    await response.read_slowly(0.002)
                    assert (response.cut, response.body == film) == (False, True)
    for cell in group:
        await cell.stop()
    lines = [json.loads(line) for line in (tmp_path / "log").read_text().splitlines()]
    small = [line for line in lines if line["target"] != "/film"]
    assert sorted((line["target"], line["client"], line["scheme"]) for line in small) == asked
    assert {line["cell"] for line in small} == {cell.name for cell in group}
    [(_, shown)] = steps(PAGE, {"203.0.113.7": VIEWER})
    assert is_shown((tmp_path / "log").read_text(), f"...\n{shown}...\n")
    assert not re.search("PROXY header|disagree", caplog.text)


async def test_either_version_works_on_either_port(origin, deployed, certificates):
    settings, balancer = RECIPES["tcp"]
    swapped = re.sub("send-proxy(-v2)?", lambda m: "send-proxy" + "-v2" * (not m[1]), balancer)
    async with deployed(settings, swapped, 1) as (_, ports):
        for scheme, tls in {"http": {}, "https": certificates.client}.items():
            async with Viewer(ports[scheme], local_addr=(VIEWER, 0), **tls) as viewer:
                await viewer.request(f"/{scheme}", FORGERIES)
            assert told(origin) == (VIEWER, scheme)

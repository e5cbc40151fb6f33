"""Ways in which other caches have hurt their operators. More stand under their subjects."""

import asyncio

import pytest

from edgeproxy.network import resolver
from edgeproxy.upstream import pool
from tests.support.cells import until
from tests.support.origin import FRESH, File, Gate, ScriptedOrigin
from tests.support.ports import free_ports


async def test_a_cookie_reaches_no_waiter_sibling_or_disk(origin, cells, tmp_path):
    group = await cells.group(2)
    gate = origin.add("/a", Gate(File(b"shared", FRESH | {"Set-Cookie": "who=first-viewer"})))
    first = asyncio.create_task(group[0].get("/a"))
    await gate.reached.wait()
    waiters = asyncio.gather(*(cell.get("/a") for cell in group * 3))
    await until(lambda: all(cell.status().connections >= 3 for cell in group))
    gate.opened.set()
    assert (await first).headers["set-cookie"] == "who=first-viewer"
    assert {(each.body, "set-cookie" in each.headers) for each in await waiters} == {
        (b"shared", False)
    }
    assert len(origin.requests) == 1
    for cell in group:
        await cell.stop()
    files = [file.read_bytes() for file in tmp_path.rglob("*.item")]
    assert [(b"shared" in each, b"first-viewer" in each) for each in files] == [(True, False)] * 2


@pytest.mark.parametrize("name", ["token", "_HLS_msn", "_HLS_part", "_HLS_skip"])
async def test_tokens_and_hls_directives_stay_in_the_key(origin, cell, name):
    origin.file("/a")
    targets = [f"/a?{name}=1&CMCD=a", f"/a?{name}=2&CMCD=a", f"/a?CMCD=b&{name}=1"]
    assert await cell.outcomes(*targets) == ["origin", "origin", "hit"]


@pytest.fixture
def names(monkeypatch):
    """Stands in for DNS. Every address is on loopback."""
    known = {}

    def answer(host):
        if host not in known:
            raise OSError("Name or service not known")
        return known[host]

    monkeypatch.setattr(resolver, "ask_system", answer)
    monkeypatch.setattr(pool, "MAX_REUSE_SECONDS", 0.05)
    return known


async def test_an_origins_name_may_appear_late_and_move(origin, cells, clock, names):
    cell = await cells.start(origin=f"http://video.test:{origin.port}")
    origin.fixed("/a", b"first")
    assert (await cell.get("/a")).status == 502
    names["video.test"] = ["127.0.0.3", "127.0.0.1"]
    assert (await cell.get("/a")).body == b"first"
    async with ScriptedOrigin(clock, address=("127.0.0.2", origin.port)) as moved:
        moved.fixed("/a", b"second")
        names["video.test"] = ["127.0.0.2"]

        async def follows():
            return (await cell.get("/a")).body == b"second"

        await until(follows)


async def test_a_siblings_name_may_appear_late_and_move(cells, names):
    own, port = free_ports(2)
    cell = await cells.start(name="a", cluster=f"127.0.0.1:{own}", peer=f"sibling.test:{port}")
    assert not cell.group.live
    for name, host in (("b", "127.0.0.1"), ("c", "127.0.0.2")):
        await cells.start(name=name, cluster=f"{host}:{port}")
        names["sibling.test"] = [host]
        await until(lambda name=name: list(cell.group.live) == [name])

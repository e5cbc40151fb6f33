"""Ways in which other caches have hurt their operators. More stand under their subjects."""

import asyncio

import pytest

from edgeproxy.network import resolver
from edgeproxy.upstream import pool
from tests.support.cells import path_at_home, until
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


@pytest.mark.parametrize("split", [None, 1, 7])
async def test_a_space_before_a_colon_is_removed(origin, cell, split):
    head = (
        b"HTTP/1.1 200 OK\r\nX-A : b : c\r\nCache-Control\t :max-age=60\r\nContent-Length : 8\r\n"
    )
    stream = b"HTTP/1.1 103 Hint\r\nLink : </b>\r\n\r\n%b\r\n\nX-B : d" % head

    async def trickle(request):
        for start in range(0, len(stream), split or len(stream)):
            request.writer.write(stream[start : start + (split or len(stream))])
            await asyncio.sleep(0.001)

    origin.add("/a", trickle)
    async with cell.connect() as viewer:
        assert (await viewer.request("/a")).headers.pairs == [("Link", "</b>")]
        for response in (await viewer.response(), await viewer.request("/a")):
            assert ("X-A", "b : c") in response.headers.pairs
            assert response.body == b"\nX-B : d"
    assert response.outcome == "hit"


@pytest.mark.parametrize(
    ("method", "sent", "arrives"),
    [
        ("OPTIONS", "1", "0"),
        ("TRACE", "0010", "9"),
        ("TRACE", "9" * 5000, "999999999"),
        ("OPTIONS", "-1", "-1"),
        ("GET", "0", "0"),
        ("POST", "5", "5"),
    ],
    ids=lambda each: each[:10],
)
async def test_max_forwards_counts_down(origin, cell, method, sent, arrives):
    await cell.get("/a", {"Max-Forwards": sent}, method)
    assert [each.headers["max-forwards"] for each in origin.requests] == [arrives]


async def test_at_zero_the_cell_is_the_last_recipient(origin, cell):
    headers = {"Max-Forwards": 0, "X-A": "b", "Cookie": "secret", "Authorization": "secret"}
    async with cell.connect() as viewer:
        options = await viewer.request("*", headers, "OPTIONS")
        trace = await viewer.request("/a?b", headers, "TRACE")
    assert (options.status, options.headers["content-length"]) == (200, "0")
    assert (trace.status, trace.headers["content-type"]) == (200, "message/http")
    assert trace.body.startswith(b"TRACE /a?b HTTP/1.1\r\nMax-Forwards: 0\r\nX-A: b\r\n")
    assert (b"secret" in trace.body, origin.requests) == (False, [])


@pytest.mark.parametrize("leads_to", [[0, 0, 0], [1, 2, 0]])
async def test_a_group_whose_origin_is_a_member_says_so_without_a_timeout(cells, leads_to):
    ports = free_ports(3)
    group = await cells.group(
        3,
        lambda place: {
            "listen": f"127.0.0.1:{ports[place]}",
            "origin": f"http://127.0.0.1:{ports[leads_to[place]]}",
        },
        origin_timeout="1h",
    )
    asked = [cell.get(path_at_home(home)) for home in group for cell in group]
    async with asyncio.timeout(20):
        assert [(await each).status for each in asked] == [508] * 9
        together = (cell.get(path_at_home(home, "/b")) for home in group for cell in group)
        assert [each.status for each in await asyncio.gather(*together)] == [508] * 9

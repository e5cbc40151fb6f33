"""HTTP/1.1 and 1.0 on the viewer port."""

import asyncio
import random
import socket

import pytest

from tests.support.cells import until
from tests.support.origin import FRESH, MIB, File, Gate, Halves, content

GET = b"GET /a HTTP/1.1\r\nHost: x\r\n"
POST = b"POST /a HTTP/1.1\r\nHost: x\r\n"
CHUNKED = POST + b"Transfer-Encoding: chunked\r\n\r\n"


def echo(request):
    return request.reply(request.target.encode() + request.body, FRESH)


async def test_pipelined_hits_and_misses_are_answered_in_order(origin, cell):
    origin.add(None, echo)
    targets = [f"/{number % 7}" for number in range(3000)]
    async with cell.connect() as viewer:
        for target in targets:
            viewer.send(target, {"X-Padding": "p" * 100})
        viewer.writer.write_eof()
        assert [(await viewer.response()).body.decode() for _ in targets] == targets
        assert await viewer.is_closed()


@pytest.mark.parametrize("seed", range(25))
async def test_requests_may_be_split_anywhere(origin, cell, seed):
    origin.add(None, echo)
    stream = (
        GET + b"\r\n" + POST + b"Content-Length: 6\r\n\r\n\r\n\r\n12"
        b"\r\n" + CHUNKED + b"4;x=y\r\n\r\n\r\n\r\n1\r\n3\r\n0\r\nTrailer: 1\r\n\r\n"
        + CHUNKED + b"0\r\n\r\n" + GET + b"\r\n" + GET + b"Connection: close\r\n\r\n"
    )  # fmt: skip
    rng = random.Random(seed)
    async with cell.connect() as viewer:
        while stream:
            size = rng.randint(1, 1 + seed * 3)
            viewer.writer.write(stream[:size])
            stream = stream[size:]
            for _ in range(3):
                await asyncio.sleep(0)
        bodies = [(await viewer.response()).body for _ in range(6)]
        assert await viewer.is_closed()
    assert bodies == [b"/a", b"/a\r\n\r\n12", b"/a\r\n\r\n3", b"/a", b"/a", b"/a"]


@pytest.mark.parametrize(("count", "status"), [(16, 200), (17, 416)])
async def test_ranges_in_one_request_are_limited(origin, cell, count, status):
    origin.file("/a")
    ranges = "bytes=" + ",".join(["0-"] * count)
    assert (await cell.get("/a", {"Range": ranges})).status == status
    assert len(origin.requests) == (status == 200)


async def test_http_10_closes_unless_it_asks_to_stay(origin, cell):
    origin.file("/a")
    async with cell.connect() as viewer:
        for _ in range(2):
            viewer.writer.write(b"GET /a HTTP/1.0\r\nConnection: Keep-Alive\r\n\r\n")
            assert (await viewer.response()).headers["connection"] == "keep-alive"
        viewer.writer.write(b"GET /a HTTP/1.0\r\n\r\n")
        assert (await viewer.response()).body == b"content"
        assert await viewer.is_closed()


@pytest.mark.parametrize("breaks", [False, True])
async def test_http_10_gets_no_chunks_and_can_still_tell_a_cut(origin, cell, breaks):
    halves = origin.add("/a", Halves(b"1234", chunked=True))
    async with cell.connect() as viewer:
        viewer.writer.write(b"GET /a HTTP/1.0\r\nConnection: keep-alive\r\n\r\n")
        response = await (await viewer.head()).read(at_least=2)
        halves.breaks = breaks
        halves.go_on.set()
        await response.read()
    assert (response.cut, response.body) == (breaks, b"12" if breaks else b"1234")


async def test_expect_100_continue(origin, cell):
    origin.add("/a", echo)
    async with cell.connect() as viewer:
        viewer.send("/a", {"Expect": "100-continue", "Content-Length": 2}, "PUT")
        assert (await viewer.response()).status == 100
        viewer.writer.write(b"hi")
        assert (await viewer.response()).body == b"/ahi"
    assert "expect" not in origin.requests[0].headers


async def test_an_upgrade_offer_is_declined_and_its_body_stays_a_body(origin, cell):
    origin.add(None, echo)
    inner = b"GET /inner HTTP/1.1\r\nHost: x\r\n\r\n"
    async with cell.connect() as viewer:
        offer = {"Connection": "Upgrade", "Upgrade": "h2c"}
        assert (await viewer.request("/a", offer, "POST", inner)).body == b"/a" + inner
        assert (await viewer.request("/b", offer)).body == b"/b"


@pytest.mark.parametrize(
    ("request_bytes", "status"),
    [
        (POST + b"Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n", 400),
        (POST + b"Content-Length: 1\r\nContent-Length: 1\r\n\r\nx", 400),
        (POST + b"Content-Length: +1\r\n\r\nx", 400),
        (POST + b"Transfer-Encoding: gzip\r\n\r\n", 400),
        (POST + b"Transfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n", 501),
        (b"POST /a HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n", 400),
        (CHUNKED + b"zz\r\n", 400),
        (CHUNKED + b"0\r\nX: " + b"a" * 200_000, 431),
        (GET + b"Host: y\r\n\r\n", 400),
        (GET + b"Name : value\r\n\r\n", 400),
        (GET + b"X: a\r\n folded\r\n\r\n", 400),
        (GET + b"X: a\nY: b\r\n\r\n", 400),
        (GET + b"X: a\x00\r\n\r\n", 400),
        (GET + b"X: 1\r\n" * 201 + b"\r\n", 431),
        (GET + b"X: " + b"a" * 70_000, 431),
        (b"GET /" + b"a" * 20_000 + b" HTTP/1.1\r\nHost: x\r\n\r\n", 414),
        (b"GET /" + b"a" * 70_000, 414),
        (b"GET /a HTTP/1.1\r\n\r\n", 400),
        (b"GET /a HTTP/1.1\nHost: x\n\n", 400),
        (b"GET /a b HTTP/1.1\r\nHost: x\r\n\r\n", 400),
        (b"GET @far.test/a HTTP/1.1\r\nHost: x\r\n\r\n", 400),
        (b"CONNECT far.test:443 HTTP/1.1\r\nHost: x\r\n\r\n", 501),
        (b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", 505),
        (b"\x16\x03\x01\x02\x00", 400),
    ],
    ids=lambda value: repr(value)[:90],
)
async def test_a_bad_request_is_refused_and_the_connection_closed(
    origin, cell, request_bytes, status
):
    async with cell.connect() as viewer:
        viewer.writer.write(request_bytes)
        response = await viewer.response()
        assert (response.status, response.headers["connection"]) == (status, "close")
        assert await viewer.is_closed()
    assert origin.requests == []


async def test_an_upload_that_ends_early_never_looks_whole_to_the_origin(origin, cell):
    async with cell.connect() as viewer:
        viewer.writer.write(CHUNKED + b"2\r\nab\r\n")
        viewer.writer.write_eof()
        assert (await viewer.response()).status == 400
    assert origin.requests == []


async def test_a_head_that_trickles_gets_408(cells):
    cell = await cells.start(header_timeout="100ms")
    async with cell.connect() as viewer:
        viewer.writer.write(GET + b"X: ")
        response = asyncio.create_task(viewer.response())
        while not (await asyncio.wait([response], timeout=0.01))[0]:
            viewer.writer.write(b"a")
        assert response.result().status == 408


async def test_silent_and_idle_connections_are_closed(origin, cells):
    cell = await cells.start(header_timeout="500ms", viewer_timeout="100ms")
    async with cell.connect() as silent, cell.connect() as idle:
        await idle.request("/a")
        assert await idle.is_closed()
        assert await silent.is_closed()


async def test_waiting_for_the_origin_is_not_idleness(origin, cells):
    cell = await cells.start(viewer_timeout="40ms")
    gate = origin.add("/slow", Gate(File(b"late")))
    async with cell.connect() as waiting, cell.connect() as idle:
        waiting.send("/slow")
        await gate.reached.wait()
        await idle.request("/a")
        assert await idle.is_closed()
        gate.opened.set()
        assert (await waiting.response()).body == b"late"


async def test_a_viewer_that_stops_reading_slows_the_origin_and_is_dropped(origin, cells):
    cell = await cells.start(viewer_timeout="400ms")
    origin.file("/a", bytes(200 * MIB), {"Cache-Control": "no-store"})
    async with cell.connect() as viewer:
        await viewer.begin("/a")
        await until(lambda: cell.status().connections == 0)
    assert origin.bytes_sent < 40 * MIB


async def test_a_slow_viewer_is_kept(origin, cells):
    cell = await cells.start(viewer_timeout="600ms")
    origin.file("/a", content(20 * MIB))
    loop = asyncio.get_running_loop()
    with socket.socket() as slow:
        slow.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        slow.connect(cell.viewer_address)
        slow.sendall(GET + b"\r\n")
        slow.setblocking(False)
        for _ in range(75):
            assert await loop.sock_recv(slow, 4096)
            await asyncio.sleep(0.02)
        assert cell.status().connections == 1


async def test_an_origin_that_stops_reading_slows_the_upload(cells):
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        url = f"http://127.0.0.1:{deaf.getsockname()[1]}"
        cell = await cells.start(origin=url, origin_timeout="300ms")
        async with cell.connect() as viewer:
            viewer.send("/a", {"Content-Length": 1 << 30}, "PUT")
            response, sent = asyncio.create_task(viewer.response()), 0
            while not response.done() and cell.stats.origin_failures == 0:
                viewer.writer.write(bytes(MIB))
                await viewer.writer.drain()
                sent += MIB
            assert (await response).status == 504
    assert sent < 40 * MIB


async def test_a_pipeline_that_is_not_read_is_not_answered_into_memory(origin, cells):
    cell = await cells.start(viewer_timeout="300ms")
    origin.file("/a", content(MIB))
    await cell.get("/a")
    async with cell.connect() as viewer:
        viewer.writer.write((GET + b"\r\n") * 1000)
        await viewer.head()
        await until(lambda: cell.status().connections == 0)
    assert await cell.metric("requests_total") < 40


async def test_connections_past_the_limit_get_503(origin, cells):
    cell = await cells.start(max_connections=1)
    origin.file("/a")
    async with cell.connect() as first:
        assert (await first.request("/a")).status == 200
        assert (await cell.get("/a")).status == 503
        assert (await first.request("/a")).status == 200


async def test_a_hit_in_memory_needs_no_task(origin, cell, monkeypatch):
    origin.file("/a", headers=FRESH | {"Vary": "Accept-Encoding"})
    await cell.get("/a")
    monkeypatch.delattr("edgeproxy.server.connection.Http1Exchange")
    for headers, method, status in [
        ({}, "GET", 200),
        ({}, "HEAD", 200),
        ({"Range": "bytes=1-2"}, "GET", 206),
        ({"If-None-Match": '"1"'}, "GET", 304),
    ]:
        assert (await cell.get("/a", headers, method)).status == status

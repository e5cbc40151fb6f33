"""Every byte that a peer sent reaches its reader, and a cut never passes for an end."""

import asyncio
import socket
import time
from contextlib import AsyncExitStack, suppress

import pytest

from tests.support.cells import path_at_home, until
from tests.support.links import Link
from tests.support.nginx import running_nginx
from tests.support.origin import FRAMINGS, FRESH, MIB, content
from tests.support.ports import free_ports
from tests.support.programs import require
from tests.support.streams import Stream
from tests.support.wire import StrictViewer, read_headers

CLOSING_HEAD = b'HTTP/1.1 200 OK\r\nCache-Control: max-age=600\r\nETag: "1"\r\n\r\n'
OFFER = {"Connection": "Upgrade", "Upgrade": "websocket"}
SWITCH = b"HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n"
SMALL_BUFFER = {"receive_buffer": 1 << 16}


@pytest.fixture
async def https(origin, certificates):
    """The scripted origin, under TLS."""
    async with Link(origin.port, tls=certificates.server) as link:
        yield link


@pytest.fixture
def settings(https, certificates):
    return {"origin": https.url, **certificates.for_origin, **certificates.for_viewers}


@pytest.fixture
def connect(certificates):
    return lambda cell: StrictViewer(cell.tls_address, **certificates.client, **SMALL_BUFFER)


@pytest.fixture
def watch(connect):
    async def watch(cell, path, pause=0.002):
        async with connect(cell) as viewer:
            return await (await viewer.begin(path)).read_slowly(pause)

    return watch


@pytest.mark.parametrize("caching", ["max-age=600", "no-store"])
@pytest.mark.parametrize("framing", FRAMINGS)
async def test_slow_viewers_get_every_byte_from_an_nginx_that_closes(
    cells, certificates, watch, tmp_path, framing, caching
):
    [port], files = free_ports(1), {f"/{n}": content(6_000_000 + 400_001 * n, n) for n in range(6)}
    for path, body in files.items():
        (tmp_path / path[1:]).write_bytes(body)
    http = f"""server {{
        listen 127.0.0.1:{port} ssl; root {tmp_path}; keepalive_timeout 0;
        ssl_certificate {certificates.file}; ssl_certificate_key {certificates.file};
        add_header Cache-Control {caching};
        ssi {"off" if framing == "length" else "on"}; ssi_types *;
        chunked_transfer_encoding {"off" if framing == "close" else "on"};
    }}"""
    with running_nginx([require("nginx")], tmp_path / "nginx", port, http):
        settings = certificates.for_origin | certificates.for_viewers
        cell = await cells.start(origin=f"https://127.0.0.1:{port}", clock=time.time, **settings)
        for outcome in ("pass",) if caching == "no-store" else ("origin", "hit"):
            got = await asyncio.gather(*(watch(cell, path, 0.005) for path in files))
            assert [(each.outcome, each.cut, len(each.body)) for each in got] == [
                (outcome, False, len(body)) for body in files.values()
            ]
            assert all(each.body == body for each, body in zip(got, files.values(), strict=True))


@pytest.mark.parametrize("caching", ["max-age=600", "no-store"])
@pytest.mark.parametrize("framing", FRAMINGS)
async def test_and_through_a_group_under_mutual_tls_over_a_slow_link(
    origin, https, cells, certificates, settings, watch, framing, caching
):
    a, b = await cells.group(2, **settings, **certificates.for_siblings)
    https.rate, https.round_trip = 20e6, 0.02
    path, body = path_at_home(b), content(7 * MIB + 1)
    origin.file(path, body, {"Cache-Control": caching, "Connection": "close"}, **FRAMINGS[framing])
    for cell in (a, b, a):
        response = await watch(cell, path)
        assert (response.cut, response.body == body) == (False, True)
    assert await a.metric("sibling_fetches_total", result="served") > 0
    assert await a.metric("sibling_fetches_total", result="failed") == 0
    assert len(origin.requests) == (3 if caching == "no-store" else 1)


@pytest.mark.parametrize("size", [50_000, MIB, 3 * MIB + 1])
@pytest.mark.parametrize("members", [1, 2])
async def test_a_body_that_ends_with_no_close_notify_is_cut_and_not_stored(
    origin, https, cells, settings, watch, caplog, size, members
):
    group = await cells.group(members, **settings)
    path, body = path_at_home(group[-1]), content(size)
    origin.raw(path, CLOSING_HEAD + body)
    https.close_notify = False
    response = await watch(group[0], path)
    assert (response.cut, response.body == body) == (True, True)
    assert "without close_notify" in caplog.text
    https.close_notify = True
    origin.raw(path, CLOSING_HEAD + body + b"the rest")
    for cell in group:
        assert (await watch(cell, path)).body == body + b"the rest"


@pytest.mark.parametrize("framing", ["length", "chunks"])
async def test_a_framed_body_needs_no_close_notify(origin, https, cells, settings, watch, framing):
    cell, https.close_notify = await cells.start(**settings), False
    origin.file(
        "/a", body := content(7 * MIB), FRESH | {"Connection": "close"}, **FRAMINGS[framing]
    )
    for outcome in ("origin", "hit"):
        response = await watch(cell, "/a")
        assert (response.outcome, response.cut, response.body == body) == (outcome, False, True)


@pytest.fixture
async def by_hand(cells, certificates):
    """Starts a cell whose origin the test plays itself, a connection at a time."""
    loop = asyncio.get_running_loop()
    async with AsyncExitStack() as stack:
        listening = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        listening.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 16)
        listening.setblocking(False)

        async def start(scheme):
            async def next_request():
                stream = Stream((await loop.sock_accept(listening))[0])
                stack.callback(stream.close)
                if scheme == "https":
                    await stream.start_tls(certificates.server, server_side=True)
                await stream.readuntil(b"\r\n")
                await read_headers(stream)
                return stream

            url = f"{scheme}://127.0.0.1:{listening.getsockname()[1]}"
            settings = certificates.for_origin | certificates.for_viewers
            return await cells.start(origin=url, **settings), next_request

        yield start


@pytest.mark.parametrize("scheme", ["http", "https"])
async def test_a_reset_that_arrives_with_the_last_bytes_is_no_end(by_hand, scheme):
    cell, next_request = await by_hand(scheme)
    asking = asyncio.create_task(cell.get("/a"))
    server = await next_request()
    await server.send(CLOSING_HEAD + b"half")
    server.reset()
    response = await asking
    assert (response.body, response.cut, len(cell.store)) == (b"half", True, 0)


@pytest.mark.parametrize("scheme", ["http", "https"])
async def test_an_answer_from_an_origin_that_hangs_up_on_an_upload_arrives(by_hand, scheme):
    cell, next_request = await by_hand(scheme)
    accepting = asyncio.create_task(next_request())

    async def upload():
        server = await accepting
        await server.send(b"HTTP/1.1 413 No\r\nContent-Length: 3\r\n\r\nbig")
        server.reset()
        yield bytes(MIB)  # Before the loop has looked at the socket again.

    [origin] = cell.router.routes[0].origins
    with await origin.pool.request(b"PUT", b"/a", [], upload()) as response:
        assert (response.status, await response.read()) == (413, b"big")


async def read_slowly(stream, size=None):
    """To the end, or to that size."""
    received = bytearray()
    while len(received) != size and (data := await stream.read(1 << 16)):
        received += data
        await asyncio.sleep(0.002)
    return bytes(received)


@pytest.mark.parametrize("close_notify", [True, False])
@pytest.mark.parametrize("scheme", ["http", "https"])
async def test_an_upload_outlasts_the_viewers_end_and_is_answered(
    by_hand, connect, scheme, close_notify
):
    (cell, next_request), body = await by_hand(scheme), content(8 * MIB)
    async with connect(cell) as viewer:
        viewer.send("/a", method="PUT", body=body)
        sending = asyncio.create_task(viewer.writer.end(close_notify=close_notify))
        server = await next_request()
        assert await read_slowly(server, len(body)) == body
        await server.send(b"HTTP/1.1 201 Made\r\nContent-Length: 2\r\n\r\nok")
        await sending
        assert (await viewer.response()).body == b"ok"


@pytest.mark.parametrize("close_notify", [True, False])
@pytest.mark.parametrize("first", ["viewer", "origin"])
@pytest.mark.parametrize("scheme", ["http", "https"])
async def test_each_direction_of_a_tunnel_ends_by_itself(
    by_hand, connect, scheme, first, close_notify
):
    (cell, next_request), body = await by_hand(scheme), content(8 * MIB)
    async with connect(cell) as viewer:
        switching = asyncio.create_task(viewer.begin("/ws", OFFER))
        server = await next_request()
        await server.send(SWITCH)
        assert (await switching).status == 101
        ends = [viewer.writer, server] if first == "viewer" else [server, viewer.writer]
        for sender, receiver in (ends, ends[::-1]):
            sender.write(body)
            _, received = await asyncio.gather(
                sender.end(close_notify=close_notify), read_slowly(receiver)
            )
            assert received == body
        await until(lambda: cell.status().connections == 0)


@pytest.mark.parametrize("breaks", [False, True])
async def test_under_http_1_0_only_close_notify_ends_a_body(
    origin, cells, settings, connect, breaks
):
    cell = await cells.start(**settings)
    chunks = b"4\r\nhalf\r\n" + (b"" if breaks else b"0\r\n\r\n")
    origin.raw("/a", b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n" + chunks)
    async with connect(cell) as viewer:
        viewer.send("/a", version="1.0")
        response = await viewer.response()
    assert (response.body, response.cut) == (b"half", breaks)


@pytest.mark.parametrize("reset", [False, True])
@pytest.mark.parametrize("framing", FRAMINGS)
async def test_a_link_that_stalls_costs_time_and_one_that_breaks_may_cut(
    origin, https, cells, settings, connect, framing, reset
):
    cell, https.rate = await cells.start(**settings), 5e6
    origin.file("/a", body := content(MIB - 1), **FRAMINGS[framing])
    async with connect(cell) as viewer:
        response = await (await viewer.begin("/a")).read(at_least=1)
        https.break_all(reset=reset)
        # Only a body of known length is resumed.
        assert (await response.read()).cut == (framing != "length")
        assert body.startswith(response.body)
    async with connect(cell) as viewer:
        response = await (await viewer.begin("/a?again")).read(at_least=1)
        await https.stall(0.2)
        await response.read()
    assert (response.outcome, response.cut, response.body == body) == ("origin", False, True)


@pytest.mark.parametrize("members", [1, 2])
async def test_a_plain_origin_that_tires_of_a_paused_viewer_has_not_ended_the_body(
    origin, cells, monkeypatch, members
):
    monkeypatch.setattr("edgeproxy.fetch.fetch.PATIENCE_SECONDS", 0.05)
    group, body, gave_up = await cells.group(members), content(40 * MIB), asyncio.Event()

    async def impatient(request):
        request.start(200, FRESH, unframed=True)
        with suppress(TimeoutError):
            for start in range(0, len(body), MIB):
                await asyncio.wait_for(request.write(body[start : start + MIB]), 1)
        gave_up.set()
        request.hang_up()

    origin.add(path := path_at_home(group[-1]), impatient)
    async with group[0].connect() as viewer:
        response = await viewer.begin(path)
        await gave_up.wait()
        assert origin.bytes_sent < len(body)
        await response.read()
    assert (response.cut, len(response.body), response.body == body) == (False, len(body), True)
    assert [(await cell.get(path)).body == body for cell in group] == [True] * members

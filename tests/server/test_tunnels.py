"""WebSocket upgrades."""

import asyncio
from contextlib import AsyncExitStack

import aiohttp
import pytest
from aiohttp import web

from edgeproxy.cell.ports import address_of, listen_on, serve_app
from edgeproxy.units import Address
from tests.support.cells import until
from tests.support.origin import MIB, content

OFFER = {"Connection": "keep-alive, Upgrade", "Upgrade": "WebSocket"}
SWITCH = b"HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n"


async def test_a_real_client_and_server_talk_through_the_cell(cells):
    async def echo(request):
        socket = web.WebSocketResponse(protocols=["chat"])
        await socket.prepare(request)
        async for message in socket:
            await socket.send_bytes(message.data)
        return socket

    app = web.Application()
    app.router.add_get("/ws", echo)
    listening = listen_on(Address("127.0.0.1", 0), "")
    await serve_app(stops := AsyncExitStack(), app, listening)
    cell = await cells.start(origin=f"http://{address_of(listening)}")
    async with aiohttp.ClientSession() as session:
        socket = await session.ws_connect(f"http://{cell.viewer_address}/ws", protocols=["chat"])
        assert socket.protocol == "chat"
        for size in (1, 3 * MIB, 0):
            await socket.send_bytes(content(size))
            assert await socket.receive_bytes() == content(size)
        await socket.close()
        assert socket.close_code == 1000
    await until(lambda: cell.status().connections == 0)
    await stops.aclose()


def switching(origin, then):
    async def handle(request):
        request.writer.write(SWITCH + b"early")
        await then(request.reader, request.writer)
        request.hang_up()

    origin.add("/ws", handle)


async def test_bytes_beside_the_handshake_and_after_a_half_close_arrive(origin, cell):
    async def answer_at_the_end(reader, writer):
        writer.write((await reader.read()).upper())

    origin.file("/ws")
    await cell.get("/ws")
    switching(origin, answer_at_the_end)
    async with cell.connect() as viewer:
        viewer.send("/ws", OFFER)
        viewer.writer.write(b" eager")
        assert (await viewer.head()).status == 101
        viewer.writer.write_eof()
        assert await viewer.reader.read() == b"early EAGER"


async def test_a_declined_offer_opens_no_tunnel(origin, cell):
    origin.fixed("/ws", b"no", status=426)
    async with cell.connect() as viewer:
        assert (await viewer.request("/ws", OFFER)).status == 426
        await viewer.request("/next", {"X-Forwarded-For": "forged"})
    assert origin.requests[1].headers["x-forwarded-for"] == "127.0.0.1"


@pytest.mark.parametrize(
    "answer", [SWITCH.replace(b"websocket", b"h2c"), b"HTTP/1.1 101 X\r\n\r\n"]
)
async def test_a_switch_to_anything_else_is_an_error(origin, cell, answer):
    origin.raw("/ws", answer)
    assert (await cell.get("/ws", OFFER)).status == 502


async def test_a_tunnel_has_its_own_timeout_which_either_direction_resets(origin, cells):
    async def tick(reader, writer):
        for _ in range(4):
            await asyncio.sleep(0.5)
            writer.write(b".")
        await reader.read()

    cell = await cells.start(viewer_timeout="200ms", origin_timeout="400ms", tunnel_timeout="1.5s")
    switching(origin, tick)
    async with cell.connect() as viewer:
        await viewer.begin("/ws", OFFER)
        assert await viewer.reader.readexactly(9) == b"early...."
        assert await viewer.is_closed()


async def test_an_origin_that_stops_reading_slows_the_viewer_and_ends_the_tunnel(origin, cells):
    cell = await cells.start(tunnel_timeout="300ms")
    switching(origin, lambda reader, writer: asyncio.Event().wait())
    async with cell.connect() as viewer:
        await viewer.begin("/ws", OFFER)
        with pytest.raises((ConnectionError, RuntimeError)):
            for _ in range(100):
                viewer.writer.write(bytes(MIB))
                await viewer.writer.drain()

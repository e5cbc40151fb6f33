"""Connections that begin with a PROXY header."""

import asyncio
import gc
import socket
import ssl
import struct
from contextlib import suppress
from ipaddress import ip_address

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeproxy.server.proxy_header import BadProxyHeader, parse_proxy_header
from edgeproxy.server.proxy_protocol import ProxyHeaderReader
from tests.server.test_front_ends import BALANCER, FORGED, FORGERIES, VIEWER, told
from tests.support.cells import until
from tests.support.wire import StrictViewer, Viewer

SIGNATURE = bytes.fromhex("0d0a0d0a000d0a515549540a")
V1 = f"PROXY TCP4 {VIEWER} 198.51.100.1 4711 443\r\n".encode()


def v2(body, command=0x21, family=0x11):
    return SIGNATURE + struct.pack("!BBH", command, family, len(body)) + body


def addresses(source=VIEWER):
    packed = ip_address(source).packed
    return packed + bytes(len(packed)) + struct.pack("!HH", 4711, 443)


def tlv(kind, value):
    return struct.pack("!BH", kind, len(value)) + value


WITH_TLS = tlv(0x20, b"\1\0\0\0\0" + tlv(0x21, b"TLSv1.3"))
GOOD = [
    (V1, VIEWER, False),
    (b"PROXY TCP6 2001:DB8::7 ::1 65535 0\r\n", "2001:db8::7", False),
    (b"PROXY TCP6 ::ffff:192.0.2.7 ::1 1 2\r\n", VIEWER, False),
    (b"PROXY UNKNOWN\r\n", BALANCER, False),
    (b"PROXY UNKNOWN ".ljust(105, b"f") + b"\r\n", BALANCER, False),
    (v2(addresses()), VIEWER, False),
    (v2(addresses("2001:db8::7") + WITH_TLS, family=0x21), "2001:db8::7", True),
    (v2(addresses() + tlv(0xEA, b" \0\5\1") + WITH_TLS + tlv(4, b"")), VIEWER, True),
    (v2(addresses() + tlv(0x20, bytes(5))), VIEWER, False),
    (v2(addresses() + tlv(4, bytes(65520))), VIEWER, False),
    (v2(b"", command=0x20, family=0), BALANCER, False),
    (v2(addresses() + WITH_TLS, command=0x20), BALANCER, False),
    (v2(b"anything", family=0), BALANCER, False),
    (v2(bytes(216) + WITH_TLS, family=0x31), BALANCER, True),
]
BAD = [
    (b"G", "is missing"),
    (b"\x16\x03\x01", "is missing"),
    (b"PROXY ".ljust(107, b"x"), "is a line of more than 107 bytes"),
    (V1.replace(b"\r", b""), "is a malformed line"),
    (V1.replace(b"TCP4", b"UDP4"), "is a malformed line"),
    (V1.replace(b"TCP4", b"TCP6"), "has a malformed address"),
    (V1.replace(b"192", b"\xff\0"), "has a malformed address"),
    (V1.replace(b"4711", b"65536"), "has a port above 65535"),
    (v2(addresses(), command=0x31)[:16], "has an unknown version or command"),
    (v2(addresses(), family=0x41), "has an unknown address family"),
    (v2(addresses(), family=0x21), "is too short for its addresses"),
    (v2(addresses() + WITH_TLS[:-1]), "has a TLV that is cut short"),
    (v2(addresses() + b"\4"), "has a TLV that is cut short"),
    (v2(addresses() + tlv(0x20, b"")), "has a TLV that is cut short"),
]


@pytest.fixture
def start(origin, cells, certificates):
    origin.file("/a", b"body", {"Cache-Control": "no-store"})
    usual = {"trusted_proxies": [BALANCER, "10.0.0.0/8"], "proxy_protocol": True}
    return lambda **settings: cells.start(**usual | certificates.for_viewers | settings)


@pytest.fixture(params=["viewer_address", "tls_address"])
def port(request):
    return lambda cell: getattr(cell, request.param)


def refusals(caplog):
    return [each for each in caplog.messages if "PROXY header" in each]


@pytest.mark.parametrize("secure", [False, True])
async def test_a_header_that_arrives_with_what_follows(origin, start, certificates, secure):
    cell = await start()
    for header, address, used_tls in GOOD:
        async with StrictViewer(cell.tls_address if secure else cell.viewer_address) as viewer:
            if secure:
                await shake_hands_behind(header, viewer.writer, certificates)
            else:
                viewer.writer.write(header)
            for _ in range(2):
                assert (await viewer.request("/a", FORGERIES)).body == b"body"
                assert told(origin) == (address, "https" if secure or used_tls else "http")


async def shake_hands_behind(header, stream, certificates):
    """The header and the ClientHello leave in one write."""

    async def drain_with_header():
        del stream.drain
        records = header + stream._outgoing.read()
        await asyncio.get_running_loop().sock_sendall(stream.socket, records)

    stream.drain = drain_with_header
    await stream.start_tls(certificates.client["ssl"], server_hostname="localhost")


@pytest.mark.parametrize("header", [V1, v2(addresses() + WITH_TLS)])
async def test_a_header_that_arrives_a_byte_at_a_time(origin, start, port, certificates, header):
    cell = await start()
    async with StrictViewer(port(cell)) as viewer:
        await until(lambda: cell._viewers.connections)
        [connection] = cell._viewers.connections
        received = connection.on_header_timeout.__self__._received
        for count, byte in enumerate(header, 1):
            await viewer.writer.send(bytes([byte]))
            await until(lambda count=count: len(received) == count)
        if connection.secure:
            await viewer.writer.start_tls(certificates.client["ssl"], server_hostname="localhost")
        assert (await viewer.request("/a")).body == b"body"
    assert told(origin)[0] == VIEWER


async def test_fields_are_believed_if_the_header_names_a_trusted_proxy(origin, start):
    async with (await start()).connect() as viewer:
        viewer.writer.write(v2(addresses("10.1.1.1")))
        await viewer.request("/a", FORGERIES)
    assert told(origin) == (FORGED, "https")


async def test_the_same_fields_mean_something_else_from_another_caller(origin, start):
    cell = await start()
    for header, fields, viewer in 2 * [
        (v2(addresses("10.1.1.1")), FORGERIES, (FORGED, "https")),
        (V1, FORGERIES, (VIEWER, "http")),
        (v2(addresses(BALANCER)), FORGERIES, (FORGED, "https")),
        (b"PROXY UNKNOWN\r\n", FORGERIES, (BALANCER, "http")),
        (v2(addresses("10.1.1.1")), {}, ("10.1.1.1", "http")),
        (v2(addresses("10.2.2.2")), {}, ("10.2.2.2", "http")),
        (v2(addresses("10.2.2.2") + WITH_TLS), {}, ("10.2.2.2", "https")),
    ]:
        async with cell.connect() as balancer:
            balancer.writer.write(header)
            await balancer.request("/a", fields)
        assert told(origin) == viewer


async def test_a_second_header_is_not_believed(origin, start):
    async with (await start()).connect() as viewer:
        viewer.writer.write(v2(addresses("10.1.1.1")) + V1)
        assert (await viewer.request("/a")).status == 400
    assert origin.requests == []


@pytest.mark.parametrize("header", [V1, v2(addresses())])
@pytest.mark.parametrize("settings", [{"trusted_proxies": "10.0.0.0/8"}, {"proxy_protocol": False}])
async def test_others_need_no_header_and_may_send_none(
    origin, start, certificates, settings, header
):
    cell = await start(**settings)
    async with cell.connect() as viewer:
        viewer.writer.write(header + b"GET /a HTTP/1.1\r\nHost: h\r\n\r\n")
        response = await viewer.response()
        assert (response.status, b"no PROXY header is expected" in response.body) == (400, True)
    async with StrictViewer(cell.tls_address) as viewer:
        with pytest.raises((ssl.SSLError, ConnectionError)):
            await shake_hands_behind(header, viewer.writer, certificates)
    assert origin.requests == []
    await cell.get("/a")
    assert told(origin) == ("127.0.0.1", "http")
    async with Viewer(cell.tls_address, **certificates.client) as viewer:
        await viewer.request("/a")
    assert told(origin) == ("127.0.0.1", "https")


async def test_a_bad_header_is_refused_at_once_and_each_cause_named_once(start, port, caplog):
    cell = await start(header_timeout="1h")
    for header, cause in BAD:
        async with Viewer(port(cell)) as viewer, asyncio.timeout(10):
            viewer.writer.write(header)
            assert await viewer.is_closed()
        assert f"from 127.0.0.1 is refused: its PROXY header {cause}" in refusals(caplog)[-1]
    assert len(refusals(caplog)) == len({cause for _, cause in BAD})
    await until(lambda: not cell._viewers.connections)


async def test_a_header_that_trickles_times_out(start, port, caplog):
    cell = await start(header_timeout="200ms")
    async with Viewer(port(cell)) as viewer, asyncio.timeout(10):
        viewer.writer.write(v2(bytes(60_000))[:16])
        closed = asyncio.ensure_future(viewer.is_closed())
        while not (closed.done() or viewer.writer.is_closing()):
            viewer.writer.write(b"\0")
            await asyncio.wait([closed], timeout=0.02)
        assert await closed
    [warning] = refusals(caplog)
    assert warning.endswith("did not arrive within header_timeout")


async def test_a_health_check_is_not_warned_of_but_half_a_header_is(start, port, caplog):
    cell = await start()
    for sent, warnings in [(b"", 0), (V1, 0), (V1[:9], 1)]:
        async with Viewer(port(cell)) as viewer:
            viewer.writer.write(sent)
            viewer.writer.write_eof()
            assert await viewer.is_closed()
        assert len(refusals(caplog)) == warnings
    assert "cut short by the end of the connection" in refusals(caplog)[0]


async def test_a_health_check_that_resets_before_it_is_accepted_is_no_error(start, caplog):
    cell = await start()
    with socket.create_connection(cell.viewer_address) as check:
        check.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        check.sendall(v2(tlv(0x20, bytes(5)), command=0x20, family=0))
    async with cell.connect() as viewer:
        viewer.writer.write(V1)
        assert (await viewer.request("/a")).status == 200
    assert (await cell.metric("requests_total", outcome="error"), refusals(caplog)) == (0, [])


async def test_one_that_awaits_its_header_is_counted_and_does_not_hold_up_a_stop(start, port):
    cell = await start(max_connections=1, drain_timeout="1h", header_timeout="1h")
    async with Viewer(port(cell)) as silent, asyncio.timeout(10):
        await until(lambda: cell._viewers.connections)
        async with cell.connect() as second:
            second.writer.write(V1)
            assert (await second.request("/a")).status == 503
        await cell.stop()
        assert await silent.is_closed()


async def test_no_reader_outlasts_its_header(start):
    cell = await start()
    gc.collect()
    gc.disable()
    try:
        async with cell.connect() as refused, cell.connect() as served:
            refused.writer.write(b"G")
            served.writer.write(V1)
            assert await refused.is_closed()
            assert (await served.request("/a")).status == 200
            assert not any(type(each) is ProxyHeaderReader for each in gc.get_objects())
    finally:
        gc.enable()


headers = st.sampled_from([header for header, *_ in GOOD if len(header) < 1000])


@given(headers, st.binary(max_size=200))
def test_a_header_ends_where_it_should_whatever_follows(header, following):
    assert all(parse_proxy_header(header[:size]) is None for size in range(len(header)))
    assert parse_proxy_header(header + following) == parse_proxy_header(header)
    assert parse_proxy_header(header).size == len(header)


@given(headers, st.lists(st.tuples(st.integers(0, 60), st.integers(0, 255)), max_size=3))
def test_a_damaged_header_is_read_or_refused_within_its_bound(header, damage):
    data = bytearray(header)
    for place, byte in damage:
        data[place % len(data)] = byte
    with suppress(BadProxyHeader):
        read = parse_proxy_header(data.ljust(16 + 65535, b"\4"))
        assert read.source is None or len(read.source) in (4, 16)

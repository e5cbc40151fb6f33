"""The client, fed responses that are split at arbitrary bytes."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edgeproxy.turn import Turn
from edgeproxy.upstream.connection import Connection
from edgeproxy.upstream.errors import UpstreamError
from edgeproxy.upstream.usual_heads import read_usual_head
from tests.support.splitting import Transport, bodies, cuts, pieces


@given(st.integers(0, 2), st.sampled_from(["length", "chunks", "close", "tunnel"]), bodies, cuts)
async def test_any_split_gives_the_response_that_was_sent(hints, framing, parts, cuts):
    body = b"".join(parts)
    chunks = b"".join(b"%x\r\n%b\r\n" % (len(part), part) for part in parts)
    status, rest = {
        "length": (200, b"Content-Length: %d\r\n\r\n%b" % (len(body), body)),
        "chunks": (200, b"Transfer-Encoding: chunked\r\n\r\n%b0\r\nX: 2\r\n\r\n" % chunks),
        "close": (200, b"\r\n" + body),
        "tunnel": (101, b"Connection: upgrade\r\nUpgrade: websocket\r\n\r\n" + body),
    }[framing]
    stream = b"HTTP/1.1 103 Hint\r\nX: 0\r\n\r\n" * hints
    stream += b"HTTP/1.1 %d So be it\r\nX: 1\r\n%b" % (status, rest)

    connection, interim = Connection(10, Turn()), []
    connection.connection_made(Transport())
    options = {"chunked": False, "upgrade": b"websocket"}
    connection.send(b"GET", b"", None, **options, on_interim=lambda *each: interim.append(each))
    for piece in pieces(stream, cuts):
        connection.data_received(piece)
    connection.eof_received()
    await connection.read_head()
    assert [(s, fields.pairs) for s, _, fields in interim] == [(103, [(b"X", b"0")])] * hints
    head = connection.status, connection.reason, connection.fields.get(b"x")
    assert (head, await connection.read()) == ((status, b"So be it", b"1"), body)


@pytest.mark.parametrize("cut", range(39, 46))
async def test_bytes_beyond_a_stated_length_end_the_connection_and_not_the_response(cut):
    connection = Connection(10, Turn())
    connection.connection_made(Transport())
    connection.send(b"GET", b"", None, chunked=False, upgrade=None, on_interim=None)
    stream = b"HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nhelloHTTP/1.1 200 OK\r\n\r\n"
    for piece in pieces(stream, [cut]):
        connection.data_received(piece)
    await connection.read_head()
    assert [await connection.read(), await connection.read()] == [b"hello", b""]
    assert not connection.reusable


async def understood(stream, cuts):
    connection = Connection(10, Turn())
    connection.connection_made(Transport())
    connection.send(b"GET", b"", None, chunked=False, upgrade=None, on_interim=None)
    for piece in pieces(stream, cuts):
        connection.data_received(piece)
    connection.eof_received()
    try:
        await connection.read_head()
        head = connection.status, connection.reason, connection.fields.for_next_hop().pairs
        return head, connection.length, connection.stays_open, await connection.read()
    except UpstreamError:
        return None


LINES = [b"Connection: keep-alive", b"Connection: close", b"Connection: x", b"Keep-Alive: max=1"]
LINES += [b"Transfer-Encoding: chunked", b"Content-Length: 4", b"content-length: 04", b"Upgrade: a"]
ODD_LINES = st.lists(st.sampled_from(b"xX: \t\r\n\0\xe9_,"), max_size=6).map(bytes)


@settings(max_examples=300)
@given(
    st.sampled_from([b"1.1 200 OK", b"1.1 206 ", b"1.1 200", b"1.0 200 OK", b"1.1 204 No"]),
    st.lists(st.sampled_from(LINES) | ODD_LINES | ODD_LINES.map(b"X:".__add__), max_size=3),
    st.sampled_from([b"4", b" 4 ", b"+4", b"4,4", b"0", b"9" * 20]),
)
async def test_the_quick_reading_of_a_head_agrees_with_the_parser(status, lines, length):
    stream = b"\r\n".join([b"HTTP/" + status, b"Content-Length:" + length, *lines, b"", b"body"])
    if read_usual_head(stream):
        assert await understood(stream, []) == await understood(stream, [1])


def test_a_web_servers_usual_head_is_read_quickly():
    head = b"HTTP/1.1 200 OK\r\nServer: a/1\r\nContent-Length: 2\r\nConnection: keep-alive\r\n\r\n"
    usual = read_usual_head(head + b"hi")
    assert (usual.length, usual.size, usual.fields.get(b"server")) == (2, len(head), b"a/1")

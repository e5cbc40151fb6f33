"""What an HTTP/2 connection refuses: malformed requests, broken frames, and too much of a kind."""

import pytest

from edgeproxy.http2.limits import MAX_STREAMS
from tests.support.cells import until
from tests.support.http2 import PREFACE, FrameViewer, Http2Viewer, raw_frame, request_fields
from tests.support.origin import Gate

DATA, HEADERS, PRIORITY, RESET, SETTINGS, PUSH, PING, GOAWAY, WINDOW, CONTINUATION = range(10)
PROTOCOL, FLOW_CONTROL, CLOSED, FRAME_SIZE, REFUSED, COMPRESSION, CALM = 1, 3, 5, 6, 7, 9, 11
GET = request_fields("/a")


@pytest.fixture
async def cell(origin, cells, certificates):
    origin.file("/a")
    origin.add("/never", Gate(None))
    return await cells.start(**certificates.for_viewers)


@pytest.fixture
async def viewer(cell, certificates):
    async with FrameViewer(cell.tls_address, certificates) as connected:
        yield connected


def changed(name, value):
    return [(key, value if key == name else old) for key, old in GET if key != name or value]


MALFORMED = {
    "upper case": [*GET, ("X-A", "1")],
    "a colon in a name": [*GET, ("x: y", "1")],
    "a space in a name": [*GET, ("x ", "1")],
    "no name": [*GET, ("", "1")],
    "a line break": [*GET, ("x", "1\r\ny: 2")],
    "a line feed": [*GET, ("x", "1\n")],
    "a NUL": [*GET, ("x", "\0")],
    "leading space": [*GET, ("x", " 1")],
    "a trailing tab": [*GET, ("x", "1\t")],
    "a line break in a cookie": [*GET, ("cookie", "a\r\nb: c")],
    "connection": [*GET, ("connection", "close")],
    "transfer-encoding": [*GET, ("transfer-encoding", "chunked")],
    "upgrade": [*GET, ("upgrade", "websocket")],
    "te": [*GET, ("te", "gzip")],
    "a length and no body": [*GET, ("content-length", "5")],
    "another host": [*GET, ("host", "other")],
    "two hosts": [*changed(":authority", None), ("host", "a"), ("host", "a")],
    "no host": changed(":authority", None),
    "a line break in the host": changed(":authority", "a\r\nx: y"),
    "no method": changed(":method", None),
    "no scheme": changed(":scheme", None),
    "another scheme": changed(":scheme", "ftp"),
    "no path": changed(":path", None),
    "an absolute path": changed(":path", "http://other/a"),
    "a request line in the path": changed(":path", "/a HTTP/1.1"),
    "a request line in the method": changed(":method", "GET /a HTTP/1.1"),
    "two paths": [*GET, (":path", "/b")],
    "a late pseudo-field": [*GET[:3], ("x", "1"), GET[3]],
    "an unknown pseudo-field": [*GET, (":protocol", "websocket")],
}
REFUSED_AS_IN_HTTP_1 = [
    (400, changed(":path", "/a#b")),
    (400, changed(":path", "/a\x7f")),
    (400, changed(":method", "G(T")),
    (400, changed(":authority", "user@host")),
    (400, [*GET, ("x", "\x01")]),
    (400, [*GET, ("content-length", "0"), ("content-length", "1")]),
    (400, [*GET, ("content-length", "+0")]),
    (414, changed(":path", "/" * 16385)),
    (431, [*GET, ("x", "a" * 66_000)]),
    (431, [*GET, *[("x", "a")] * 200]),
    (501, [(":method", "CONNECT"), (":authority", "host:443")]),
]


async def test_a_bad_request_reaches_no_origin_and_spoils_no_other(origin, viewer):
    cases = [(name, each, (400, PROTOCOL)) for name, each in MALFORMED.items()]
    cases += [(each, each, (status, None)) for status, each in REFUSED_AS_IN_HTTP_1]
    for place, (name, fields, expected) in enumerate(cases):
        good, bad = 4 * place + 1, 4 * place + 3
        viewer.writer.write(viewer.headers(good, GET))
        assert await viewer.outcome(good) == (200, b"content", None)
        viewer.writer.write(viewer.headers(bad, fields))
        status, body, code = await viewer.outcome(bad)
        assert ((status, code), body[:3]) == (expected, b"%d" % expected[0]), name
    assert len(origin.requests) == 1


@pytest.mark.parametrize("sent", [b"four", b"six..."])
async def test_a_body_of_another_length_never_passes_as_whole(origin, cell, viewer, sent):
    fields = request_fields("/a", {"content-length": "5"}, "PUT")
    viewer.writer.write(viewer.headers(1, fields, ends=False) + raw_frame(DATA, 1, 1, sent))
    assert await viewer.outcome(1) == (None, b"", PROTOCOL)
    await until(lambda: not cell.cache.backhaul.under_way)
    assert origin.requests == []


async def test_padding_priorities_trailers_and_unknown_frames_are_passed_over(origin, viewer):
    origin.add("/echo", lambda request: request.reply(request.body))
    block = viewer.encoder.encode(request_fields("/echo", (), "POST"))
    viewer.writer.write(
        raw_frame(0xFA, 0, 0, b"?")
        + raw_frame(PRIORITY, 0, 9, bytes(5))
        + raw_frame(HEADERS, 0x2C, 1, b"\2" + bytes(5) + block + bytes(2))
        + raw_frame(DATA, 0x08, 1, b"\3body" + bytes(3))
        + viewer.headers(1, [("x-checksum", "1")])
    )
    assert await viewer.outcome(1) == (200, b"body", None)
    assert "x-checksum" not in origin.requests[0].headers


async def test_an_unread_body_is_bounded_by_its_window(viewer):
    head = viewer.headers(1, request_fields("/never", (), "PUT"), ends=False)
    # At once, so that the cell can have given none of the window back.
    viewer.writer.write(head + raw_frame(DATA, 0, 1, bytes(16384)) * 4000)
    while not hasattr(frame := await viewer.frame(), "error_code"):
        pass
    assert (frame.stream_id, frame.error_code) == (1, FLOW_CONTROL)


def setting(name, value):
    return raw_frame(SETTINGS, 0, 0, name.to_bytes(2) + value.to_bytes(4))


def resets(viewer, second_frame):
    never = request_fields("/never")
    return b"".join(viewer.headers(each, never) + second_frame(each) for each in range(1, 1000, 2))


def opened(viewer):
    return viewer.headers(1, request_fields("/never", (), "PUT"), ends=False)


FATAL = {
    "rapid resets": (CALM, lambda v: resets(v, lambda n: raw_frame(RESET, 0, n, bytes(4)))),
    "provoked resets": (CALM, lambda v: resets(v, lambda n: raw_frame(WINDOW, 0, n, bytes(4)))),
    "refused streams": (CALM, lambda v: resets(v, lambda n: b"")),
    "malformed requests": (
        CALM,
        lambda v: b"".join(v.headers(n, GET[1:]) for n in range(1, 999, 2)),
    ),
    "pings": (CALM, lambda v: raw_frame(PING, 0, 0, bytes(8)) * 300),
    "settings": (CALM, lambda v: raw_frame(SETTINGS, 0, 0) * 100),
    "long settings": (CALM, lambda v: raw_frame(SETTINGS, 0, 0, b"\0\x09\0\0\0\0" * 33)),
    "empty data": (CALM, lambda v: opened(v) + raw_frame(DATA, 0, 1) * 2000),
    "priorities": (CALM, lambda v: raw_frame(PRIORITY, 0, 1, bytes(5)) * 2000),
    "unknown frames": (CALM, lambda v: raw_frame(0xFA, 0, 0) * 2000),
    "window updates": (CALM, lambda v: raw_frame(WINDOW, 0, 0, b"\0\0\0\1") * 2000),
    "empty continuations": (
        CALM,
        lambda v: raw_frame(HEADERS, 0, 1) + raw_frame(CONTINUATION, 0, 1) * 33,
    ),
    "a long block": (CALM, lambda v: v.headers(1, [*GET, ("x", "a" * 90_000)])),
    "a list that expands": (CALM, lambda v: v.headers(1, [*GET, *[("x", "a" * 4000)] * 5000])),
    "a block of filling": (CALM, lambda v: raw_frame(HEADERS, 5, 1, b"\x20" * 16000 + b"\x82")),
    "a bad index": (COMPRESSION, lambda v: raw_frame(HEADERS, 5, 1, b"\xff\x7f")),
    "a block cut short": (COMPRESSION, lambda v: raw_frame(HEADERS, 5, 1, b"\x00")),
    "a long frame": (FRAME_SIZE, lambda v: raw_frame(DATA, 0, 1, bytes(16385))[:9]),
    "a short ping": (FRAME_SIZE, lambda v: raw_frame(PING, 0, 0, bytes(7))),
    "odd settings": (FRAME_SIZE, lambda v: raw_frame(SETTINGS, 0, 0, bytes(5))),
    "an even stream": (PROTOCOL, lambda v: v.headers(2, GET)),
    "an earlier stream": (CLOSED, lambda v: v.headers(5, GET) + v.headers(3, GET)),
    "data on an idle stream": (PROTOCOL, lambda v: raw_frame(DATA, 0, 1, b"a")),
    "too much padding": (PROTOCOL, lambda v: raw_frame(HEADERS, 0x0D, 1, b"\2a")),
    "a stray continuation": (PROTOCOL, lambda v: raw_frame(CONTINUATION, 4, 1)),
    "a broken block": (
        PROTOCOL,
        lambda v: raw_frame(HEADERS, 0, 1) + raw_frame(PING, 0, 0, bytes(8)),
    ),
    "a push": (PROTOCOL, lambda v: raw_frame(PUSH, 4, 1, bytes(4))),
    "a small frame size": (PROTOCOL, lambda v: setting(5, 100)),
    "a large first window": (FLOW_CONTROL, lambda v: setting(4, 1 << 31)),
    "a large window": (FLOW_CONTROL, lambda v: raw_frame(WINDOW, 0, 0, b"\x7f\xff\xff\xff")),
}


async def test_each_bound_ends_the_connection_and_says_why(cell, certificates, caplog):
    for name, (code, make) in FATAL.items():
        async with FrameViewer(cell.tls_address, certificates) as viewer:
            viewer.writer.write(make(viewer))
            said, why = await viewer.goaway()
        assert said == code, f"{name}: {why}"
        assert f"from 127.0.0.1 is closed: {why}" in caplog.text
    assert (await cell.get("/a")).body == b"content"
    await until(lambda: (cell.status().connections, cell._viewers.further_streams) == (0, 0))


@pytest.mark.parametrize("opening", [b"GET / HTTP/1.1\r\n\r\n", PREFACE + raw_frame(PING, 0, 0)])
async def test_a_connection_begins_with_the_preface(cell, certificates, opening):
    async with FrameViewer(cell.tls_address, certificates, opening) as viewer:
        assert (await viewer.goaway())[0] == PROTOCOL


async def test_a_stream_too_many_is_refused_until_another_ends(viewer):
    never, beyond = request_fields("/never"), 2 * MAX_STREAMS + 1
    viewer.writer.write(b"".join(viewer.headers(each, never) for each in range(1, beyond + 1, 2)))
    assert await viewer.outcome(beyond) == (None, b"", REFUSED)
    viewer.writer.write(raw_frame(RESET, 0, 1, bytes(4)) + viewer.headers(beyond + 2, GET))
    assert await viewer.outcome(beyond + 2) == (200, b"content", None)


async def test_further_streams_count_as_connections(origin, cells, certificates):
    cell = await cells.start(**certificates.for_viewers, max_connections=3)
    gate = origin.add("/v", Gate(origin.file("/file")))
    async with Http2Viewer(cell.tls_address, certificates) as viewer:
        waiting = [viewer.send("/v") for _ in range(3)]
        assert (await viewer.request("/v")).status == (await cell.get("/v")).status == 503
        gate.opened.set()
        assert [(await viewer.ended(each)).status for each in waiting] == [200] * 3


@pytest.mark.parametrize(
    "begun", [b"", raw_frame(HEADERS, 0, 1), raw_frame(HEADERS, 4, 1, b"ab")[:-1]]
)
async def test_a_head_must_arrive_in_time(cells, certificates, begun):
    cell = await cells.start(**certificates.for_viewers, header_timeout=0.2)
    async with FrameViewer(cell.tls_address, certificates) as viewer:
        viewer.writer.write(begun)
        assert await viewer.goaway() == (0, "the request's head took too long to arrive")


async def test_heads_that_nobody_reads_do_not_pile_up(origin, cell, viewer):
    origin.file("/wordy", b"", {"Cache-Control": "max-age=99", "X-Long": "{" * 20_000})
    await cell.get("/wordy")
    await until(lambda: len(cell._viewers.connections) == 1)
    [connection], numbers = cell._viewers.connections, iter(range(1, 10**6, 2))
    viewer.writer.transport.pause_reading()

    def ask_more():
        for _ in range(20):
            viewer.writer.write(viewer.headers(next(numbers), request_fields("/wordy")))
        return connection.reading_paused

    await until(ask_more)
    assert connection.transport.get_write_buffer_size() < 8_000_000

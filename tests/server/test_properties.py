"""The viewer port, fed requests that are split, and damaged, at arbitrary bytes."""

import asyncio

import uvloop
from hypothesis import given, settings
from hypothesis import strategies as st

from edgeproxy.server.connection import ViewerConnection
from edgeproxy.server.parsing import (
    MAX_TARGET_BYTES,
    USUAL_REQUEST_LINE,
    HttpError,
    is_usual_target,
    parse_headers,
)
from edgeproxy.server.state import ServerState
from tests.support.splitting import Transport, bodies, cuts, pieces


class Recorder:
    """Answers GET at once, and all else after reading its body."""

    def __init__(self):
        self.seen = []

    def answer_now(self, method, target, headers, head_end):
        if method != b"GET":
            return self.answer
        self.seen.append((method, target, headers.fields.get(b"x"), b""))
        return b""

    async def answer(self, exchange):
        try:
            body = b"".join([part async for part in exchange.request_body()])
        except HttpError:
            self.seen.append("refused")
            return
        self.seen.append(
            (exchange.method, exchange.target, exchange.headers.fields.get(b"x"), body)
        )
        exchange.send_whole(b"", b"")

    def refuse(self, refusal, client):
        self.seen.append("refused")
        return b""


def understood(stream, cuts):
    async def feed():
        recorder = Recorder()
        connection = ViewerConnection(ServerState(recorder, 10, 10, 10, 10))
        connection.connection_made(Transport())
        for piece in pieces(stream, cuts):
            connection.data_received(piece)
            await asyncio.sleep(0)
        connection.eof_received()
        while not connection.closing:
            await asyncio.sleep(0)
        return recorder.seen

    return uvloop.run(feed())


@st.composite
def requests(draw):
    method = draw(st.sampled_from([b"GET", b"POST", b"M-SEARCH"]))
    target = b"/" + draw(st.text("a/?%=", max_size=5)).encode()
    value, parts = draw(st.text("ab,", max_size=3)).encode(), draw(bodies)
    line = b"%b %b%b HTTP/1.1" % (method, draw(st.sampled_from([b"", b"http://h"])), target)
    head = b"%b%b\r\nHost: h\r\nX: %b\r\n" % (b"\r\n" * draw(st.integers(0, 2)), line, value)
    body = b"".join(parts)
    if draw(st.booleans()):
        chunks = b"".join(b"%x;e=1\r\n%b\r\n" % (len(part), part) for part in parts)
        trailer = draw(st.sampled_from([b"", b"T: 1\r\n"]))
        rest = b"Transfer-Encoding: chunked\r\n\r\n%b0\r\n%b\r\n" % (chunks, trailer)
    else:
        rest = b"Content-Length: %d\r\n\r\n%b" % (len(body), body)
    return head + rest, (method, target, value, body)


pipelines = st.lists(requests(), min_size=1, max_size=4)


@settings(max_examples=300)
@given(pipelines, cuts)
def test_any_split_gives_the_requests_that_were_sent(pipeline, cuts):
    stream = b"".join(raw for raw, _ in pipeline)
    assert understood(stream, cuts) == [meaning for _, meaning in pipeline]


@settings(max_examples=300)
@given(pipelines, cuts, st.integers(0, 999), st.sampled_from(b"\r\n\0 \t:;,0f\xff"), st.booleans())
def test_a_damaged_stream_means_the_same_however_it_is_split(pipeline, cuts, place, byte, inserts):
    stream = b"".join(raw for raw, _ in pipeline)
    place %= len(stream)
    damaged = stream[:place] + bytes([byte]) + stream[place + (not inserts) :]
    whole, split = understood(damaged, []), understood(damaged, cuts)
    assert "refused" not in whole[:-1] + split[:-1]
    assert [each for each in whole if each != "refused"] == [
        each for each in split if each != "refused"
    ]


range_values = st.sampled_from(
    [b"bytes=0-9", b"bytes=10-", b"BYTES= -5", b"bytes=9-1", b"bytes=0-1,3-4", b"", b"bytes=1-2 "]
) | st.just(b"bytes=1-2\r\nCookie: a")
other_lines = st.lists(
    st.sampled_from([b"X-Range: bytes=0-9", b"Range: bytes=0-9", b"Connection: range", b"A: b"]),
    max_size=2,
)


@settings(max_examples=500)
@given(
    other_lines, other_lines, st.sampled_from([b"Range: ", b"range:"]), range_values, range_values
)
def test_a_changed_range_alone_is_read_as_the_whole_head_would_be(before, after, name, old, new):
    def block(value):
        return b"\r\n".join([b"", b"Host: h", *before, name + value, *after, b"", b""])

    first = parse_headers(block(old), b"HTTP/1.1", b"client", None)
    as_it_was = repr(first)
    quick = first.with_other_range(block(new))
    assert repr(first) == as_it_was
    if quick is not None:
        assert repr(quick) == repr(parse_headers(block(new), b"HTTP/1.1", b"client", None))
    elif not (before or after):
        assert not {old, new} <= {b"bytes=0-9", b"bytes=10-"}


def test_the_quick_look_at_a_target_agrees_with_the_grammar():
    targets = [b"/a%c" % byte for byte in range(256)]
    targets += [b"", b"*", b"a/", b"/" * MAX_TARGET_BYTES, b"/" * (MAX_TARGET_BYTES + 1)]
    for target in targets:
        line = b"GET %b HTTP/1.1\r\n" % target
        assert is_usual_target(target) == bool(USUAL_REQUEST_LINE.match(line)), target

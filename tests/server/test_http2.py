"""HTTP/2 goes the same way through a cell as HTTP/1.1."""

import asyncio
import gc
import json
import weakref

import pytest

from tests.support.cells import path_at_home, until
from tests.support.http2 import FrameViewer, Http2Viewer, open_tls, request_fields
from tests.support.links import Link
from tests.support.origin import FRAMINGS, FRESH, MIB, Gate, Halves, content

NO_STORE = {"Cache-Control": "no-store"}
INTERNAL_ERROR, REFUSED_STREAM, CANCEL = 2, 7, 8


@pytest.fixture
def start(cells, certificates):
    return lambda **settings: cells.start(**certificates.for_viewers | settings)


@pytest.fixture
async def cell(start):
    return await start()


@pytest.fixture
async def viewer(cell, certificates):
    async with Http2Viewer(cell.tls_address, certificates) as connected:
        yield connected


async def chosen(cell, certificates, *offered):
    _, writer = await open_tls(cell.tls_address, certificates, offered)
    protocol = writer.get_extra_info("ssl_object").selected_alpn_protocol()
    writer.transport.abort()
    return protocol


async def test_it_is_offered_until_a_reload_turns_it_off(origin, start, certificates):
    cell = await start(toml="")
    origin.file("/a")
    assert await chosen(cell, certificates, "http/1.1", "h2") == "h2"
    assert await chosen(cell, certificates, "http/1.1") == "http/1.1"
    async with Http2Viewer(cell.tls_address, certificates) as viewer:
        await cell.reload_with("http2 = false")
        assert await chosen(cell, certificates, "h2", "http/1.1") == "http/1.1"
        assert (await viewer.request("/a")).body == b"content"


@pytest.mark.parametrize("framing", FRAMINGS)
@pytest.mark.parametrize("size", [0, 1, 8193, 65536, MIB, 2 * MIB + 1])
async def test_a_miss_a_hit_and_a_pass_are_as_in_http_1(origin, cell, viewer, size, framing):
    body, extra = content(size), [("Set-Cookie", "a=1"), ("X-Odd", "caf\xe9")]
    origin.file("/kept", body, FRESH | dict(extra[1:]), **FRAMINGS[framing])
    origin.file("/passed", body, NO_STORE | dict(extra), **FRAMINGS[framing])
    for target in ("/kept", "/kept", "/passed", "/passed"):
        answer = await viewer.request(target)
        assert (answer.status, answer.has_ended, answer.body == body) == (200, True, True)
        await cell.settled()
    for target in ("/kept", "/passed"):
        old, new = await cell.get(target), await viewer.request(target)
        old.headers.pop("transfer-encoding", None), old.headers.pop("connection", None)
        assert new.headers == {":status": "200", **old.headers}
    assert sum(each.target == "/kept" for each in origin.requests) == 1


async def test_ranges_conditions_and_heads(origin, viewer):
    origin.file("/v", body := content(3 * MIB))
    await viewer.request("/v")
    for first, last in [(0, 0), (5, 70_000), (MIB - 9, MIB + 9), (MIB // 2, 5 * MIB // 2)]:
        answer = await viewer.request("/v", {"range": f"bytes={first}-{last}"})
        assert (answer.status, answer.body) == (206, body[first : last + 1])
    assert (await viewer.request("/v", {"if-none-match": '"1"'})).status == 304
    head = await viewer.request("/v", method="HEAD")
    assert (head.headers["content-length"], head.body, head.has_ended) == (str(3 * MIB), b"", True)
    assert (await viewer.request("/v", {"range": "bytes=0-1,9-10"})).status == 206


async def test_a_request_inherits_nothing_from_the_one_before(origin, viewer):
    origin.add(None, lambda asked: asked.reply(f"{asked.target} {asked.headers.get('x')}".encode()))
    for target, value in [("/a", "1"), ("/b", "1"), ("/c", "1"), ("/c", "2"), ("/d", "2")] * 2:
        assert (await viewer.request(target, {"x": value})).body == f"{target} {value}".encode()


async def test_what_the_origin_is_sent(origin, start, certificates):
    cell = await start(toml="[[route]]\nforward_host = true")
    fields = [("cookie", "a=1"), ("te", "trailers"), ("cookie", "b=2"), ("x-forwarded-for", "x")]
    async with Http2Viewer(cell.tls_address, certificates) as viewer:
        await viewer.request("/a?b", fields)
    [asked] = origin.requests
    sent = [asked.headers.get(name) for name in ("host", "cookie", "te", "x-forwarded-for")]
    assert (asked.target, sent) == ("/a?b", ["localhost", "a=1; b=2", None, "127.0.0.1"])


@pytest.mark.parametrize("states_length", [True, False])
async def test_an_upload(origin, viewer, states_length):
    origin.add("/echo", lambda request: request.reply(request.body))
    body = content(3 * MIB)
    fields = {"expect": "100-continue"} | (
        {"content-length": str(len(body))} if states_length else {}
    )
    answer = viewer.send("/echo", fields, "PUT", ends=False)
    await viewer.until(lambda: answer.interim)
    await viewer.upload(answer, body)
    assert (await viewer.ended(answer)).body == body


async def test_early_hints_and_a_head_of_several_frames(origin, viewer):
    async def hint(request):
        request.writer.write(b"HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n")
        await request.reply(b"done", {"X-Long": "{" * 40_000})

    origin.add("/page", hint)
    answer = await viewer.request("/page", {"x-long": "{" * 30_000})
    assert answer.interim == [{":status": "103", "link": "</a>"}]
    assert (len(answer.headers["x-long"]), answer.body) == (40_000, b"done")


@pytest.mark.parametrize("window", [7001, 1 << 24])
async def test_many_streams_at_once_through_a_group(origin, cells, certificates, window):
    a, b = await cells.group(2, **certificates.for_viewers)
    bodies = {path_at_home(b, f"/{seed}"): content(20_000 * seed, seed) for seed in range(16)}
    for target, body in bodies.items():
        origin.file(target, body)
    async with Http2Viewer(a.tls_address, certificates, window) as viewer:
        for _ in range(2):
            targets = [*bodies] * 3
            answers = await asyncio.gather(*map(viewer.request, targets))
            assert [each.body for each in answers] == [bodies[each] for each in targets]
    assert len(origin.requests) == len(bodies)


async def test_streams_share_a_slow_link(origin, cell, certificates):
    origin.file("/large", large := content(4 * MIB))
    origin.file("/small", small := content(100_000))
    await cell.outcomes("/large", "/small")
    async with (
        Link(cell.tls_address[1], rate=4_000_000, round_trip=0.01) as link,
        Http2Viewer(("127.0.0.1", link.port), certificates, 1 << 24) as viewer,
    ):
        viewer.h2.increment_flow_control_window(1 << 24)
        first = viewer.send("/large")
        assert (await viewer.request("/small")).body == small
        assert not first.has_ended
        assert (await viewer.ended(first)).body == large


@pytest.mark.parametrize("headers", [FRESH, NO_STORE])
async def test_a_stalled_stream_holds_back_its_origin_and_no_other_stream(origin, viewer, headers):
    origin.file("/long", body := content(48 * MIB), headers)
    origin.file("/other", other := content(2 * MIB))
    stalled = viewer.send("/long", is_read=False)
    await viewer.until(lambda: len(stalled.body) == MIB)
    for _ in range(3):
        assert (await viewer.request("/other")).body == other
    assert (len(stalled.body), origin.bytes_sent < 32 * MIB) == (MIB, True)
    viewer.read_on(stalled)
    assert (await viewer.ended(stalled)).body == body


@pytest.mark.parametrize("headers", [FRESH, NO_STORE])
async def test_a_reset_stream_stops_its_fetch(origin, cell, viewer, headers):
    origin.file("/long", content(48 * MIB), headers)
    origin.file("/other")
    answer = viewer.send("/long", is_read=False)
    await viewer.until(lambda: answer.body)
    viewer.cancel(answer)
    await until(lambda: not cell.cache.backhaul.under_way)
    assert origin.bytes_sent < 32 * MIB
    assert (await viewer.request("/other")).body == b"content"


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("headers", [FRESH, NO_STORE])
async def test_a_cut_body_is_a_reset_stream(origin, viewer, headers, chunked):
    halves = origin.add("/v", Halves(body := content(200_000), headers, chunked))
    halves.breaks = halves.changes = True
    answer = viewer.send("/v")
    await viewer.until(lambda: answer.body)
    halves.go_on.set()
    await viewer.ended(answer)
    assert (answer.has_ended, answer.reset) == (False, INTERNAL_ERROR)
    assert body.startswith(answer.body)
    assert (await viewer.request("/none")).status == 404


async def test_draining_finishes_what_has_begun_and_refuses_the_rest(origin, start, certificates):
    cell = await start(drain_timeout=30)
    gate = origin.add("/v", Gate(origin.file("/file")))
    async with FrameViewer(cell.tls_address, certificates) as viewer:
        viewer.writer.write(viewer.headers(1, request_fields("/v")))
        await gate.reached.wait()
        stopping = asyncio.create_task(cell.stop())
        while not hasattr(goaway := await viewer.frame(), "last_stream_id"):
            pass
        assert (goaway.last_stream_id, goaway.error_code) == (1, 0)
        viewer.writer.write(viewer.headers(3, request_fields("/file")))
        assert await viewer.outcome(3) == (None, b"", REFUSED_STREAM)
        gate.opened.set()
        assert await viewer.outcome(1) == (200, b"content", None)
        assert await viewer.until_closed() == []
    await stopping


async def test_a_stalled_stream_and_then_the_idle_connection_time_out(origin, start, certificates):
    cell = await start(viewer_timeout=0.3)
    origin.file("/v", content(MIB))
    async with Http2Viewer(cell.tls_address, certificates, window=100) as viewer:
        stalled, silent = viewer.send("/v", is_read=False), viewer.send("/v", (), "PUT", ends=False)
        assert [(await viewer.ended(each)).reset for each in (stalled, silent)] == [CANCEL] * 2
        await viewer.until(lambda: viewer.is_closed)
        assert viewer.goaway.error_code == 0


async def test_a_viewer_that_reads_nothing_is_cut_off(origin, start, certificates):
    cell = await start(viewer_timeout=0.3)
    origin.file("/v", content(24 * MIB))
    async with Http2Viewer(cell.tls_address, certificates, window=1 << 30) as viewer:
        viewer.h2.increment_flow_control_window(1 << 30)
        viewer.writer.transport.pause_reading()
        viewer.send("/v")
        await until(lambda: origin.requests)
        await until(lambda: cell.status().connections == 0)


async def test_the_log_names_the_viewer_and_the_protocol(origin, start, certificates, tmp_path):
    log = tmp_path / "access.log"
    cell = await start(access_log=log, trusted_proxies="127.0.0.1", proxy_protocol="true")
    origin.file("/v", content(100_000))
    origin.add("/never", gate := Gate(None))
    preamble = b"PROXY TCP4 192.0.2.7 192.0.2.1 1 443\r\n"
    async with Http2Viewer(cell.tls_address, certificates, preamble=preamble) as viewer:
        await viewer.request("/v"), await cell.settled(), await viewer.request("/v")
        never = viewer.send("/never")
        await gate.reached.wait()
        viewer.cancel(never)
        await until(lambda: log.read_text().count("\n") == 3)
    lines = [json.loads(each) for each in log.read_text().splitlines()]
    assert {(each["client"], each["protocol"]) for each in lines} == {("192.0.2.7", "HTTP/2.0")}
    assert [(each["status"], each["bytes"], each["complete"]) for each in lines] == [
        *[(200, 100_000, True)] * 2,
        (499, 0, False),
    ]


async def test_a_closed_connection_is_freed_without_the_collector(origin, cell, certificates):
    origin.file("/v", content(3 * MIB))
    gc.disable()
    try:
        async with Http2Viewer(cell.tls_address, certificates) as viewer:
            await viewer.request("/v")
            stalled = viewer.send("/v", is_read=False)
            await viewer.until(lambda: stalled.body)
            [connection] = map(weakref.ref, cell._viewers.connections)
        await until(lambda: connection() is None, seconds=10)
    finally:
        gc.enable()
    assert cell._viewers.further_streams == 0

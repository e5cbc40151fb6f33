"""A short response that needs no task is the same as any other, and so is one that turns out to."""

import asyncio
import json

import pytest

from edgeproxy.fetch import backhaul, head_start, link
from edgeproxy.proxy.short_fetches import ShortFetch
from tests.support.cells import path_at_home, until
from tests.support.http2 import Http2Viewer
from tests.support.links import Link
from tests.support.origin import FRESH, MIB, File, Gate, Halves, content

NO_STORE = {"Cache-Control": "no-store"}
BODY = content(100_000)
ROUTES = """
[[route]]
path = "/bypass"
bypass = true
[[route]]
request_headers = {X-Key = "k"}
response_headers = {X-Added = "1"}
"""


@pytest.fixture
def ways(monkeypatch):
    """How each request with a head start has ended. However busy the machine, the link is quick."""
    monkeypatch.setattr(link, "QUICK_ROUND_TRIP", 60)
    monkeypatch.setattr(backhaul, "MEASURE_EVERY_SECONDS", 600)
    monkeypatch.setattr(head_start, "SWEEP_SECONDS", 600)
    taken = []
    for name, way in (("_send", "short"), ("go_the_long_way", "long")):

        def noting(*arguments, way=way, real=getattr(ShortFetch, name)):  # noqa: B008
            taken.append(way)
            return real(*arguments)

        monkeypatch.setattr(ShortFetch, name, noting)
    return taken


@pytest.fixture
def start(origin, cells, ways):
    async def start(**settings):
        cell = await cells.start(**{"origin_bandwidth": "10GB", "toml": ROUTES} | settings)
        await cell.get("/bypass/first"), await cell.get("/first")
        origin.requests.clear()
        return cell

    return start


@pytest.fixture
def impatient(monkeypatch, ways):
    monkeypatch.setattr(head_start, "SWEEP_SECONDS", 0.01)


CASES = {
    "stored": ("/a", File(BODY, FRESH | {"Set-Cookie": "a=1", "Vary": "X-Kind"}), "short"),
    "empty": ("/a", File(b""), "short"),
    "no-store": ("/a", File(BODY, NO_STORE | {"Connection": "x-hop", "X-Hop": "1"}), "short"),
    "bypassed": ("/bypass/a", File(BODY), "short"),
    "no lifetime": ("/a", File(BODY, {}, etag=None), "long"),
    "long": ("/a", File(content(2 * MIB)), "long"),
    "long, passed": ("/a", File(content(2 * MIB), NO_STORE), "long"),
    "chunked": ("/a", File(BODY, chunked=True), "long"),
    "a manifest": ("/a", File(b"#EXTM3U", FRESH | {"Content-Type": "audio/mpegurl"}), "long"),
    "a location": ("/a", File(BODY, NO_STORE | {"Location": "/b"}), "long"),
    "missing": ("/a", lambda request: request.reply(b"no", FRESH, 404), "long"),
}


@pytest.mark.parametrize("case", CASES)
async def test_either_way_all_is_the_same(origin, start, ways, monkeypatch, tmp_path, case):
    path, handler, way = CASES[case]
    origin.add(path, handler)

    async def observe(log):
        cell, seen = await start(name="a", access_log=log), []
        async with cell.connect() as viewer:
            for _ in range(3):
                response = await viewer.request(path, {"X-Kind": "k"})
                await cell.settled()
                seen.append((response.status, response.headers, response.body))
        counts = [
            await cell.metric(name) for name in ("origin_requests_total", "origin_bytes_total")
        ]
        outcomes = {
            name: (each.requests, each.bytes) for name, each in cell.cache.stats.outcomes.items()
        }
        asked = [(each.target, each.headers | {"cdn-loop": ""}) for each in origin.requests]
        await cell.stop()
        lines = [json.loads(each) for each in log.read_text().splitlines()]
        lines = [each | dict.fromkeys(("time", "delay_s", "duration_s", "host")) for each in lines]
        return seen, counts, outcomes, asked, lines

    with_head_start = await observe(tmp_path / "1.log")
    assert set(ways) == {way}
    monkeypatch.setattr(backhaul, "MEASURE_EVERY_SECONDS", 0)
    ways.clear()
    assert await observe(tmp_path / "2.log") == with_head_start
    assert ways == []


async def test_those_who_come_meanwhile_share_the_fetch(origin, start, ways):
    cell, gate = await start(), origin.add("/a", Gate(File(BODY)))
    asking = asyncio.gather(*(cell.get("/a") for _ in range(4)))
    await until(lambda: sum(len(each.answered.waiters) for each in cell.fetches) == 3)
    gate.opened.set()
    responses = await asking
    assert sorted(each.outcome for each in responses) == [*["collapsed"] * 3, "origin"]
    assert ({each.body for each in responses}, len(origin.requests), ways) == ({BODY}, 1, ["long"])


@pytest.mark.parametrize("was_uncacheable", [False, True])
async def test_what_was_asked_for_before_a_purge_is_not_kept(origin, start, ways, was_uncacheable):
    cell = await start()
    if was_uncacheable:
        origin.file("/a", headers=NO_STORE)
        await cell.get("/a")
    gate = origin.add("/a", Gate(File(b"old")))
    asking = asyncio.create_task(cell.get("/a"))
    await gate.reached.wait()
    origin.file("/a", b"new")
    await cell.purge(urls=["/a"])
    gate.opened.set()
    await asking
    assert (ways[-1], len(origin.requests)) == ("long", 1 + was_uncacheable)
    assert (await cell.get("/a")).body == b"new"


async def test_a_live_playlist_is_asked_for_once_a_request(origin, start, ways):
    cell, _ = await start(), origin.file("/live.m3u8", b"#EXTM3U", NO_STORE)
    await cell.outcomes(*["/live.m3u8"] * 3, headers={"Accept-Encoding": "br, gzip"})
    assert (ways, len(origin.requests)) == ([], 3)


async def test_an_unforeseen_error_leaves_no_viewer_waiting(origin, start, monkeypatch, caplog):
    cell, _ = await start(), origin.file("/a")
    monkeypatch.setattr(cell.cache.origin, "as_storable", None)
    assert await cell.outcomes("/a", "/a") == ["origin", "hit"]
    assert "failed to take a response" in caplog.text


async def test_what_has_become_cacheable_is_kept_at_once(origin, start):
    cell, file = await start(), origin.file("/a", headers=NO_STORE)
    assert await cell.outcomes("/a", "/a") == ["pass"] * 2
    file.headers = FRESH
    assert (await cell.outcomes("/a", "/a"), len(origin.requests)) == (["origin", "hit"], 3)


@pytest.mark.parametrize("headers", [FRESH, NO_STORE])
async def test_a_body_that_pauses_is_streamed_and_resumed(origin, start, ways, impatient, headers):
    cell, halves = await start(), origin.add("/a", Halves(BODY, headers))
    halves.breaks = True
    async with cell.connect() as viewer:
        begun = await viewer.begin("/a")
        await begun.read(at_least=1)
        halves.go_on.set()
        await begun.read()
    assert (begun.body, ways) == (BODY, ["long"])


async def test_a_silent_origin_times_out(origin, start, ways, impatient):
    cell = await start(origin_timeout=0.2)
    origin.add("/a", Gate(None))
    assert ((await cell.get("/a")).status, ways) == (504, ["long"])


async def test_a_connection_that_the_origin_closes_is_replaced(origin, start, ways):
    async def hang_up(request):
        origin.file("/a", BODY)
        request.hang_up()

    cell, _ = await start(), origin.add("/a", hang_up)
    assert ((await cell.get("/a")).body, ways) == (BODY, ["long"])


async def test_early_hints_arrive(origin, start, ways):
    async def hint(request):
        request.writer.write(b"HTTP/1.1 103 Early Hints\r\nLink: </b>\r\n\r\n")
        await request.reply(b"done")

    cell, _ = await start(), origin.add("/a", hint)
    async with cell.connect() as viewer:
        viewer.send("/a")
        assert [(await viewer.head()).status for _ in range(2)] == [103, 200]
    assert ways == ["long"]


@pytest.mark.parametrize("size", [10, MIB])
async def test_a_viewer_that_leaves_is_logged_and_leaves_nothing_open(
    origin, start, tmp_path, size
):
    cell = await start(access_log=(log := tmp_path / "log"))
    gate = origin.add("/a", Gate(File(content(size), NO_STORE)))
    async with cell.connect() as viewer:
        viewer.send("/a")
        await gate.reached.wait()
        viewer.leave()
        await until(lambda: not cell.status().connections)
    gate.opened.set()
    await until(lambda: '"/a"' in log.read_text())
    assert json.loads(log.read_text().splitlines()[-1])["complete"] is False
    await until(lambda: not [*cell.fetches, *cell.fetches.head_starts.waiting])


async def test_a_slow_reader_gets_its_pipelined_responses_in_order(origin, start, ways, stalled):
    cell, bodies = await start(), [content(250_000, seed) for seed in range(6)]
    viewer = await stalled(cell)
    for number, body in enumerate(bodies):
        origin.file(f"/{number}", body, NO_STORE if number % 2 else FRESH)
        viewer.send(f"/{number}")
    await until(viewer.is_waited_for)
    assert [(await viewer.response()).body for _ in bodies] == bodies
    assert ways == ["short"] * 6
    assert await cell.metric("response_bytes_total") == 1_500_000


async def test_over_tls_and_http_2(origin, start, ways, certificates):
    origin.file("/kept", BODY), origin.file("/empty", b""), origin.file("/passed", BODY, NO_STORE)
    async with Link(origin.port, tls=certificates.server) as secure:
        settings = certificates.for_viewers | certificates.for_origin
        cell = await start(origin=f"https://localhost:{secure.port}", **settings)
        async with Http2Viewer(cell.tls_address, certificates, window=30_000) as viewer:
            for target, body in {"/kept": BODY, "/empty": b"", "/passed": BODY}.items():
                answer = await viewer.request(target)
                assert (answer.body, answer.has_ended) == (body, True)
    assert (ways, cell._viewers.further_streams) == (["short"] * 3, 0)


async def test_in_a_group_only_the_home_asks_the_origin(origin, cells, ways):
    a, b = await cells.group(2, origin_bandwidth="10GB")
    origin.file(None, BODY)
    await a.get(path_at_home(a, "/first"))
    own, other = path_at_home(a), path_at_home(b)
    assert await a.outcomes(own, other) == ["origin", "origin"]
    assert await b.outcomes(own, other) == ["sibling", "hit"]
    assert (ways, len(origin.requests)) == (["short"], 3)


async def test_a_link_that_has_become_slow_gets_no_head_start(origin, cells):
    async with Link(origin.port) as way:
        cell = await cells.start(origin=f"http://127.0.0.1:{way.port}", origin_bandwidth="10GB")
        origin.file(None, headers=NO_STORE)
        await cell.get("/a")
        way.round_trip, [route] = 0.03, cell.router.routes

        async def is_known_to_be_slow():
            await cell.get("/a")
            return cell.cache.backhaul.link_of(route).is_slow

        await until(is_known_to_be_slow)
        assert cell.cache.backhaul.ready_origin(route) is None

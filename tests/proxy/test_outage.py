"""While the origin is away, what is complete plays on, and nobody waits for a timeout twice."""

import asyncio
import gzip

import pytest

from edgeproxy.fetch import silence
from edgeproxy.rules.fields import Fields
from edgeproxy.rules.outage import is_complete
from tests.support.cells import path_at_home, until
from tests.support.origin import MIB, File, Gate

LIVE = b"#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\na.ts\n"
ENDED = LIVE + b"#EXT-X-ENDLIST\n"
MULTIVARIANT = b"#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nindex.m3u8\n"
STATIC = b'<?xml version="1.0"?><MPD xmlns="urn:mpeg:dash:schema:mpd:2011" type="static"/>'
DYNAMIC = STATIC.replace(b"static", b"dynamic")
DAY = 86400


@pytest.mark.parametrize(
    ("manifest", "complete"),
    [
        (ENDED, True),
        (b"\xef\xbb\xbf" + ENDED.replace(b"\n", b"\r\n"), True),
        (ENDED.rstrip(), True),
        (MULTIVARIANT, True),
        (LIVE.replace(b"#EXTINF", b"#EXT-X-PLAYLIST-TYPE:VOD\n#EXTINF"), True),
        (LIVE.replace(b"#EXTINF", b"#EXT-X-PLAYLIST-TYPE:EVENT\n#EXTINF"), False),
        (LIVE, False),
        (LIVE + b"# no #EXT-X-ENDLIST yet\n", False),
        (b"#EXTM3U\n", False),
        (STATIC, True),
        (b"<dash:MPD minBufferTime='PT2S'>", True),
        (DYNAMIC, False),
        (b"<MPD id='a>b'\n type = 'dynamic'>", False),
        (b'<!-- <MPD type="static"> --><MPD type="dynamic">', False),
        (b"<html><MPD>", False),
        (b"<!--" * 100_000, False),
        (b"", False),
    ],
    ids=lambda each: repr(each)[:50],
)
def test_what_says_that_it_is_complete(manifest, complete):
    assert is_complete(manifest, Fields([])) == complete
    zipped = Fields([(b"Content-Encoding", b"gzip")])
    assert is_complete(gzip.compress(manifest), zipped) == complete
    assert not is_complete(manifest, zipped)


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize(
    ("path", "body", "control", "etag", "plays"),
    [
        ("/i.m3u8", ENDED, None, '"1"', True),
        ("/i.m3u8", ENDED, None, None, True),
        ("/i.m3u8", ENDED, "max-age=2", None, True),
        ("/i.m3u8", MULTIVARIANT, "max-age=0", '"1"', True),
        (
            "/i.m3u8",
            LIVE + b"#EXTINF:2,\na.ts\n" * (MIB // 7) + b"#EXT-X-ENDLIST",
            None,
            '"1"',
            True,
        ),
        ("/i.mpd", STATIC, None, '"1"', True),
        ("/i.m3u8", LIVE, "max-age=2", '"1"', False),
        ("/i.m3u8", LIVE, None, None, False),
        ("/i.mpd", DYNAMIC, None, '"1"', False),
        ("/i.m3u8", ENDED, "no-cache", '"1"', False),
        ("/i.m3u8", ENDED, "max-age=2, must-revalidate", '"1"', False),
        ("/i.m3u8", ENDED, "max-age=2, stale-if-error=5", '"1"', False),
        ("/i.m3u8", ENDED, "private", None, False),
    ],
    ids=lambda each: repr(each)[-24:],
)
async def test_a_manifest_after_days(origin, cells, clock, size, path, body, control, etag, plays):
    group = await cells.group(size)
    origin.file(path, body, {"Cache-Control": control} if control else {}, etag=etag)
    for _ in range(2):
        assert (await group[0].get(path)).body == body
        await group[0].settled()
    await origin.stop()
    clock.advance(3 * DAY)
    for cell in group:
        response = await cell.get(path)
        assert (response.status == 200, response.body == body) == (plays, plays)


async def test_a_manifest_with_no_validator_is_never_reused_while_the_origin_answers(origin, cell):
    file = origin.file("/i.m3u8", ENDED, {}, etag=None)
    await cell.get("/i.m3u8")
    file.body = LIVE
    assert (await cell.get("/i.m3u8")).body == LIVE
    await origin.stop()
    assert (await cell.get("/i.m3u8")).status == 502


async def test_such_a_manifest_is_not_kept_if_it_may_be_one_viewers(origin, cell):
    origin.file("/i.m3u8", ENDED, {}, etag=None)
    await cell.get("/i.m3u8", {"Cookie": "user=1"})
    assert len(cell.store) == 0


@pytest.mark.parametrize(
    ("accepted", "sent"),
    [("gzip, deflate, br, zstd", "gzip"), ("br", "br"), ("gzip;q=0, br", "gzip;q=0, br")],
)
async def test_a_manifest_is_asked_for_in_a_coding_that_a_cell_reads(origin, cell, accepted, sent):
    origin.file("/i.m3u8", ENDED)
    await cell.get("/i.m3u8", {"Accept-Encoding": accepted})
    assert origin.requests[0].headers["accept-encoding"] == sent


@pytest.mark.parametrize("control", [{}, {"Cache-Control": "public, max-age=0"}], ids=str)
async def test_segments_last_for_as_long_as_the_setting_now_says(origin, cells, clock, control):
    cell = await cells.start(toml="")
    origin.file("/a.ts", headers=control)
    await cell.get("/a.ts")
    await origin.stop()
    assert await cell.outcomes("/a.ts") == ["stale"]
    clock.advance(3 * DAY)
    assert (await cell.get("/a.ts")).status == 502
    await cell.reload_with('stale_if_unreachable = "30d"')
    assert await cell.outcomes("/a.ts") == ["stale"]
    await cell.reload_with('stale_if_unreachable = "0s"')
    assert (await cell.get("/a.ts")).status == 502


@pytest.mark.parametrize("size", [1, 3])
async def test_a_title_plays_through_a_silence_that_no_timeout_ends(
    origin, cells, clock, monkeypatch, size
):
    monkeypatch.setattr(silence, "SUSPECT_SECONDS", 0.1)
    group = await cells.group(size, origin_timeout="1h")
    bodies = {"/i.m3u8": ENDED} | {f"/{number}.ts": b"%d" % number for number in range(12)}
    files = {path: origin.file(path, body) for path, body in bodies.items()}
    await group[0].outcomes(*bodies)
    gates = [origin.add(path, Gate(file)) for path, file in files.items()]
    clock.advance(700)
    asked = len(origin.requests)
    async with asyncio.timeout(20):
        for path, body in bodies.items():
            response = await group[-1].get(path)
            assert (response.outcome, response.body) == ("stale", body)
    assert len(origin.requests) - asked <= 2 * size
    assert any(cell.status().links[0].away for cell in group)
    for gate in gates:
        gate.opened.set()
    await until(lambda: not any(cell.status().links[0].away for cell in group))
    clock.advance(700)
    assert "stale" not in await group[-1].outcomes(*bodies)


async def test_a_page_is_not_served_stale_for_a_mere_suspicion(origin, cell, clock, monkeypatch):
    monkeypatch.setattr(silence, "SUSPECT_SECONDS", 0)
    file = origin.file("/page")
    await cell.get("/page")
    gate = origin.add("/page", Gate(file))
    clock.advance(700)
    asking = asyncio.create_task(cell.get("/page"))
    await until(lambda: cell.status().links[0].away)
    await asyncio.wait([asking], timeout=0.3)
    gate.opened.set()
    assert (await asking).outcome == "revalidated"


@pytest.mark.parametrize("size", [1, 2])
async def test_once_the_origin_is_known_to_be_away_a_miss_fails_early(origin, cells, size):
    toml = '[[route]]\npath = "/quick"\norigin_timeout = "100ms"\n[[route]]'
    group = await cells.group(size, toml=toml, origin_timeout="1h")
    gate = origin.add(None, Gate(File(b"back")))
    assert (await group[-1].get("/quick/a")).status == 504
    async with asyncio.timeout(20):
        assert (await group[0].get(path := path_at_home(group[-1]))).status == 504
    gate.opened.set()
    await until(lambda: not any(cell.status().links[0].away for cell in group[-1:]))
    assert (await group[-1].get(path)).body == b"back"


async def test_a_copy_that_no_plan_knows_of_is_found(origin, cells):
    first, home, keeper = await cells.group(3)
    origin.file(path := path_at_home(home))
    keeper.group.ask_only((), use_homes=True)
    await keeper.get(path)
    await origin.stop()
    assert await first.outcomes(path) == ["sibling"]


async def test_a_route_can_give_video_no_special_treatment(origin, cells, clock):
    cell = await cells.start(toml="[[route]]\nride_out_outages = false")
    origin.file("/i.m3u8", ENDED)
    origin.file("/unvalidated.m3u8", ENDED, {}, etag=None)
    origin.file("/timeless.ts", headers={"Cache-Control": "max-age=0"})
    origin.file("/a.ts")
    await cell.outcomes(*origin.routes)
    assert len(cell.store) == 3
    await origin.stop()
    clock.advance(700)
    statuses = [(await cell.get(path)).status for path in origin.routes]
    assert statuses == [502, 502, 502, 200]


@pytest.mark.parametrize("is_held", [False, True])
async def test_a_route_can_have_each_request_wait_for_its_own_timeout(
    origin, cells, clock, is_held
):
    quick = '[[route]]\npath = "/quick"\norigin_timeout = "100ms"\n'
    cell = await cells.start(
        toml=quick + "[[route]]\nride_out_outages = false", origin_timeout="1h"
    )
    file = origin.file("/a.ts")
    if is_held:
        await cell.get("/a.ts")
    clock.advance(700)
    gate = origin.add("/quick", origin.add("/a.ts", Gate(file)))
    assert (await cell.get("/quick")).status == 504
    answered, _ = await asyncio.wait(
        [asking := asyncio.create_task(cell.get("/a.ts"))], timeout=0.8
    )
    gate.opened.set()
    assert not answered and (await asking).body == file.body

"""A playing viewer finds its next segments ready."""

import asyncio
import gzip
from datetime import UTC, datetime

import pytest

from edgeproxy.video import learning, playbacks
from tests.support.cells import until
from tests.support.links import Link
from tests.support.origin import FRESH, MIB, File, Gate, Halves, content
from tests.support.viewing import (
    WAITED,
    asked_of,
    at_rest,
    make_slow,
    multivariant,
    names,
    play,
    playlist,
    publish,
    watch,
)
from tests.support.wire import StrictViewer

INDEX = "/t/index.m3u8"
NO_STORE = {"Cache-Control": "no-store"}


@pytest.fixture
async def cell(cells):
    make_slow(started := await cells.start())
    return started


def mpd(inner, attributes='mediaPresentationDuration="PT6S"'):
    representation = f'<Representation id="v" bandwidth="2400000">{inner}</Representation>'
    period = f'<Period start="PT0S"><AdaptationSet>{representation}</AdaptationSet></Period>'
    return f"<MPD {attributes}>{period}</MPD>".encode()


async def test_only_the_first_segment_waits_and_each_is_fetched_once(cell, origin):
    segments = publish(origin)
    assert await watch(cell, INDEX, *segments) == ["origin", "origin", *["hit"] * 7]
    assert sorted(asked_of(origin)) == sorted(segments)
    assert cell.stats.read_ahead_bytes == {"fetched": 7000, "used": 7000, "wasted": 0}


@pytest.mark.parametrize("settings", [{"read_ahead": 0}, {"read_ahead": 1}, {}])
async def test_the_setting_is_the_most(cells, origin, settings):
    make_slow(cell := await cells.start(**settings), round_trip=10)
    first, *_ = publish(origin)
    await cell.outcomes(INDEX, first)
    if cell.read_ahead:
        await at_rest(cell)
    assert len(asked_of(origin)) == 1 + settings.get("read_ahead", 4)


async def test_a_quick_link_gets_none(cell, origin):
    make_slow(cell, bandwidth=10**9, round_trip=0.001)
    first, *_ = publish(origin)
    await watch(cell, INDEX, first)
    assert asked_of(origin) == [first]


async def test_a_group_fetches_each_segment_once_for_viewers_at_all_its_cells(cells, origin):
    make_slow(*(group := await cells.group(3)))
    segments = publish(origin, count=12)
    watched = await asyncio.gather(*(watch(each, INDEX, *segments) for each in group))
    assert not set(WAITED) & {outcome for each in watched for outcome in each[2:]}
    assert sorted(asked_of(origin)) == sorted(segments)


@pytest.mark.parametrize(
    "served",
    [
        {"headers": NO_STORE},
        {"headers": {}, "etag": None},
        {"headers": NO_STORE, "chunked": True},
        {"chunked": True},
        {"headers": FRESH | {"Content-Encoding": "gzip"}},
        {"headers": NO_STORE | {"Content-Encoding": "gzip"}},
    ],
)
@pytest.mark.parametrize("asked", [{}, {"Range": "bytes=0-"}])
async def test_a_manifest_teaches_however_it_is_served(cell, origin, served, asked):
    segments, body = publish(origin), origin.routes[INDEX].body
    is_coded = "Content-Encoding" in served.get("headers", ())
    origin.file(INDEX, gzip.compress(body) if is_coded else body, **served)
    await watch(cell, INDEX, headers=asked)
    assert await watch(cell, *segments[:2]) == ["origin", "hit"]


@pytest.mark.parametrize("asked", [{}, {"If-None-Match": '"1"'}])
@pytest.mark.parametrize("way", ["memory", "disk", "revalidated", "sibling", "two slices"])
async def test_a_manifest_teaches_wherever_it_is_held(cells, origin, clock, way, asked):
    segments = publish(origin)
    group = await cells.group(2) if way == "sibling" else [await cells.start()]
    cell = group[-1]
    if way == "two slices":
        origin.routes[INDEX].body += b"#" * MIB
    await group[0].order("prefetch", urls=[INDEX], follow=False)
    if way == "disk":
        await cell.restart()
    clock.advance(1000 if way == "revalidated" else 0)
    make_slow(*group)
    await watch(cell, INDEX, headers=asked)
    await watch(cell, segments[0])
    assert segments[1] in asked_of(origin)


async def test_a_manifest_is_known_by_its_type_and_may_be_on_a_bypass_route(cells, origin):
    make_slow(cell := await cells.start(toml="[[route]]\npath = '/api'\nbypass = true"))
    segments = publish(origin)
    origin.file("/api/play", playlist(segments), {"Content-Type": "application/x-mpegURL"})
    assert await watch(cell, "/api/play", *segments[:2]) == ["pass", "origin", "hit"]


async def test_a_version_is_read_once(cell, origin, monkeypatch):
    read, real = [], learning.fill_listing
    monkeypatch.setattr(learning, "fill_listing", lambda *given: read.append(real(*given)))
    passed = origin.file(INDEX, playlist(names(3)), NO_STORE)
    origin.file("/held.m3u8", playlist(names(3)))
    await watch(cell, *[INDEX, "/held.m3u8"] * 3, f"{INDEX}?_HLS_msn=4")
    passed.body, passed.headers["Content-Encoding"] = gzip.compress(passed.body), "gzip"
    await watch(cell, INDEX)
    assert len(read) == 2
    del passed.headers["Content-Encoding"]
    passed.replace(playlist(names(4)))
    await watch(cell, INDEX)
    assert len(read) == 3


async def test_a_request_that_overtakes_the_reading_of_its_manifest_counts(cell, origin):
    segments = publish(origin)
    origin.routes[INDEX].body += b"#\n" * 50_000
    await cell.outcomes(INDEX, segments[0])
    await at_rest(cell)
    assert segments[1] in asked_of(origin)


async def test_hits_in_memory_set_it_off(cell, origin):
    segments = publish(origin)
    await watch(cell, segments[0], INDEX)
    assert await watch(cell, *segments[:2]) == ["hit", "hit"]


async def test_stale_segments_are_revalidated_ahead(cell, origin, clock):
    segments = publish(origin)
    await watch(cell, INDEX, *segments)
    clock.advance(1000)
    assert await watch(cell, *segments) == ["revalidated", *["hit"] * 7]


async def test_sound_and_pictures_are_followed_apart_with_imported_variables(cell, origin):
    video, audio = publish(origin, "/t/v"), publish(origin, "/t/a")
    listed = playlist(f"{{$root}}{each[2:]}" for each in audio)
    imports = listed.replace(b"\n", b'\n#EXT-X-DEFINE:IMPORT="root"\n', 1)
    origin.file("/t/a/index.m3u8", imports)
    group = b'#EXT-X-DEFINE:NAME="root",VALUE="/t"\n#EXT-X-MEDIA:TYPE=AUDIO,URI="a/index.m3u8"\n'
    origin.file(INDEX, multivariant({"v/index.m3u8": 8000}) + group)
    await watch(cell, INDEX, "/t/v/index.m3u8", "/t/a/index.m3u8", video[0], audio[0])
    both = [each for pair in zip(video[1:], audio[1:], strict=True) for each in pair]
    assert set(await watch(cell, *both)) == {"hit"}


@pytest.mark.parametrize(("first", "then"), [("v", "hit"), ("a", "origin")])
async def test_after_a_seek_the_sound_is_fetched_with_the_pictures(cell, origin, first, then):
    tracks = {"v": publish(origin, "/t/v", 40, 9000), "a": publish(origin, "/t/a", 20, seconds=2)}
    group = b'#EXT-X-MEDIA:TYPE=AUDIO,URI="a/index.m3u8"\n'
    origin.file(INDEX, multivariant({"v/index.m3u8": 8000}) + group)
    await watch(cell, INDEX, "/t/v/index.m3u8", "/t/a/index.m3u8", tracks["v"][0], tracks["a"][0])
    sought = {"v": tracks["v"][31], "a": tracks["a"][15]}
    assert await watch(cell, sought.pop(first), *sought.values()) == ["origin", then]


@pytest.mark.parametrize("kind", ["hls", "list", "base"])
async def test_byte_ranges_of_one_file(cell, origin, kind):
    size, film = 700_000, origin.file("/t/film.mp4", content(7_000_000))
    spans = [f"{start}-{start + size - 1}" for start in range(0, len(film.body), size)]
    listed = "".join(f'<SegmentURL mediaRange="{each}"/>' for each in spans)
    inner = {"list": f'<SegmentList duration="1">{listed}</SegmentList>', "base": "<SegmentBase/>"}
    if kind == "hls":
        origin.file(INDEX, playlist([f"#EXT-X-BYTERANGE:{size}\nfilm.mp4"] * len(spans)))
    else:
        whole = f"<BaseURL>film.mp4</BaseURL>{inner[kind]}"
        origin.file(INDEX, mpd(whole, 'mediaPresentationDuration="PT10S"'))
    await watch(cell, INDEX)
    outcomes, received = [], b""
    for span in spans:
        response = await cell.get("/t/film.mp4", {"Range": f"bytes={span}"})
        outcomes, received = [*outcomes, response.outcome], received + response.body
        await at_rest(cell)
    assert received == film.body and set(outcomes[1:]) == {"hit"}
    assert cell.stats.read_ahead_bytes["used"] >= 4 * MIB
    assert origin.bytes_sent < len(film.body) + 2000


async def test_a_dash_template_with_segments_of_several_slices(cell, origin):
    origin.file("/t/m.mpd", mpd('<SegmentTemplate media="$Number$.m4s" duration="2"/>'))
    segments = [f"/t/{number}.m4s" for number in (1, 2, 3)]
    for each in segments:
        origin.file(each, content(2 * MIB + 5))
    assert await watch(cell, "/t/m.mpd", *segments) == ["origin", "origin", "hit", "hit"]
    assert cell.stats.read_ahead_bytes["used"] == 4 * MIB + 10


async def test_a_live_playlist_has_its_new_segment_fetched_for_a_viewer_at_the_edge(cell, origin):
    segments = publish(origin)
    live = origin.file(INDEX, playlist(segments[:3], ended=False), NO_STORE)
    await watch(cell, INDEX, *segments[1:3])
    for newest in range(3, 8):
        assert segments[newest] not in asked_of(origin)
        live.replace(playlist(segments[newest - 2 : newest + 1], ended=False))
        assert await watch(cell, INDEX, segments[newest]) == ["pass", "hit"]


async def test_a_live_playlist_that_nobody_plays_has_nothing_fetched(cell, origin):
    live = origin.file(INDEX, playlist(names(3), ended=False), NO_STORE)
    await watch(cell, INDEX)
    live.replace(playlist(names(4), ended=False))
    await watch(cell, INDEX)
    assert not asked_of(origin)


async def test_a_dynamic_mpd_has_segments_fetched_as_they_become_available(cell, origin, clock):
    began = datetime.fromtimestamp(clock() - 1_000_001, UTC).isoformat()
    live = f'type="dynamic" availabilityStartTime="{began}" timeShiftBufferDepth="PT30S"'
    origin.file("/t/m.mpd", mpd('<SegmentTemplate media="$Number$.m4s" duration="2"/>', live))
    origin.add(None, File(b"segment"))
    await watch(cell, "/t/m.mpd", "/t/499999.m4s")
    assert asked_of(origin) == ["/t/499999.m4s", "/t/500000.m4s"]
    await watch(cell, "/t/500000.m4s")
    clock.advance(2)
    await until(lambda: asked_of(origin)[2:] == ["/t/500001.m4s"])
    # The player need never ask for such a manifest again.
    clock.advance(110)
    await watch(cell, "/t/500056.m4s")
    clock.advance(100)
    await watch(cell, "/t/500105.m4s")
    assert "/t/500106.m4s" in asked_of(origin) and "/t/500107.m4s" not in asked_of(origin)
    clock.advance(1000)
    await watch(cell, "/t/m.mpd", "/t/500605.m4s")
    assert "/t/500606.m4s" in asked_of(origin)


@pytest.mark.parametrize("move", ["seek", "switch", "initialise", "silence"])
async def test_what_is_no_longer_wanted_is_called_off(cell, origin, monkeypatch, move):
    low, high = publish(origin, "/t/low", count=20), publish(origin, "/t/high")
    origin.file(INDEX, multivariant({"low/index.m3u8": 8000, "high/index.m3u8": 9000}))
    origin.routes["/t/high/index.m3u8"].body += b'#EXT-X-MAP:URI="init.mp4"\n'
    origin.file("/t/high/init.mp4")
    gate = origin.add(low[1], Gate(File(b"late")))
    await watch(cell, INDEX, "/t/low/index.m3u8", "/t/high/index.m3u8")
    await cell.get(low[0])
    await gate.reached.wait()
    if move == "silence":
        monkeypatch.setattr(playbacks, "GONE_SECONDS", -2)
    else:
        await cell.get({"seek": low[12], "switch": high[1], "initialise": "/t/high/init.mp4"}[move])
    await until(lambda: cell.read_ahead.is_idle)


async def test_a_viewer_who_joins_before_the_head_counts_as_having_used_it(cell, origin):
    first, second = publish(origin, count=2)
    gate = origin.add(second, Gate(File(b"late")))
    await watch(cell, INDEX)
    await cell.get(first)
    await gate.reached.wait()
    joining = asyncio.create_task(cell.get(second))
    await until(lambda: any(len(each.answered.waiters) == 2 for each in cell.fetches))
    gate.opened.set()
    assert (await joining).outcome == "collapsed"
    await at_rest(cell)
    assert cell.stats.read_ahead_bytes == {"fetched": 4, "used": 4, "wasted": 0}


async def test_a_segment_that_is_on_its_way_has_the_delay_of_a_miss(cells, origin):
    make_slow(cell := await cells.start(), round_trip=2)
    first, second = publish(origin, count=2)
    halves = origin.add(second, Halves(content(1000)))
    await cell.outcomes(INDEX, first)
    await until(
        lambda: any(
            each.response and each.request.to.target.decode() == second for each in cell.fetches
        )
    )
    async with cell.connect() as viewer:
        begun = asyncio.create_task(viewer.begin(second))
        assert not (await asyncio.wait([begun], timeout=0.2))[0]
        halves.go_on.set()
        assert (await (await begun).read()).body == halves.file.body


async def test_a_slow_reader_over_tls(cells, origin, certificates):
    make_slow(cell := await cells.start(**certificates.for_viewers))
    segments = publish(origin, size=300_000)
    async with StrictViewer(cell.tls_address, **certificates.client) as viewer:
        await viewer.request(INDEX)
        for number, target in enumerate(segments[:3]):
            response = await (await viewer.begin(target)).read_slowly(0.002)
            assert response.body == content(300_000, number)
            assert response.outcome == ("hit" if number else "origin")
            await at_rest(cell)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 3])
async def test_a_cold_title_over_a_satellite_link(cells, origin, size):
    segments = publish(origin, count=20, size=250_000)
    async with Link(origin.port, rate=2_500_000, round_trip=0.6) as link:
        cell, *_ = await cells.group(size, origin=link.url)
        await cell.get(INDEX)
        outcomes = await play(cell, segments, seconds=1)
    assert sum(each in WAITED for each in outcomes) <= 3
    assert len(asked_of(origin)) <= 24

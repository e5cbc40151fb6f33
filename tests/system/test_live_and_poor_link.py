"""The recipes for live streams and for a poor link do what their pages say."""

import re
from collections import Counter

import pytest

from tests.support.cells import until
from tests.support.origin import content
from tests.support.programs import require
from tests.support.recipes import ORIGIN, Terminal, block, page, steps
from tests.support.site import check_body, publish
from tests.support.web_servers import requests_of

LIVE, POOR_LINK = page("recipes/live"), page("recipes/poor-link")
DAY = 86_400


def playlist(count):
    segments = "".join(f"#EXTINF:4,\n{number}.ts\n" for number in range(count))
    return f"#EXTM3U\n#EXT-X-TARGETDURATION:4\n{segments}".encode()


def viewer_port(cell):
    return {"127.0.0.1:8080": "{}:{}".format(*cell.viewer_address)}


@pytest.fixture
async def packager(web_servers, site):
    publish(site / "live/index.m3u8", playlist(0), modified=None)
    return await web_servers.start("nginx")


@pytest.mark.parametrize("size", [1, 3])
async def test_live_manifests_stay_fresh_and_segments_are_fetched_once(
    packager, cells, site, clock, size
):
    settings = {"origin": None, "toml": block(LIVE, "toml", {ORIGIN: packager.url})}
    group = await cells.group(size, **settings) if size > 1 else [await cells.start(**settings)]
    for count in range(1, 5):
        files = {
            f"{count - 1}.ts": content(50_000, count),
            "index.m3u8": playlist(count),
            "index.mpd": b'<MPD type="dynamic"/>' + b"\n" * count,
        }
        for name, body in files.items():
            publish(site / "live" / name, body, modified=None)
        clock.advance(1)
        for cell in group * 2:
            for name, body in files.items():
                check_body(await cell.get(f"/live/{name}"), 200, body)
    clock.advance(100)
    for cell in group:
        check_body(await cell.get("/live/0.ts"), 200, content(50_000, 1))
    asked = Counter(each.uri for each in await requests_of(group, packager))
    assert [asked[f"/live/{number}.ts"] for number in range(4)] == [1] * 4
    assert (asked["/live/index.m3u8"], asked["/live/index.mpd"]) == (4, 4)


async def test_a_live_segment_that_was_asked_for_too_early_is_not_hidden(packager, cells, site):
    cell = await cells.start(origin=None, toml=block(LIVE, "toml", {ORIGIN: packager.url}))
    assert (await cell.get("/live/0.ts")).status == 404
    publish(site / "live/0.ts", b"segment", modified=None)
    check_body(await cell.get("/live/0.ts"), 200, b"segment")


async def test_the_check_of_a_live_stream(packager, cells, clock, tmp_path):
    require("curl")
    cell = await cells.start(origin=None, toml=block(LIVE, "toml", {ORIGIN: packager.url}))
    at_once, later = steps(LIVE, viewer_port(cell) | {"sleep 1; ": ""})
    await Terminal(tmp_path).follow(at_once)
    clock.advance(1)
    await Terminal(tmp_path).follow(later)


async def start_aboard(cells, url):
    return await cells.start(
        origin=None, toml=block(POOR_LINK, "toml", {"https://video.example.com": url})
    )


async def test_a_prefetched_title_plays_after_weeks_without_the_origin(cells, clock, tmp_path):
    require("ffmpeg")
    (tmp_path / "library.txt").write_text("/titles/1/master.m3u8\n")
    command = "edgeproxy origin --listen 127.0.0.1:0 --delay 0 --title-length 4s"
    with Terminal(tmp_path).running(command) as (_, printed):
        await until(lambda: "MP4" in printed())
        cell = await start_aboard(cells, re.search(r"http://[\d.:]+", printed())[0])
        terminal = Terminal.beside(cell, tmp_path)
        shorter = {"94 of 94 URLs, 21.8 MB": "10 of 10 URLs, ... MB"}
        prefetch, play = steps(POOR_LINK, viewer_port(cell) | shorter)
        await terminal.follow(prefetch)
    clock.advance(21 * DAY)
    await terminal.follow(play)
    # ffmpeg passes over a segment that it cannot get.
    for rate in (400, 800, 1600):
        for number in (0, 1):
            assert (await cell.get(f"/titles/1/{rate}k/{number}.ts")).status == 200
    assert (await cell.get("/titles/2/master.m3u8")).status == 502


async def test_a_key_with_no_lifetime_outlasts_an_outage_of_a_month(origin, cells, clock):
    origin.file("/film.key", b"key", headers={})
    cell = await start_aboard(cells, origin.url)
    no_cache = {"Cache-Control": "no-cache"}
    assert await cell.outcomes("/film.key", "/film.key", headers=no_cache) == ["origin", "hit"]
    await origin.stop()
    clock.advance(36 * DAY)
    check_body(await cell.get("/film.key"), 200, b"key")
    clock.advance(2 * DAY)
    assert (await cell.get("/film.key")).status == 502

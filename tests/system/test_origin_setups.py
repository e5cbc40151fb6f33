"""nginx as it is met in the field: mirrored, limited, restarted, redirecting and live."""

import asyncio
import gzip
import time
from contextlib import contextmanager
from itertools import cycle

import pytest

from tests.support.cells import until
from tests.support.matrix import matrix, start_cells
from tests.support.origin import MIB
from tests.support.recipes import ORIGIN, block, page, recipe
from tests.support.site import append, check_body, check_range, film, publish
from tests.support.web_servers import KINDS, body_bytes, check_fetched_once, requests_of

LAYOUTS = ["lone", "group"]
LIVE = page("recipes/live")
DOWNLOADS = {"whole": (200, {}), "ranged": (206, {"Range": "bytes=0-"})}
ACCEPTED_CODINGS = [
    "gzip",
    "gzip, deflate, br",
    "identity",
    "identity;q=1, *;q=0",
    "gzip, deflate, br, zstd",
    "br;q=1.0, gzip;q=0.8, *;q=0.1",
    None,
]
A_SECOND_OF_VIDEO = 300_000


@pytest.fixture
def clock():
    return time.time


async def total(group, metric):
    return sum([await cell.metric(metric) for cell in group])


async def start_mirrors(web_servers):
    """The first has nginx's own ETags. The second's differ, as another file system's might."""
    other_tag = """etag off; add_header ETag '"other"';"""
    return [await web_servers.start("nginx", extra) for extra in ("", other_tag)]


async def start_mirrors_behind_one_name(web_servers):
    mirrors = await start_mirrors(web_servers)
    in_turn = f"upstream mirrors {{ {' '.join(f'server {m.authority};' for m in mirrors)} }}"
    name = await web_servers.start(
        "nginx", "location / { proxy_pass http://mirrors; proxy_buffering off; }", http=in_turn
    )
    return name, mirrors


@matrix([("group", "whole")], layout=LAYOUTS, download=DOWNLOADS)
async def test_mirrors_behind_one_name(web_servers, site, cells, layout, download):
    publish(site / "film.mp4", film())
    name, mirrors = await start_mirrors_behind_one_name(web_servers)
    toml = recipe("Mirrors", {'["http://a.example.net", "http://b.example.net"]': f'"{name.url}"'})
    group = await start_cells(cells, layout, toml=toml)

    for start in (5 * MIB, 20 * MIB):  # One slice from each.
        await check_range(group[0], "/film.mp4", film(), start, 1000)
    status, headers = DOWNLOADS[download]
    for cell in group:
        check_body(await cell.get("/film.mp4", headers), status, film())
    assert all(mirror.log() for mirror in mirrors)
    await check_fetched_once(group, film(), name)


async def test_without_the_setting_a_warning_names_it(web_servers, site, cells, caplog):
    publish(site / "film.mp4", film())
    name, _ = await start_mirrors_behind_one_name(web_servers)
    cell = await cells.start(origin=name.url)
    assert (await cell.get("/film.mp4", {"Range": "bytes=0-"})).cut
    assert 'validator = "last-modified"' in caplog.text


@matrix([("lone",)], layout=LAYOUTS)
async def test_a_download_goes_on_from_the_other_mirror(web_servers, site, cells, layout):
    publish(site / "film.mp4", film())
    first, second = await start_mirrors(web_servers)
    toml = recipe(
        "Mirrors", {"http://a.example.net": first.url, "http://b.example.net": second.url}
    )
    group = await start_cells(cells, layout, toml=toml)
    async with group[0].connect() as viewer:
        response = await (await viewer.begin("/film.mp4")).read(at_least=2 * MIB)
        first.kill()
        check_body(await response.read(), 200, film())
    await until(second.log)


@matrix([("group", "segment")], layout=LAYOUTS, size=["segment", "film"])
async def test_accept_encoding_does_not_multiply_video(web_servers, site, cells, layout, size):
    content = film()[: {"segment": A_SECOND_OF_VIDEO, "film": 3 * MIB}[size]]
    publish(site / "video.mp4", content)
    server = await web_servers.start("nginx", "add_header Vary Accept-Encoding;")
    group = await start_cells(cells, layout, origin=server.url)
    for codings, cell in zip(ACCEPTED_CODINGS, cycle(group)):
        response = await cell.get("/video.mp4", {"Accept-Encoding": codings} if codings else {})
        check_body(response, 200, content)
    log = await requests_of(group, server)
    assert body_bytes(log) <= 2 * len(content), log


@matrix([("group", "gzip")], layout=LAYOUTS, first=["gzip", "identity"])
async def test_nobody_gets_a_coding_that_they_refuse(web_servers, site, cells, layout, first):
    content = b"WEBVTT\n\n" + b"00:00.000 --> 00:01.000\nHello\n\n" * 100
    publish(site / "subtitles.vtt", content)
    compressing = "gzip on; gzip_types *; gzip_vary on; gzip_proxied any;"
    server = await web_servers.start("nginx", compressing)
    group = await start_cells(cells, layout, origin=server.url)
    compressed = 0
    for codings, cell in zip([first, *ACCEPTED_CODINGS, "br", "gzip;q=0"], cycle(group)):
        response = await cell.get("/subtitles.vtt", {"Accept-Encoding": codings} if codings else {})
        if "content-encoding" in response.headers:
            assert codings not in (None, "identity", "identity;q=1, *;q=0", "br", "gzip;q=0")
            assert gzip.decompress(response.body) == content
            compressed += 1
        else:
            check_body(response, 200, content)
    assert compressed or first == "identity"


@matrix([("group", "ranged")], layout=LAYOUTS, download=DOWNLOADS)
async def test_a_download_outlasts_a_request_limit(web_servers, site, cells, layout, download):
    publish(site / "film.mp4", film())
    # So low that even a few requests meet it.
    server = await web_servers.start(
        "nginx",
        "limit_req zone=all;" + recipe("nginx", language="nginx"),
        http="limit_req_zone $server_port zone=all:64k rate=1r/s;",
    )
    group = await start_cells(cells, layout, origin=server.url)
    status, headers = DOWNLOADS[download]
    check_body(await group[0].get("/film.mp4", headers), status, film())
    log = await requests_of(group, server)
    refused = [each for each in log if each.status == 429]
    assert refused or layout == "lone"
    assert len(log) - len(refused) <= 12, log
    assert len(refused) <= 24, log


@matrix([("group", "whole")], layout=LAYOUTS, download=DOWNLOADS)
async def test_a_download_outlasts_a_restart(web_servers, site, cells, layout, download):
    publish(site / "film.mp4", film())
    server = await web_servers.start("nginx")
    group = await start_cells(cells, layout, origin=server.url)
    status, headers = DOWNLOADS[download]

    async def is_missed():
        return rest.done() or await total(group, "origin_failures_total")

    async with group[0].connect() as viewer:
        response = await (await viewer.begin("/film.mp4", headers)).read(at_least=2 * MIB)
        server.kill()
        rest = asyncio.create_task(response.read())
        await until(is_missed)
        await server.start()
        check_body(await rest, status, film())
    assert await total(group, "origin_failures_total") > 0


@matrix([("group",)], layout=LAYOUTS)
async def test_a_redirect_to_storage_is_followed_and_kept(web_servers, site, cells, layout):
    content = film()
    publish(site / "bucket" / "film.mp4", content)
    storage = await web_servers.start("nginx", 'if ($arg_signature = "") { return 403; }')
    application = await web_servers.start(
        "nginx",
        f"""
        if ($http_authorization != "Bearer the-cells-token") {{ return 401; }}
        return 302 {storage.url}/bucket$uri?signature=$request_id;
        """,
    )
    names = {ORIGIN: application.url, "storage.example.net": storage.authority}
    group = await start_cells(cells, layout, toml=recipe("Redirects to storage", names))

    await check_range(group[0], "/film.mp4", content, 17 * MIB, 1000)
    response = await group[0].get("/film.mp4", {"Cookie": "session=1"})
    check_body(response, 200, content)
    assert "signature" not in str(response.headers)
    await check_fetched_once(group, content, application, storage)
    assert {each.credentials for each in storage.log()} == {""}
    assert any("session=1" in each.credentials for each in application.log())

    asked = await total(group, "origin_requests_total")
    check_body(await group[-1].get("/film.mp4"), 200, content)
    assert await total(group, "origin_requests_total") == asked


@matrix([("nginx",)], kind=KINDS)
async def test_nine_viewers_share_a_segment_written_this_second(web_servers, site, cells, kind):
    server, content = await web_servers.start(kind), film()[:A_SECOND_OF_VIDEO]
    group = await start_cells(cells, "group", origin=server.url)
    publish(site / "live-1.ts", content, modified=None)
    for cell in group * 3:
        check_body(await cell.get("/live-1.ts"), 200, content)
    log = await requests_of(group, server)
    assert body_bytes(log) <= 2 * len(content), log
    # Express says max-age=0, so it must be asked each time.
    assert len(log) <= 2 or kind == "express", log


async def start_recording(web_servers, site, cells, kind, layout):
    publish(site / "recording.ts", b"", modified=None)
    server = await web_servers.start(kind)
    return await start_cells(cells, layout, toml=block(LIVE, "toml", {ORIGIN: server.url}))


@matrix([("nginx", "group")], kind=KINDS, layout=LAYOUTS)
async def test_a_growing_recording_is_read_by_ranges(web_servers, site, cells, kind, layout):
    group = await start_recording(web_servers, site, cells, kind, layout)
    starts = range(0, 12 * A_SECOND_OF_VIDEO, A_SECOND_OF_VIDEO)
    for start in starts:
        append(site / "recording.ts", film()[start : start + A_SECOND_OF_VIDEO])
        for cell in group:
            await check_range(cell, "/recording.ts", film(), start, A_SECOND_OF_VIDEO)
    for start, cell in zip(starts, cycle(group)):
        await check_range(cell, "/recording.ts", film(), start, A_SECOND_OF_VIDEO)
    beyond = await group[0].get("/recording.ts", {"Range": f"bytes={starts.stop}-"})
    assert beyond.status == 416


@contextmanager
def always_growing(path):
    """As ffmpeg writes: no two of the origin's responses need have the same length or ETag."""

    async def record():
        for start in range(path.stat().st_size, len(film()), 4096):
            append(path, film()[start : start + 4096])
            await asyncio.sleep(0.002)

    recording = asyncio.create_task(record())
    try:
        yield
    finally:
        recording.cancel()


@matrix([("nginx", "group")], kind=KINDS, layout=LAYOUTS)
async def test_and_so_is_one_that_never_stops_growing(web_servers, site, cells, kind, layout):
    group = await start_recording(web_servers, site, cells, kind, layout)
    with always_growing(path := site / "recording.ts"):
        for start, cell in zip(range(0, 3 * MIB, A_SECOND_OF_VIDEO), cycle(group)):
            await until(lambda end=start + A_SECOND_OF_VIDEO: path.stat().st_size >= end)
            await check_range(cell, "/recording.ts", film(), start, A_SECOND_OF_VIDEO)


@matrix([("nginx", "group", "ranged")], kind=KINDS, layout=LAYOUTS, download=DOWNLOADS)
async def test_a_late_viewer_gets_all_that_has_been_recorded(
    web_servers, site, cells, kind, layout, download
):
    group = await start_recording(web_servers, site, cells, kind, layout)
    append(site / "recording.ts", film()[: 20 * MIB])
    status, headers = DOWNLOADS[download]
    with always_growing(site / "recording.ts"):
        for cell in group * 2:
            response = await cell.get("/recording.ts", headers)
            check_body(response, status, film()[: max(len(response.body), 20 * MIB)])

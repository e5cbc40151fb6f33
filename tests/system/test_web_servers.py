"""A film from nginx, Apache, Caddy and Express, each as it comes."""

import asyncio
import time
from email.parser import BytesParser
from urllib.parse import urljoin

import pytest

from tests.support.matrix import matrix, start_cells
from tests.support.origin import MIB
from tests.support.recipes import ORIGIN, recipe
from tests.support.site import check_body, check_range, film, publish
from tests.support.web_servers import KINDS, body_bytes, check_fetched_once, requests_of
from tests.support.wire import StrictViewer

ONE_OF_EACH = [
    ("nginx", "lone", "tls"),
    ("apache", "group", "plain"),
    ("caddy", "group", "tls"),
    ("express", "group", "plain"),
]
AXES = {"kind": KINDS, "layout": ["lone", "group"], "transport": ["plain", "tls"]}
SLICE_PAIRS = [0, 46 * MIB, 23 * MIB]


@pytest.fixture
def clock():
    return time.time


@pytest.fixture
async def server(web_servers, site, certificates, kind, transport):
    publish(site / "film.mp4", film())
    certificate = certificates.file if transport == "tls" else None
    return await web_servers.start(kind, certificate=certificate)


@pytest.fixture
async def group(server, cells, certificates, layout):
    return await start_cells(cells, layout, origin=server.url, **certificates.for_origin)


@matrix(ONE_OF_EACH, **AXES)
async def test_a_download_is_fetched_once_for_all_viewers(server, group):
    check_body(await group[0].get("/film.mp4"), 200, film())
    log = await check_fetched_once(group, film(), server)

    check_body(await group[-1].get("/film.mp4"), 200, film())
    later = (await requests_of(group, server))[len(log) :]
    assert body_bytes(later) == 0, later


@matrix(ONE_OF_EACH, **AXES)
async def test_seeks_cost_what_is_read(server, group):
    async def seek_about(cell):
        for start in SLICE_PAIRS:
            await check_range(cell, "/film.mp4", film(), start + 1000, 2 * MIB - 2000)
        tail = await cell.get("/film.mp4", {"Range": "bytes=-500"})
        check_body(tail, 206, film()[-500:])
        return await requests_of(group, server)

    log = await seek_about(group[0])
    assert body_bytes(log) <= 8 * MIB, log
    later = (await seek_about(group[-1]))[len(log) :]
    assert body_bytes(later) == 0, later


def parts_of(response):
    head = f"Content-Type: {response.headers['content-type']}\r\n\r\n".encode()
    message = BytesParser().parsebytes(head + response.body)
    assert (message.get_content_type(), message.defects) == ("multipart/byteranges", [])
    return [
        (part["Content-Range"], part.get_payload(decode=True)) for part in message.get_payload()
    ]


@matrix(ONE_OF_EACH, **AXES)
async def test_twenty_ranges_in_one_request(server, cells, certificates, kind, layout):
    # Express says max-age=0, so only under its recipe is a copy ever fresh.
    route = {"origin": server.url}
    if kind == "express":
        route = {"toml": recipe("Express", {ORIGIN: server.url})}
    group = await start_cells(cells, layout, **route, **certificates.for_origin)
    # Far enough apart not to be merged. Some cross from one slice into the next.
    spans = [(start, start + 99) for start in range(MIB // 2 - 50, 10 * MIB, MIB // 2)]
    ranges = {"Range": "bytes=" + ",".join(f"{first}-{last}" for first, last in spans)}
    parts = [(f"bytes {a}-{b}/{len(film())}", film()[a : b + 1]) for a, b in spans]

    cold = await group[0].get("/film.mp4", ranges)
    if (kind, cold.status) == ("express", 200):  # Its own answer to several ranges.
        check_body(cold, 200, film())
    else:
        assert (cold.status, parts_of(cold)) == (206, parts)

    await check_range(group[0], "/film.mp4", film(), 0, 11 * MIB)
    log = await requests_of(group, server)
    for cell in group:
        held = await cell.get("/film.mp4", ranges)
        assert (held.status, held.cut) == (206, False)
        assert parts_of(held) == parts
    later = (await requests_of(group, server))[len(log) :]
    assert body_bytes(later) == 0, later


@matrix(ONE_OF_EACH, **AXES)
async def test_a_directorys_redirect_points_at_the_cell(group, site):
    publish(site / "show" / "index.html", b"A show")
    for cell in (*group, group[0]):
        response = await cell.get("/show?from=menu")
        assert response.status in (301, 308)
        target = urljoin("http://cell.test/show", response.headers["location"])
        assert target.partition("?")[0] == "http://cell.test/show/"
        check_body(await cell.get("/show/"), 200, b"A show")


@matrix([("express", "group", "tls")], **AXES)
async def test_slow_readers_get_every_byte(group, site):
    content = film()[: 9 * MIB + 12_345]
    publish(site / "short.mp4", content)

    async def read_slowly(cell, target):
        async with StrictViewer(cell.viewer_address, receive_buffer=1 << 16) as viewer:
            check_body(await (await viewer.begin(target)).read_slowly(0.01), 200, content)

    # Two share a fetch, and one is alone with the origin.
    targets = ["/short.mp4", "/short.mp4?alone", "/short.mp4"]
    await asyncio.gather(*map(read_slowly, group * 3, targets))
    check_body(await group[-1].get("/short.mp4?alone"), 200, content)

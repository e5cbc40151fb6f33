"""A part is never taken for the whole, in a response or in a cache from the first release."""

import pytest
from msgspec.structs import replace

from edgeproxy.store.item import Item
from tests.support.cells import path_at_home
from tests.support.links import Link
from tests.support.origin import FRAMINGS, FRESH, MIB, File, content

BODY = content(5000)


@pytest.mark.parametrize("framing", FRAMINGS)
@pytest.mark.parametrize(
    "fields",
    [
        {"Content-Range": "bytes 0-99/5000"},
        {"Content-Range": "bytes 4900-4999/5000"},
        {"Content-Range": "bytes 0-99/*"},
        {"Content-Range": "Bytes=0-99/5000"},
        {"Content-Range": "0-99/5000"},
        {"Content-Range": "bytes 0-4999/5000"},
        {"Content-Range": "bytes */5000"},
        {"Content-Range": f"bytes 0-99/{'9' * 5000}"},
        {"Content-Type": "Multipart/Byteranges; boundary=a"},
    ],
    ids=lambda fields: str(*fields.values())[:25],
)
async def test_a_200_that_says_it_is_a_part_is_not_stored(origin, cell, fields, framing):
    origin.file("/a", BODY[:100], FRESH | fields, **FRAMINGS[framing])
    response = await cell.get("/a")
    assert (response.outcome, response.body) == ("pass", BODY[:100])
    assert all(response.headers[name.lower()] == value for name, value in fields.items())
    origin.file("/a", BODY)
    assert (await cell.get("/a")).body == BODY


async def test_its_viewer_is_told_so_through_a_group_too(origin, cells):
    a, b = await cells.group(2)
    origin.fixed(path := path_at_home(b), BODY[:100], FRESH | {"Content-Range": "bytes 0-99/5000"})
    assert [(await cell.get(path)).status for cell in (a, b)] == [206, 206]
    assert len(a.store) + len(b.store) == 0


@pytest.mark.parametrize("stated", ["bytes 0-4999/5000", "bytes */5000", "items 0-24/319", "x"])
async def test_a_content_range_that_leaves_no_byte_out_is_no_obstacle(origin, cell, stated):
    origin.fixed("/a", BODY, FRESH | {"Content-Range": stated})
    await cell.get("/a")
    await cell.restart()
    assert await cell.outcomes("/a") == ["hit"]


async def test_an_origin_that_answers_ranges_with_200_is_sliced_all_the_same(origin, cell):
    file = File(video := content(3 * MIB))

    async def careless(request):
        start = request.start
        request.start = lambda _, *rest: start(200, *rest)
        await file(request)

    origin.add("/v", careless)
    response = await cell.get("/v", {"Range": f"bytes={MIB + 5}-{MIB + 9}"})
    assert (response.status, response.body) == (206, video[MIB + 5 : MIB + 10])
    assert (await cell.get("/v")).body == video


def as_the_first_release(cell, path, size, added=b""):
    """Puts a shortened copy in the place of one that is held."""
    held = cell.store.memory.items[path.encode()]
    head = replace(held.head, length=size, block=held.head.block + added, end_is_proven=False)
    cell.store.writer.put(Item(held.name, head, held.body[:size]))


@pytest.mark.parametrize("asked", ["itself", "by a sibling"])
async def test_a_part_that_the_first_release_stored_is_dropped(origin, cells, asked):
    a, b = await cells.group(2)
    origin.file(path := path_at_home(b), BODY)
    await b.get(path)
    as_the_first_release(b, path, 100, b"Content-Range: bytes 0-99/5000\r\n")
    if asked == "itself":
        await b.restart()
    response = await (b if asked == "itself" else a).get(path)
    assert (response.outcome, response.body) == ("origin", BODY)


@pytest.mark.parametrize("trigger", ["time", "soft purge", "HEAD"])
async def test_a_copy_that_it_may_have_cut_is_never_renewed(
    origin, cells, certificates, clock, trigger
):
    async with Link(origin.port, tls=certificates.server) as link:
        cell = await cells.start(origin=link.url, **certificates.for_origin)
        origin.file("/cut", BODY, chunked=True)
        origin.file("/sound", BODY)
        await cell.outcomes("/cut", "/sound")
        as_the_first_release(cell, "/cut", 100)
        as_the_first_release(cell, "/sound", len(BODY))
        await cell.restart()
        if trigger == "soft purge":
            await cell.order("purge", prefixes=["/"], soft=True)
        else:
            clock.advance(601)
        if trigger == "HEAD":
            await cell.get("/cut", method="HEAD")
        assert (await cell.get("/cut")).body == BODY
        assert await cell.outcomes("/sound") == ["revalidated"]
        clock.advance(601)
        assert await cell.outcomes("/cut") == ["revalidated"]

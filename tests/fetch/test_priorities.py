"""The door to the origins knows who is waiting for each request."""

import asyncio

import pytest

from edgeproxy.fetch.waiting import Priority
from tests.support.cells import path_at_home, until
from tests.support.origin import MIB, File, Gate, Halves, content

VIEWER, READ_AHEAD, BACKGROUND = Priority


async def becomes(cell, *expected):
    under_way = cell.cache.backhaul.under_way
    await until(lambda: sorted(each.priority for each in under_way) == sorted(expected), 10)


@pytest.mark.parametrize("before_the_head", [True, False])
async def test_a_prefetch_moves_up_while_a_viewer_has_joined_it(origin, cell, before_the_head):
    origin.add("/a", Gate(File(b"body")) if before_the_head else Halves(content(1000)))
    await cell.api("POST", "prefetch", {"urls": ["/a"]})
    await becomes(cell, BACKGROUND)
    async with cell.connect() as viewer:
        viewer.send("/a")
        await becomes(cell, VIEWER)
    await becomes(cell, BACKGROUND)
    assert len(origin.requests) == 1


async def test_a_fetch_moves_down_when_its_last_viewer_leaves(origin, cell):
    gate = origin.add("/a", Gate(File(b"body")))
    async with cell.connect() as follower:
        async with cell.connect() as leader:
            leader.send("/a")
            await gate.reached.wait()
            follower.send("/a")
            [fetch] = cell.fetches
            await until(lambda: len(fetch.answered.waiters) == 2)
        await until(lambda: fetch.leader is None)
        await becomes(cell, VIEWER)
    await becomes(cell, BACKGROUND)
    gate.opened.set()
    await becomes(cell)


async def test_nobody_waits_for_a_revalidation_in_the_background(origin, cell, clock):
    file = origin.file("/a", headers={"Cache-Control": "max-age=10, stale-while-revalidate=60"})
    await cell.get("/a")
    origin.add("/a", Gate(file))
    clock.advance(20)
    assert await cell.outcomes("/a") == ["stale"]
    await becomes(cell, BACKGROUND)


async def test_a_slice_that_is_read_ahead_moves_up_when_the_viewer_reaches_it(origin, cell):
    file, go_on = File(content(3 * MIB)), asyncio.Event()

    async def first_slice_alone(request):
        if not request.headers["range"].startswith("bytes=0-"):
            await asyncio.Event().wait()
        span = {"Content-Range": f"bytes 0-{MIB - 1}/{3 * MIB}", "ETag": file.etag}
        span["Last-Modified"] = "Mon, 01 Jan 2024 00:00:00 GMT"  # Or it might be growing.
        request.start(206, file.headers | span, MIB)
        await request.write(file.body[:10])
        await go_on.wait()
        await request.write(file.body[10:MIB])

    origin.add("/a", first_slice_alone)
    async with cell.connect() as viewer:
        viewer.send("/a", {"Range": "bytes=0-"})
        reading = asyncio.create_task(viewer.response())
        await becomes(cell, VIEWER, READ_AHEAD)
        go_on.set()
        await becomes(cell, VIEWER)
        reading.cancel()
    await becomes(cell, BACKGROUND)


@pytest.mark.parametrize(
    ("method", "known"), [("POST", False), ("GET", False), ("GET", True)], ids=str
)
async def test_a_viewer_waits_for_all_that_is_passed(origin, cell, method, known):
    private = {"Cache-Control": "private"}
    if known:
        origin.file("/a", headers=private)
        await cell.get("/a")
    origin.add("/a", Halves(content(1000), private))
    async with cell.connect() as viewer:
        viewer.send("/a", method=method)
        await viewer.head()
        await becomes(cell, VIEWER)
    await becomes(cell)


@pytest.mark.parametrize("priority", [VIEWER, BACKGROUND])
async def test_the_home_knows_who_waits_at_its_sibling(origin, cells, priority):
    asking, home = await cells.group(2)
    path = path_at_home(home)
    origin.add(path, Gate(File(b"body")))
    async with asking.connect() as viewer:
        if priority is VIEWER:
            viewer.send(path)
        else:
            await asking.api("POST", "prefetch", {"urls": [path]})
        await becomes(home, priority)

"""Bodies that do not fit into a viewer's socket, and the memory that they may keep."""

import sys

import pytest

from edgeproxy.rules.keys import ItemName
from tests.support.cells import until
from tests.support.origin import MIB, content

FILM = content(3 * MIB)


@pytest.fixture
def no_room_for_pins(monkeypatch):
    monkeypatch.setattr("edgeproxy.proxy.pinned.LEAST_BYTES", 0)
    monkeypatch.setattr("edgeproxy.proxy.pinned.PART_OF_MEMORY", 1 << 40)


@pytest.mark.parametrize("from_disk", [False, True])
@pytest.mark.parametrize("lets_go", [False, True])
@pytest.mark.parametrize(
    ("start", "stop"), [(0, MIB), (5, MIB + 9), (MIB - 9, 2 * MIB), (MIB // 2, 3 * MIB)]
)
async def test_a_hit_goes_on_where_the_socket_filled(
    origin, cells, stalled, request, from_disk, lets_go, start, stop
):
    if lets_go:
        request.getfixturevalue("no_room_for_pins")
    cell = await cells.start()
    origin.file("/film", FILM)
    await cell.get("/film")
    if from_disk:
        await cell.settled()
        cell.store.memory.clear()
    viewer = await stalled(cell)
    viewer.send("/film", {"Range": f"bytes={start}-{stop - 1}"})
    viewer.send("/film", {"Range": "bytes=1-2", "Connection": "close"})
    await until(viewer.is_waited_for)
    first, second = await viewer.response(), await viewer.response()
    assert (first.outcome, first.body, second.body) == ("hit", FILM[start:stop], FILM[1:3])
    assert await viewer.is_closed()
    assert cell.status().outcomes["hit"].bytes == stop - start + 2
    assert len(origin.requests) == 1


async def test_a_long_hit_ends_before_its_connection_does(origin, cell, stalled):
    origin.file("/a", FILM[:MIB])
    await cell.get("/a")
    viewer = await stalled(cell)
    viewer.send("/a", {"Connection": "close"})
    await until(viewer.is_waited_for)
    assert (await viewer.response()).body == FILM[:MIB]
    assert await viewer.is_closed()


@pytest.mark.parametrize("from_disk", [False, True])
async def test_stalled_viewers_keep_no_slice_beyond_the_bound(
    origin, cells, stalled, no_room_for_pins, from_disk
):
    cell = await cells.start()
    origin.file("/a", FILM[:MIB])
    await cell.get("/a")
    await cell.settled()
    if from_disk:
        cell.store.memory.clear()
    viewer = await stalled(cell)
    viewer.send("/a")
    await until(viewer.is_waited_for)
    body = (await cell.store.reader.get(ItemName(b"/a"))).body
    cell.store.memory.clear()
    await until(lambda: sys.getrefcount(body) == 2, seconds=5)  # The variable, and the argument.
    assert (await viewer.response()).body == FILM[:MIB]
    assert len(origin.requests) == 1


@pytest.mark.parametrize("changes", [False, True])
async def test_a_slice_that_was_let_go_and_lost_is_fetched_again_or_the_body_is_cut(
    origin, cells, stalled, no_room_for_pins, changes
):
    cell = await cells.start()
    file = origin.file("/a", FILM[:MIB])
    await cell.get("/a")
    viewer = await stalled(cell)
    viewer.send("/a")
    await until(viewer.is_waited_for)
    if changes:
        file.replace(content(MIB, seed=1))
    await cell.purge(urls=["/a"])
    response = await viewer.response()
    assert (response.cut, cell.stats.cut_responses) == (changes, changes)
    assert response.body == FILM[: len(response.body) if changes else MIB]


async def test_what_has_no_strong_validator_is_never_let_go(
    origin, cells, stalled, no_room_for_pins
):
    cell = await cells.start()
    file = origin.file("/a", FILM[:MIB], etag=None)
    await cell.get("/a")
    viewer = await stalled(cell)
    viewer.send("/a")
    await until(viewer.is_waited_for)
    await cell.purge(urls=["/a"])
    file.replace(content(MIB, seed=1))
    assert (await viewer.response()).body == FILM[:MIB]


async def test_a_range_over_two_slices_in_memory_needs_no_task(origin, cell, monkeypatch):
    origin.file("/film", FILM)
    await cell.get("/film")
    monkeypatch.delattr("edgeproxy.server.connection.Http1Exchange")
    async with cell.connect() as viewer:
        for start in (MIB - 1, 2 * MIB - 500, 7):
            response = await viewer.request("/film", {"Range": f"bytes={start}-{start + 999}"})
            assert response.body == FILM[start : start + 1000]

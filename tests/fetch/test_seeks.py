"""A seek asks the origin from the viewer's offset, and what nobody wants is called off."""

import asyncio
import random

import pytest

from tests.support.cells import path_at_home, until
from tests.support.origin import MIB, File, Gate, content
from tests.support.slow_origin import LAYOUTS, SETTLED, all_settled, behind_link, spans_asked

FILM = content(20 * MIB)
SLOW = {"origin_bandwidth": "100Mbit"}
"""Makes a cell take loopback for a slow link, so that a test need not wait for one."""


def between(start, stop):
    return {"Range": f"bytes={start}-{stop - 1}"}


async def read_and_leave(cell, start, size, path="/v"):
    async with cell.connect() as viewer:
        response = await viewer.begin(path, {"Range": f"bytes={start}-"})
        await response.read(at_least=size)
    assert response.body == FILM[start : start + max(len(response.body), size)]
    return response


@pytest.mark.parametrize("size", [1, 3])
async def test_the_beginning_of_the_slice_comes_afterwards(origin, cells, size):
    group = await cells.group(size)
    path, start = path_at_home(group[-1]), 3 * MIB + 700_000
    origin.file(path, FILM, SETTLED)
    response = await group[0].get(path, between(start, start + 1000))
    assert response.body == FILM[start : start + 1000]
    await all_settled(group)
    assert spans_asked(origin, path) == [(start, 4 * MIB), (3 * MIB, start)]
    whole = await group[-1].get(path, between(3 * MIB, 4 * MIB))
    assert (whole.outcome, whole.body == FILM[3 * MIB : 4 * MIB]) == ("hit", True)


async def test_a_closed_range_is_asked_for_alone_on_a_slow_link(origin, cells):
    cell = await cells.start(**SLOW)
    origin.file("/v", FILM, SETTLED)
    assert (await cell.get("/v", between(MIB, MIB + 500))).body == FILM[MIB : MIB + 500]
    await cell.settled()
    assert spans_asked(origin, "/v")[0] == (MIB, MIB + 500)
    assert origin.bytes_sent == MIB
    assert await cell.outcomes("/v", headers=between(MIB, 2 * MIB)) == ["hit"]


@pytest.mark.parametrize("size", [1, 3])
async def test_viewers_on_either_side_of_a_seek_share_its_slice(origin, cells, size):
    group = await cells.group(size)
    gate = origin.add("/v", Gate(File(FILM, SETTLED)))
    starts = [MIB + 500_000, MIB, MIB + 900_000, MIB + 100_000]
    asking = [asyncio.create_task(group[0].get("/v", between(starts[0], 2 * MIB)))]
    await gate.reached.wait()
    for number, start in enumerate(starts[1:], start=1):
        asking += [asyncio.create_task(group[number % size].get("/v", between(start, 2 * MIB)))]
    gate.opened.set()
    for start, response in zip(starts, await asyncio.gather(*asking), strict=True):
        assert response.body == FILM[start : 2 * MIB]
    await all_settled(group)
    assert group[0].stats.cut_responses == 0
    assert origin.bytes_sent <= (MIB if size == 1 else 2 * MIB)


@pytest.mark.parametrize("last", ["", len(FILM) - 1], ids=["open", "closed"])
async def test_the_slice_in_which_a_long_range_is_left_is_not_finished(origin, cells, last):
    cell, file = await cells.start(origin_bandwidth="1Mbit"), File(FILM, SETTLED)

    async def stall_early_in_the_second_slice(request):
        start, write = int(request.headers["range"][6:].partition("-")[0]), request.write

        async def write_up_to_there(body):
            await write(body[: (there := max(MIB + 100_000 - start, 0))])
            if len(body) > there:
                await asyncio.Event().wait()

        request.write = write_up_to_there
        await file(request)

    origin.add("/v", stall_early_in_the_second_slice)
    async with cell.connect() as viewer:
        response = await viewer.begin("/v", {"Range": f"bytes=0-{last}"})
        await response.read(at_least=MIB + 100_000)
    await until(lambda: not cell.fetches)
    assert len(cell.store) == 1


async def test_a_seek_does_not_wait_for_a_fetch_that_is_far_behind(origin, cells):
    cell, file = await cells.start(origin_bandwidth="1Mbit"), File(FILM, SETTLED)

    async def stall_at_the_beginning(request):
        if request.headers["range"].startswith("bytes=0-"):
            write = request.write

            async def write_a_little(body):
                await write(body[:1000])
                await asyncio.Event().wait()

            request.write = write_a_little
        await file(request)

    origin.add("/v", stall_at_the_beginning)
    async with cell.connect() as first:
        await (await first.begin("/v", {"Range": "bytes=0-"})).read(at_least=1000)
        assert (await cell.get("/v", between(900_000, 901_000))).body == FILM[900_000:901_000]


async def test_a_file_that_changes_before_the_beginning_comes_is_not_mixed(origin, cell):
    file, start = File(FILM, SETTLED), MIB + 500_000

    async def change_afterwards(request):
        await file(request)
        if file.body is FILM:
            file.replace(FILM[::-1])

    origin.add("/v", change_afterwards)
    assert (await cell.get("/v", between(start, 2 * MIB))).body == FILM[start : 2 * MIB]
    await cell.settled()
    assert len(cell.store) == 0
    assert (await cell.get("/v", between(start, 2 * MIB))).body == file.body[start : 2 * MIB]
    assert spans_asked(origin, "/v")[-1] == (MIB, 2 * MIB)


@pytest.mark.parametrize("size", [1, 3])
async def test_an_if_range_that_fails_gets_all_of_the_file(origin, cells, size):
    group = await cells.group(size, **SLOW)
    origin.file("/v", body := FILM[: MIB + 5], SETTLED)
    response = await group[0].get("/v", between(500_000, 600_000) | {"If-Range": '"another"'})
    assert (response.status, response.body == body) == (200, True)


@pytest.mark.parametrize("options", [{"etag": None}, {"ranges": False}], ids=str)
async def test_a_file_that_cannot_be_had_in_parts(origin, cells, options):
    cell = await cells.start(**SLOW)
    origin.file("/v", FILM[:900_000], **options)
    for start in 500_000, 100:
        assert (await cell.get("/v", between(start, 600_000))).body == FILM[start:600_000]


async def test_a_slice_that_would_not_be_kept_is_completed_only_when_wanted_again(
    origin, cells, monkeypatch
):
    cell = await cells.start(**SLOW)
    monkeypatch.setattr(cell.store.writer, "is_likely_to_keep", lambda name: False)
    origin.file("/v", FILM, SETTLED)
    for sent in 1000, 1000 + MIB:
        await cell.get("/v", between(2 * MIB - 1000, 2 * MIB))
        await cell.settled()
        assert origin.bytes_sent == sent


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
async def test_seeks_cost_the_link_only_the_slices_that_were_read(
    origin, cells, certificates, layout
):
    origin.file("/v", FILM, SETTLED)
    slow = behind_link(cells, origin, certificates, layout, rate=2e6, round_trip=0.05)
    async with slow as (group, link):
        places = [index * MIB + 200_000 for index in (1, 6, 11, 17)]
        for start in places:
            await read_and_leave(group[0], start, 200_000)
        await all_settled(group)
        assert link.down.carried < 6.5 * MIB
        for start in places:
            assert (await read_and_leave(group[0], start, 200_000)).outcome in ("hit", "sibling")


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
async def test_a_crowd_that_seeks_pauses_and_leaves_gets_right_bytes(
    origin, cells, certificates, layout, monkeypatch
):
    monkeypatch.setattr("edgeproxy.fetch.fetch.PATIENCE_SECONDS_FOR_SIBLINGS", 2)
    origin.file("/v", film := FILM[: 10 * MIB + 77], SETTLED)

    async def view(cell, chance):
        for _ in range(6):
            start, size = chance.randrange(len(film)), chance.choice([1, 50_000, 400_000, 2 * MIB])
            stop = min(start + size, len(film))
            wanted = chance.choice([between(start, stop), {"Range": f"bytes={start}-"}])
            async with cell.connect() as viewer:
                response = await viewer.begin("/v", wanted)
                await asyncio.sleep(chance.choice([0, 0, 0.1]))
                await response.read(at_least=chance.choice([1, stop - start]))
            assert not response.cut
            assert response.body and response.body == film[start : start + len(response.body)]

    slow = behind_link(cells, origin, certificates, layout, rate=8e6, round_trip=0.03)
    async with slow as (group, _):
        await group[0].api("POST", "prefetch", {"urls": ["/v"]})
        async with asyncio.timeout(60):
            await asyncio.gather(*(view(group[n % len(group)], random.Random(n)) for n in range(6)))
        async with group[-1].connect() as viewer:
            assert (await (await viewer.begin("/v")).read_slowly(0.002, MIB // 4)).body == film
        await all_settled(group)


async def test_a_far_origin_has_a_connection_ready_at_each_cell(origin, cells, certificates):
    origin.file("/a")
    slow = behind_link(cells, origin, certificates, "group", rate=None, round_trip=0.06)
    async with slow as (group, _):
        await group[0].get("/a")
        await until(lambda: origin.connections >= 3)
        assert all(each.status().links[0].round_trip_seconds >= 0.06 for each in group)
        assert len(origin.requests) == 1


async def test_no_connection_is_left_idle_at_a_server_that_closes_each(origin, cells, certificates):
    origin.file("/a", headers={"Connection": "close"})
    slow = behind_link(cells, origin, certificates, "lone", rate=None, round_trip=0.1)
    async with slow as ([cell], link):
        assert (await cell.get("/a")).status == 200
        await until(lambda: not link._connections)


async def test_the_last_bytes_of_a_cold_file_cost_little_else(origin, cells):
    cell = await cells.start(**SLOW)
    origin.file("/v", FILM, SETTLED)
    assert (await cell.get("/v", {"Range": "bytes=-300000"})).body == FILM[-300_000:]
    asked = [(0, 1), (len(FILM) - 300_000, len(FILM))]
    assert [each for each in spans_asked(origin, "/v") if each in asked] == asked

"""Ranges, and objects larger than one slice."""

from email.utils import formatdate

import pytest

from edgeproxy.fetch.link import MIN_SLICES_AHEAD
from edgeproxy.rules.keys import ItemName
from edgeproxy.rules.ranges import SHORT_RUN_SLICES
from tests.support.cells import until
from tests.support.origin import FRESH, MIB, File, content

VIDEO = content(3 * MIB + 12345)
OTHER = content(len(VIDEO), seed=1)
END = len(VIDEO)
RANGES = {
    "0-0": (0, 1),
    "100-199": (100, 200),
    f"{MIB - 1}-{MIB}": (MIB - 1, MIB + 1),
    f"{MIB}-{2 * MIB - 1}": (MIB, 2 * MIB),
    f"500-{2 * MIB + 7}": (500, 2 * MIB + 8),
    f"{2 * MIB + 5}-": (2 * MIB + 5, END),
    f"{END - 1}-{9 * END}": (END - 1, END),
    "-100": (END - 100, END),
    f"-{2 * END}": (0, END),
}
ORIGINS = {
    "static": {},
    "ignores ranges": {"ranges": False},
    "no validator": {"etag": None},
    "weak validator": {"etag": 'W/"1"'},
    "no validator or ranges": {"etag": None, "ranges": False},
    "no-store": {"headers": {"Cache-Control": "no-store"}},
    "always validated": {"headers": {"Cache-Control": "no-cache"}},
}


def byte_range(text):
    return {"Range": f"bytes={text}"}


@pytest.mark.parametrize("kind", ORIGINS)
@pytest.mark.parametrize("held", [None, "whole", "middle"])
@pytest.mark.parametrize("capacity", ["100MB", "1.5MB"])
async def test_ranges_give_the_origins_bytes(origin, cells, kind, held, capacity):
    cell = await cells.start(capacity=capacity, memory="2MB")
    origin.file("/v", VIDEO, **ORIGINS[kind])
    for number, (text, (start, stop)) in enumerate(RANGES.items()):
        target = f"/v?{number}"
        if held:
            await cell.get(target, byte_range(f"{MIB}-{MIB + 9}") if held == "middle" else {})
        response = await cell.get(target, byte_range(text))
        assert not response.cut, text
        if response.status == 200:
            assert not ORIGINS[kind].get("ranges", True)
            assert response.body == VIDEO
        else:
            assert response.headers["content-range"] == f"bytes {start}-{stop - 1}/{END}"
            assert (response.status, response.body == VIDEO[start:stop]) == (206, True), text


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("text", [f"{END}-", f"{9 * MIB}-", "-0"])
async def test_a_range_past_the_end_gets_416(origin, cell, text, warm):
    origin.file("/v", VIDEO)
    if warm:
        await cell.get("/v")
    response = await cell.get("/v", byte_range(text))
    assert (response.status, response.headers["content-range"]) == (416, f"bytes */{END}")
    assert (await cell.get("/v")).body == VIDEO


@pytest.mark.parametrize("size", [0, 1, MIB - 1, MIB, MIB + 1, 2 * MIB, END])
@pytest.mark.parametrize("options", [{}, {"etag": None, "ranges": False}, {"chunked": True}])
@pytest.mark.parametrize("memory", ["64MB", 0])
async def test_a_whole_object_costs_one_request_as_sent(origin, cells, size, options, memory):
    cell = await cells.start(memory=memory)
    origin.file("/v", VIDEO[:size], **options)
    first = await cell.get("/v")
    await cell.settled()
    second = await cell.get("/v")
    assert first.body == second.body == VIDEO[:size]
    assert (first.cut, second.cut, second.outcome) == (False, False, "hit")
    assert second.headers["content-length"] == str(size)
    assert [request.target for request in origin.requests] == ["/v"]
    assert [request.headers.get("range") for request in origin.requests] == [None]


async def test_a_range_of_an_object_that_came_chunked(origin, cell):
    origin.file("/v", VIDEO, chunked=True, ranges=False)
    cold = await cell.get("/v", byte_range(f"{MIB}-{MIB + 9}"))
    await cell.settled()
    warm = await cell.get("/v", byte_range(f"{MIB}-{MIB + 9}"))
    assert cold.body == {200: VIDEO, 206: VIDEO[MIB : MIB + 10]}[cold.status]
    assert (warm.status, warm.outcome, warm.body) == (206, "hit", VIDEO[MIB : MIB + 10])


async def test_a_seek_fetches_only_its_slice(origin, cell):
    origin.file("/v", VIDEO)
    await cell.get("/v", byte_range(f"{2 * MIB + 10}-{2 * MIB + 20}"))
    await cell.settled()
    assert (await cell.get("/v", byte_range(f"{2 * MIB}-{2 * MIB + 5}"))).outcome == "hit"
    assert [each.headers["range"] for each in origin.requests] == [f"bytes={2 * MIB}-{3 * MIB - 1}"]


async def test_a_range_of_a_small_object_stores_all_of_it(origin, cell):
    origin.file("/a", b"0123456789", etag=None)
    assert (await cell.get("/a", byte_range("2-3"))).body == b"23"
    whole = await cell.get("/a")
    assert (whole.status, whole.outcome, whole.body) == (200, "hit", b"0123456789")
    assert "content-range" not in whole.headers


async def test_if_range(origin, cell):
    origin.file("/v", VIDEO)
    asked = byte_range(f"{MIB}-{MIB + 1}")
    changed = await cell.get("/v", asked | {"If-Range": '"0"'})
    same = await cell.get("/v", asked | {"If-Range": '"1"'})
    assert (changed.status, changed.body == VIDEO) == (200, True)
    assert (same.status, same.body) == (206, VIDEO[MIB : MIB + 2])


@pytest.mark.parametrize("new", [OTHER, OTHER[:100], OTHER + b"more"], ids=len)
async def test_a_file_replaced_between_slices_is_never_mixed(origin, cell, new):
    file = origin.file("/v", VIDEO)
    await cell.get("/v", byte_range("0-9"))
    await cell.settled()
    file.body, file.etag = new, '"2"'
    during = await cell.get("/v")
    assert during.cut
    assert VIDEO.startswith(during.body)
    after = await cell.get("/v")
    assert (after.cut, after.body == new) == (False, True)


async def test_a_change_found_before_the_first_byte_costs_no_cut(origin, cell):
    file = origin.file("/v", VIDEO)
    await cell.get("/v", byte_range("0-9"))
    await cell.settled()
    file.body, file.etag = OTHER, '"2"'
    assert (await cell.get("/v", byte_range("-100"))).body == OTHER[-100:]


async def test_a_file_changed_within_its_second_is_never_mixed(origin, cell, clock):
    headers = FRESH | {"Last-Modified": formatdate(clock.now, usegmt=True)}
    file = origin.file("/v", VIDEO, headers, etag=None)
    await cell.get("/v", byte_range(f"{MIB}-{MIB + 9}"))
    file.body = OTHER
    assert (await cell.get("/v", byte_range("0-"))).body == OTHER


async def test_an_origin_that_ignores_ranges_only_sometimes(origin, cell):
    honest, careless = File(VIDEO), File(VIDEO, ranges=False)
    origin.add("/v", lambda request: (honest, careless)[len(origin.requests) % 2 == 0](request))
    for _ in range(2):
        assert (await cell.get("/v", byte_range("5-"))).body == VIDEO[5:]


async def test_a_206_of_another_range_is_not_filed_as_the_slice(origin, cell):
    headers = FRESH | {"ETag": '"1"', "Content-Range": f"bytes 5-14/{END}"}
    origin.fixed("/v", VIDEO[5:15], headers, 206)
    assert (await cell.get("/v", byte_range("7-9"))).body == VIDEO[7:10]
    assert len(cell.store) == 0


@pytest.mark.parametrize("size", [MIB - 1, MIB + 1])
async def test_a_chunked_206_of_the_wrong_size_is_not_stored(origin, cell, size):
    headers = FRESH | {"ETag": '"1"', "Content-Range": f"bytes 0-{MIB - 1}/{END}"}
    origin.add("/v", lambda request: request.reply(VIDEO[:size], headers, 206, chunked=True))
    response = await cell.get("/v", byte_range(f"0-{MIB - 1}"))
    await cell.settled()
    assert VIDEO.startswith(response.body)
    assert response.cut or len(response.body) == MIB
    assert len(cell.store) == 0


async def test_one_304_renews_every_slice(origin, cell, clock):
    origin.file("/v", VIDEO)
    await cell.get("/v")
    clock.advance(601)
    response = await cell.get("/v")
    assert (response.outcome, response.body == VIDEO) == ("revalidated", True)
    assert (len(origin.requests), origin.bytes_sent) == (2, END)


@pytest.mark.parametrize("later", [VIDEO, OTHER], ids=["same", "changed"])
async def test_a_lost_slice_with_no_validator_is_resumed_only_by_the_same_bytes(
    origin, cell, later
):
    file = origin.file("/v", VIDEO, etag=None)
    await cell.get("/v")
    await cell.settled()
    directory = cell.config.cache_dir
    await cell.stop()
    [third] = directory.rglob("*00000002-*.item")
    await cell.__aenter__()
    third.unlink()
    file.body = later
    response = await cell.get("/v")
    assert response.cut == (later is OTHER)
    assert response.body == (VIDEO[: 2 * MIB] if response.cut else VIDEO)
    assert (await cell.get("/v")).body == later


async def test_fetching_stops_when_the_viewer_leaves(origin, cell):
    origin.file("/v", bytes(100 * MIB))
    async with cell.connect() as viewer:
        await (await viewer.begin("/v", byte_range("0-"))).read(at_least=1)
    await until(lambda: cell.status().connections == 0)
    await cell.settled()
    handed_on = await cell.metric("response_bytes_total")
    assert (
        origin.bytes_sent
        <= handed_on + (MIN_SLICES_AHEAD + max(SHORT_RUN_SLICES, handed_on // MIB + 2)) * MIB
    )
    assert not cell.store.holds(ItemName(b"/v", b"", 50))


async def test_a_stalled_viewer_holds_nobody_back_and_can_go_on(origin, cells):
    cell = await cells.start(capacity="4MB")
    video = content(40 * MIB)
    origin.file("/v", video)
    async with cell.connect() as stalled:
        first = await stalled.begin("/v")
        assert (await cell.get("/v")).body == video
        assert (await first.read()).body == video


async def test_a_known_gap_with_no_validator_is_a_plain_miss(origin, cell):
    file = origin.file("/v", VIDEO, etag=None)
    await cell.get("/v")
    await cell.stop()
    next(cell.config.cache_dir.rglob("*00000002-*.item")).unlink()
    await cell.__aenter__()
    file.body = OTHER
    response = await cell.get("/v")
    assert (response.outcome, response.body == OTHER) == ("origin", True)


async def test_a_resumption_that_fails_cuts_the_response(origin, cell):
    origin.file("/v", VIDEO, etag=None)
    await cell.get("/v")
    await cell.stop()
    await cell.__aenter__()
    next(cell.config.cache_dir.rglob("*00000001-*.item")).unlink()
    origin.fixed("/v", status=503)
    assert (await cell.get("/v")).cut


async def test_a_slow_viewer_outlasts_several_refetches_with_no_validator(origin, cell):
    video = content(40 * MIB)
    origin.file("/v", video, etag=None)
    await cell.get("/v")
    async with cell.connect() as viewer:
        response = await viewer.begin("/v")
        for step in (1, 2, 3):
            await cell.get("/v", {"Cache-Control": "no-cache"})
            await response.read(at_least=step * 10 * MIB)
        assert (await response.read()).body == video


async def test_an_open_range_of_a_file_with_no_validator_is_stored(origin, cell):
    origin.file("/v", VIDEO, etag=None)
    responses = [await cell.get("/v", byte_range("0-")) for _ in range(2)]
    assert [(each.outcome, each.body == VIDEO) for each in responses] == [
        ("origin", True),
        ("hit", True),
    ]


async def test_a_paused_viewer_keeps_its_transfer_and_an_abandoned_one_ends(
    origin, cell, monkeypatch
):
    monkeypatch.setattr("edgeproxy.fetch.fetch.PATIENCE_SECONDS", 0.02)
    video = content(30 * MIB)
    origin.file(None, video)
    async with cell.connect() as paused:
        response = await paused.begin("/paused")
        async with cell.connect() as leaving:
            await leaving.begin("/abandoned")
        await until(lambda: len(cell.fetches) == 1)
        assert (await response.read()).body == video
    assert len(origin.requests) == 2


async def test_idle_transfers_make_way_for_new_ones(origin, cell, monkeypatch):
    monkeypatch.setattr("edgeproxy.fetch.in_flight.MAX_FETCHES", 2)
    origin.file(None, VIDEO, ranges=False)
    for number in range(6):
        assert (await cell.get(f"/{number}", byte_range("0-9"))).outcome == "origin"
        await until(lambda number=number: cell.store.holds(ItemName(b"/%d" % number)))
    assert len(cell.fetches) <= 2

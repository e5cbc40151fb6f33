"""Plans, prefetches and read-ahead use what viewers leave of a slow link."""

import asyncio

import pytest

from edgeproxy.fetch import scheduler
from edgeproxy.fetch.backoff import SMALLEST_SHARE
from edgeproxy.fetch.link import OriginLink
from edgeproxy.fetch.waiting import Priority
from tests.support.cells import path_at_home, until
from tests.support.origin import MIB, File, content
from tests.support.slow_origin import LAYOUTS, SETTLED, all_settled, behind_link, spans_asked

FILM = content(4 * MIB)


def bytes_of(group, kind):
    return sum(cell.stats.backhaul_bytes[kind] for cell in group)


def is_waiting_for_a_turn(cell):
    return bool(cell.cache.backhaul._scheduler._waiting)


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("ranges", [True, False], ids=["by range", "without ranges"])
async def test_a_prefetch_makes_way_and_then_goes_on(origin, cells, certificates, layout, ranges):
    slow = behind_link(cells, origin, certificates, layout, rate=3e6, round_trip=0.03)
    async with slow as (group, _):
        later, now = path_at_home(group[0], "/later"), path_at_home(group[-1], "/now")
        origin.file(later, film := FILM * 2, SETTLED, ranges=ranges)
        origin.file(now, FILM, SETTLED)
        _, job = await group[0].api("POST", "prefetch", {"urls": [later]})
        await until(lambda: bytes_of(group, "background") > 200_000)
        before = bytes_of(group, "background")
        viewing, under_way = (
            asyncio.create_task(group[-1].get(now)),
            group[0].cache.backhaul.under_way,
        )
        if not ranges:  # It can only be left unread, and this link has deep buffers.
            await until(lambda: any(each.is_held for each in under_way))
        assert (await viewing).body == FILM
        # An equal share would be as much as the viewer's.
        assert not ranges or bytes_of(group, "background") - before < len(FILM) / 3
        assert (await group[0].ended(job))["failed"] == 0
        await all_settled(group)
        asked = len(origin.requests)
        assert (await group[-1].get(later)).body == film
        assert len(origin.requests) == asked
        assert bool(spans_asked(origin, later)) == ranges


@pytest.fixture
async def hungry(origin, cells):
    """A cell whose link is all taken by a viewer, for as long as the test lasts."""
    cell = await cells.start(origin_bandwidth="8Mbit")
    cell.cache.backhaul.link_of(cell.router.routes[0]).round_trip = 2

    async def never_ending(request):
        request.start(200, {"Cache-Control": "no-store"}, 100 * MIB)
        await asyncio.Event().wait()

    origin.add("/busy", never_ending)
    origin.file("/a")
    link = cell.cache.backhaul.link_of(cell.router.routes[0])
    link.note_round_trip = lambda *_, **__: None
    async with cell.connect() as viewer:
        await viewer.begin("/busy")
        yield cell


async def test_a_viewer_who_joins_a_waiting_prefetch_takes_it_along(origin, hungry):
    await hungry.api("POST", "prefetch", {"urls": ["/a"]})
    await until(lambda: is_waiting_for_a_turn(hungry))
    assert [each.target for each in origin.requests] == ["/busy"]
    assert await hungry.outcomes("/a") == ["collapsed"]


async def test_a_prefetch_that_is_cancelled_while_it_waits_is_never_sent(origin, hungry):
    _, job = await hungry.api("POST", "prefetch", {"urls": ["/a"]})
    await until(lambda: is_waiting_for_a_turn(hungry))
    await hungry.api("DELETE", f"jobs/{job['id']}")
    await hungry.settled()
    assert [each.target for each in origin.requests] == ["/busy"]


async def test_nothing_starves(origin, hungry, monkeypatch):
    monkeypatch.setattr(scheduler, "LONGEST_WAIT_SECONDS", 0.1)
    assert (await hungry.order("prefetch", urls=["/a"]))["failed"] == 0
    assert any(each.priority is Priority.VIEWER for each in hungry.cache.backhaul.under_way)


async def test_an_origin_that_ignores_a_later_range_is_asked_only_once_more(origin, cells):
    cell, file = await cells.start(origin_bandwidth="80Mbit"), File(FILM, SETTLED)

    async def stall_then_ignore_ranges(request):
        request.headers.pop("range", None)
        if len(origin.requests) > 1:
            return await file(request)
        request.start(200, SETTLED | {"ETag": file.etag, "Accept-Ranges": "bytes"}, len(FILM))
        await request.write(FILM[:1000])
        return await asyncio.Event().wait()

    origin.add("/v", stall_then_ignore_ranges)
    assert (await cell.order("prefetch", urls=["/v"]))["failed"] == 0
    assert 2 <= len(origin.requests) <= 4
    response = await cell.get("/v")
    assert (response.outcome, response.body == FILM) == ("hit", True)


async def test_a_cell_of_the_first_release_is_sent_nothing_that_it_does_not_know(
    origin, cells, monkeypatch
):
    monkeypatch.setattr("edgeproxy.group.messages.REVISION", 0)
    asking, home = await cells.group(2, origin_bandwidth="80Mbit")
    origin.file(path := path_at_home(home), FILM, SETTLED)
    await until(lambda: asking.group.live["b"].revision == 0)
    before = asking.stats.control_bytes["other"]
    assert (await asking.order("prefetch", urls=[path]))["failed"] == 0
    assert asking.stats.control_bytes["other"] > before
    assert not (asking.cache.backhaul._siblings._reports or home.cache.backhaul._siblings._reports)


@pytest.mark.parametrize("setting", [None, "16Mbit"])
async def test_the_bandwidth_is_measured_unless_it_is_set(origin, cells, certificates, setting):
    origin.file("/v", FILM[:MIB])
    options = {"rate": 4e6, "round_trip": 0.03, "origin_bandwidth": setting}
    async with behind_link(cells, origin, certificates, "lone", **options) as ([cell], _):
        await cell.get("/v")
        [link] = (await cell.api("GET", "status"))[1]["links"]
    assert link["is_measured"] == (setting is None)
    rate = link["bandwidth_bytes_per_second"]
    assert rate == 2e6 if setting else rate > 0
    assert link["round_trip_seconds"] >= 0.03


def fed(link, rate, seconds, now=0.0):
    for step in range(1, int(seconds * 100) + 1):
        link.note_bytes(int(rate / 100), 0.01, now + step / 100)
    return link


def test_the_estimate_follows_the_link_and_ignores_a_trickle():
    link = fed(OriginLink(), 2e6, 0.05)
    assert link.bandwidth == pytest.approx(2e6)
    assert fed(fed(link, 2e6, 10), 1e4, 20).bandwidth == pytest.approx(2e6)
    assert fed(link, 5e5, 40).bandwidth == pytest.approx(5e5)
    assert fed(link, 1e8, 1).is_quick


def test_lasting_delay_makes_the_lower_classes_back_off_and_its_end_brings_them_back():
    link = OriginLink(500_000)
    shares = []
    for moment, slowness in enumerate([1, 2, 1, 2, 2, 2, 2, 1, 1, 1, 1]):
        link.note_pace(200_000, 0.4 * slowness, 100 + moment)
        shares.append(link.backoff.share)
    assert shares[:4] == [1] * 4
    assert (shares[6], shares[-1]) == (SMALLEST_SHARE, 1)

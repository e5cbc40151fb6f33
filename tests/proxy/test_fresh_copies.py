"""A fresh copy answers all that it safely can, and reloads share a revalidation."""

import asyncio
import re
from email.parser import BytesParser

import pytest

from tests.support.cells import until
from tests.support.origin import FRESH, MIB, File, Gate, Halves, content

FILM = content(5 * MIB + 11)
DATED = FRESH | {"Last-Modified": "Tue, 02 Jan 2024 00:00:00 GMT", "Content-Type": "video/mp4"}
RELOAD = {"Cache-Control": "no-cache"}
TWENTY = [(n * 250_000, n * 250_000 + 70_000) for n in range(20)]


def asking_for(spans):
    return {"Range": "bytes=" + ", ".join(f"{start}-{stop - 1}" for start, stop in spans)}


def spans_in(response, body=FILM):
    """The parts' spans, once their bytes have been checked."""
    assert (response.status, response.cut) == (206, False)
    head = f"Content-Type: {response.headers['content-type']}\r\n\r\n".encode()
    message, spans = BytesParser().parsebytes(head + response.body), []
    assert message.get_content_type() == "multipart/byteranges" and not message.defects
    for part in message.get_payload():
        first, last, length = map(int, re.findall(r"\d+", part["Content-Range"]))
        assert (length, part["Content-Type"]) == (len(body), "video/mp4")
        assert part.get_payload(decode=True) == body[first : last + 1]
        spans.append((first, last + 1))
    return spans


@pytest.mark.parametrize(("size", "memory"), [(1, "64MB"), (1, 0), (3, "64MB")])
@pytest.mark.parametrize("options", [{}, {"etag": None, "headers": FRESH}], ids=str)
@pytest.mark.parametrize("spans", [TWENTY, TWENTY[::-1], [(0, 1), (1, 2), (9, 3 * MIB)]], ids=len)
async def test_several_ranges_come_from_the_copy(origin, cells, size, memory, options, spans):
    group = await cells.group(size, memory=memory)
    headers = options.get("headers", DATED) | {"Content-Type": "video/mp4"}
    origin.file("/v", FILM, **options | {"headers": headers})
    await group[0].get("/v")
    for cell in group:
        await cell.settled()
    assert spans_in(await group[-1].get("/v", asking_for(spans))) == spans
    assert len(origin.requests) == 1


async def test_a_slow_reader_gets_every_part(origin, cell, stalled):
    origin.file("/v", FILM, DATED)
    await cell.get("/v")
    viewer = await stalled(cell)
    response = await viewer.begin("/v", asking_for(TWENTY))
    await until(viewer.is_waited_for)
    assert spans_in(await response.read()) == TWENTY
    assert (await viewer.request("/v", method="HEAD")).status == 200


@pytest.mark.parametrize(
    ("asked", "status", "sent"),
    [
        ("0-5,3-8,20-29", 206, [(0, 9), (20, 30)]),
        ("-3,0-0", 206, [(97, 100), (0, 1)]),
        ("0-,0-,0-", 206, "bytes 0-99/100"),
        ("5-6,", 206, "bytes 5-6/100"),
        ("5-6,-0", 206, "bytes 5-6/100"),
        ("-0,-0", 416, "bytes */100"),
        ("9-1", 200, None),
        ("0-1,x", 200, None),
    ],
)
async def test_odd_ranges(origin, cell, asked, status, sent):
    origin.file("/a", FILM[:100], DATED)
    await cell.get("/a")
    response = await cell.get("/a", {"Range": f"bytes={asked}"})
    assert (response.status, response.outcome) == (status, "hit")
    is_multipart = isinstance(sent, list)
    got = spans_in(response, FILM[:100]) if is_multipart else response.headers.get("content-range")
    assert got == sent


@pytest.mark.parametrize(
    ("size", "count", "status"), [(500, 64, 206), (500, 65, 200), (MIB, 65, 206)]
)
async def test_many_tiny_ranges_cost_no_more_than_the_whole(origin, cell, size, count, status):
    origin.file("/a", FILM[:size], DATED)
    await cell.get("/a")
    spans = [(2 * n, 2 * n + 1) for n in range(count)]
    response = await cell.get("/a", asking_for(spans))
    assert (response.status, response.outcome) == (status, "hit")
    if status == 200:
        assert response.body == FILM[:size]
    else:
        assert spans_in(response, FILM[:size]) == spans


async def test_conditions_come_before_several_ranges(origin, cell):
    origin.file("/a", FILM[:100], DATED)
    origin.file("/packed", FILM[:100], DATED | {"Content-Encoding": "gzip"})
    await cell.outcomes("/a", "/packed")
    asked = asking_for([(0, 1), (5, 6)])
    assert (await cell.get("/a", asked | {"If-None-Match": '"1"'})).status == 304
    assert (await cell.get("/a", asked | {"If-Range": '"0"'})).body == FILM[:100]
    assert (await cell.get("/a", asked, "HEAD")).status == 200
    assert (await cell.get("/packed", asked)).body == FILM[:100]
    assert len(origin.requests) == 2


@pytest.mark.parametrize("held", [0, 1])
async def test_scattered_ranges_of_what_is_not_held_go_to_the_origin_as_they_are(
    origin, cell, held
):
    origin.file("/v", FILM, DATED)
    if held:
        await cell.get("/v", asking_for([(0, 9)]))
    asked = asking_for([(n * MIB, n * MIB + 9) for n in range(5)])
    assert (await cell.get("/v", asked)).outcome == "pass"
    assert [each.headers["range"] for each in origin.requests[held:]] == [asked["Range"]]


async def test_parts_are_never_of_two_versions(origin, cell):
    file = origin.file("/v", FILM, DATED)
    await cell.get("/v", asking_for([(0, 9)]))
    file.replace(content(len(FILM), seed=1))
    response = await cell.get("/v", asking_for([(0, 90), (2 * MIB, 2 * MIB + 90)]))
    assert response.cut and file.body[2 * MIB : 2 * MIB + 90] not in response.body


@pytest.mark.parametrize(
    ("asked", "outcome"),
    [
        ({"If-Match": '"0", "1"'}, "hit"),
        ({"If-Match": "*", "Range": "bytes=1-2"}, "hit"),
        ({"If-Match": '"1"', "If-Unmodified-Since": "Mon, 01 Jan 2024 00:00:00 GMT"}, "hit"),
        ({"If-Unmodified-Since": DATED["Last-Modified"]}, "hit"),
        ({"If-Unmodified-Since": "no date"}, "hit"),
        ({"Range": "items=0-9"}, "hit"),
        ({"If-Match": '"0"'}, "pass"),
        ({"If-Match": 'W/"1"'}, "pass"),
        ({"If-Match": '"0"', "If-None-Match": '"1"'}, "pass"),
        ({"If-Unmodified-Since": "Mon, 01 Jan 2024 00:00:00 GMT"}, "pass"),
    ],
)
async def test_a_copy_answers_the_preconditions_that_it_meets(origin, cell, asked, outcome):
    origin.file("/a", headers=DATED)
    await cell.get("/a")
    assert (await cell.get("/a", asked)).outcome == outcome
    if outcome == "pass":
        assert all(origin.requests[-1].headers[name.lower()] == asked[name] for name in asked)


@pytest.mark.parametrize("headers", [FRESH, {"Cache-Control": "private"}], ids=str)
async def test_a_precondition_is_never_lost_on_a_miss(origin, cell, headers):
    file = File(b"content", headers)
    origin.add("/a", lambda r: r.reply(status=412) if "if-match" in r.headers else file(r))
    for asked in ({"Range": "bytes=0-1"}, {}):
        assert (await cell.get("/a", asked | {"If-Match": '"0"'})).status == 412


async def test_a_unit_that_the_origin_may_know_is_its_to_answer(origin, cell):
    origin.file("/a", headers=FRESH | {"Accept-Ranges": "items"}, ranges=False)
    await cell.get("/a")
    assert (await cell.get("/a", {"Range": "items=0-9"})).outcome == "pass"


async def test_any_slice_answers_head_and_a_suffix(origin, cell):
    origin.file("/v", FILM)
    await cell.get("/v", {"Range": f"bytes={5 * MIB}-"})
    await cell.settled()
    assert (await cell.get("/v", method="HEAD")).headers["content-length"] == str(len(FILM))
    assert (await cell.get("/v", {"Range": "bytes=-5"})).body == FILM[-5:]
    assert len(origin.requests) == 1


async def test_a_siblings_copy_answers_head(origin, cells):
    group = await cells.group(3)
    origin.file("/a")
    await group[0].get("/a")
    for cell in group:
        assert (await cell.get("/a", method="HEAD")).headers["content-length"] == "7"
    assert len(origin.requests) == 1


async def all_waiting(cell, count, headers):
    asking = [asyncio.create_task(cell.get("/a", headers)) for _ in range(count)]
    await until(lambda: sum(len(each.answered.waiters) for each in cell.fetches) >= count)
    return asking


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("warm", [False, True])
async def test_reloads_at_once_share_a_revalidation(origin, cells, size, warm):
    cell = (await cells.group(size))[0]
    file = origin.file("/a", FILM)
    if warm:
        await cell.get("/a")
    gate = origin.add("/a", Gate(file))
    asking = await all_waiting(cell, 12, RELOAD)
    gate.opened.set()
    assert all(each.body == FILM for each in await asyncio.gather(*asking))
    assert (len(origin.requests) - warm, origin.bytes_sent) == (2, len(FILM))


async def test_a_reload_never_takes_an_answer_that_was_asked_for_before_it(origin, cell):
    gate = origin.add("/a", Gate(File(b"old")))
    earlier = asyncio.create_task(cell.get("/a", RELOAD))
    await gate.reached.wait()
    origin.file("/a", b"new", etag='"2"')
    later = asyncio.create_task(cell.get("/a", RELOAD))
    await until(lambda: sum(len(each.answered.waiters) for each in cell.fetches) == 2)
    gate.opened.set()
    assert [(await each).body for each in (earlier, later)] == [b"old", b"new"]


async def test_a_reload_revalidates_what_is_still_arriving(origin, cell):
    halves = origin.add("/a", Halves(FILM[:5000]))
    async with cell.connect() as first, cell.connect() as second:
        responses = [await first.begin("/a"), await second.begin("/a", RELOAD)]
        halves.go_on.set()
        assert [(await each.read()).body for each in responses] == [FILM[:5000]] * 2
    assert (responses[1].outcome, origin.bytes_sent) == ("revalidated", 5000)


@pytest.mark.parametrize("value", ["no-cache", "max-age=0", "no-store", "only-if-cached"])
@pytest.mark.parametrize("memory", ["64MB", 0])
async def test_viewers_directives_can_be_ignored(origin, cells, value, memory):
    cell = await cells.start(toml='[[route]]\nviewer_cache_control = "ignore"', memory=memory)
    origin.file("/a", FILM)
    asked = {"Cache-Control": value, "Pragma": "no-cache"}
    assert await cell.outcomes("/a", "/a", headers=asked) == ["origin", "hit"]
    async with cell.connect() as viewer:
        for start in (1, 2 * MIB, 7):
            response = await viewer.request("/a", asked | asking_for([(start, start + 9)]))
            assert (response.outcome, response.body) == ("hit", FILM[start : start + 9])
    [request] = origin.requests
    assert request.headers.keys().isdisjoint({"cache-control", "pragma"})

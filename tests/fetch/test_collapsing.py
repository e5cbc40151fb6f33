"""Many viewers, one fetch."""

import asyncio
from contextlib import AsyncExitStack

import pytest

from tests.support.cells import until
from tests.support.origin import FRESH, MIB, File, Gate, Halves, content


async def crowd(cell, gate, requests):
    """Responses to requests that all arrive before the origin answers the first."""
    async with AsyncExitStack() as stack:
        viewers = [await stack.enter_async_context(cell.connect()) for _ in requests]
        for viewer, headers in zip(viewers, requests, strict=True):
            viewer.send("/a", headers)
            await gate.reached.wait()
        # The cell reads connections in turn, so an answer here shows that it has read the rest.
        await cell.get("/elsewhere", {"Cache-Control": "only-if-cached"})
        gate.opened.set()
        return await asyncio.gather(*(viewer.response() for viewer in viewers))


@pytest.mark.parametrize("size", [1000, 3 * MIB])
@pytest.mark.parametrize("options", [{}, {"chunked": True}, {"etag": None}])
async def test_fifty_viewers_cost_one_request(origin, cell, size, options):
    body = content(size)
    gate = origin.add("/a", Gate(File(body, FRESH | {"Set-Cookie": "first=1"}, **options)))
    responses = await crowd(cell, gate, [{}] * 50)
    assert all(response.body == body for response in responses)
    assert [response.outcome for response in responses] == ["origin"] + ["collapsed"] * 49
    assert ["set-cookie" in each.headers for each in responses] == [True] + [False] * 49
    assert len(origin.requests) == 1


async def test_waiters_never_get_a_private_response_and_do_not_queue(origin, cell):
    everyone = asyncio.Barrier(9)

    async def personal(request):
        if request is not origin.requests[0]:
            await everyone.wait()
        await request.reply(request.headers["x-user"].encode(), {"Cache-Control": "private"})

    gate = origin.add("/a", Gate(personal))
    responses = await crowd(cell, gate, [{"X-User": number} for number in range(10)])
    assert [response.body for response in responses] == [b"%d" % number for number in range(10)]


async def test_waiters_do_not_share_what_must_be_validated_for_each(origin, cell):
    def personal(request):
        user = request.headers["x-user"]
        return request.reply(user.encode(), {"Cache-Control": "no-cache", "ETag": f'"{user}"'})

    responses = await crowd(cell, origin.add("/a", Gate(personal)), [{"X-User": n} for n in "abc"])
    assert [response.body for response in responses] == [b"a", b"b", b"c"]


async def test_waiters_regroup_by_variant(origin, cell):
    vary = FRESH | {"Vary": "X-Kind"}
    gate = origin.add("/a", Gate(lambda each: each.reply(each.headers["x-kind"].encode(), vary)))
    kinds = "abcdef" * 4
    responses = await crowd(cell, gate, [{"X-Kind": kind} for kind in kinds])
    assert b"".join(response.body for response in responses) == kinds.encode()
    assert len(origin.requests) == 6


async def test_waiters_share_an_origins_failure(origin, cell):
    async def hang_up(request):
        request.hang_up()

    responses = await crowd(cell, origin.add("/a", Gate(hang_up)), [{}] * 10)
    assert {response.status for response in responses} == {502}
    assert len(origin.requests) == 1


@pytest.mark.parametrize("chunked", [False, True])
async def test_a_late_viewer_gets_the_bytes_so_far_and_outlasts_the_first(origin, cell, chunked):
    body = content(2000)
    halves = origin.add("/a", Halves(body, chunked=chunked))
    async with cell.connect() as first, cell.connect() as late:
        await (await first.begin("/a")).read(at_least=1000)
        response = await (await late.begin("/a")).read(at_least=1000)
        first.leave()
        await until(lambda: cell.status().connections == 1)
        halves.go_on.set()
        assert (await response.read()).body == body
    assert len(origin.requests) == 1


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("size", [2000, 3 * MIB])
async def test_an_origin_that_breaks_off_cuts_every_viewer(origin, cells, chunked, size):
    cell = await cells.start(toml="" if chunked else '[[route]]\nresume_within = "0s"')
    body = content(size)
    halves = origin.add("/a", Halves(body, chunked=chunked))
    async with cell.connect() as first, cell.connect() as second:
        responses = [await (await each.begin("/a")).read(size // 2) for each in (first, second)]
        halves.breaks = True
        halves.go_on.set()
        assert [(await response.read()).cut for response in responses] == [True, True]
    again = await cell.get("/a")
    assert (again.cut, again.body == body) == (False, True)
    assert await cell.metric("cut_responses_total") == 2


async def test_a_fill_under_way_does_not_undo_an_invalidation(origin, cell):
    halves = origin.add("/a", Halves(b"old old "))
    async with cell.connect() as viewer:
        response = await viewer.begin("/a")
        origin.fixed("/a", b"new", FRESH)
        await cell.get("/a", method="PUT", body=b"new")
        halves.go_on.set()
        assert (await response.read()).body == b"old old "
    assert (await cell.get("/a")).body == b"new"


async def test_past_the_limit_on_fills_a_miss_is_relayed(origin, cell, monkeypatch):
    monkeypatch.setattr("edgeproxy.fetch.in_flight.MAX_FETCHES", 1)
    origin.add("/slow", Halves(b"12"))
    origin.file("/a")
    async with cell.connect() as viewer:
        await viewer.begin("/slow")
        response = await cell.get("/a")
    assert (response.outcome, response.body) == ("pass", b"content")

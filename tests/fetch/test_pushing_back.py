"""Origins that limit requests, refuse for a moment, or break off amid a body."""

import asyncio
from email.utils import formatdate

import pytest

from tests.support.cells import until
from tests.support.origin import FRESH, MIB, File, content

FILM = content(48 * MIB)
SHORT = FILM[: 7 * MIB + 5]
OPEN = {"Range": "bytes=0-"}


class Breaking:
    """A file whose first few bodies break off after so many bytes."""

    def __init__(self, file, after, times=1, then=None):
        self.file, self.after, self.times, self.then = file, after, times, then or file

    async def __call__(self, request):
        if not self.times:
            return await self.then(request)
        self.times -= 1
        write = request.write

        async def write_some(body):
            await write(body[: self.after])
            if len(body) > self.after:
                request.hang_up()

        request.write = write_some
        return await self.file(request)


def refusing(handler, status, times, headers=()):
    left = iter(range(times))
    return lambda r: handler(r) if next(left, None) is None else r.reply(b"no", headers, status)


@pytest.mark.parametrize(
    ("size", "asked", "most"), [(1, {}, 1), (1, OPEN, 6), (3, {}, 6), (3, OPEN, 8)], ids=str
)
async def test_a_download_takes_few_requests_and_no_byte_twice(origin, cells, size, asked, most):
    group = await cells.group(size)
    origin.file("/v", FILM)
    assert (await group[0].get("/v", asked)).body == FILM
    assert len(origin.requests) <= most
    if asked or size == 1:
        assert origin.bytes_sent == len(FILM)


async def test_a_query_that_is_slow_to_reach_the_home_does_not_split_a_range(
    origin, cells, monkeypatch
):
    group = await cells.group(3)
    homes = group[0].group.homes
    path = next(f"/{n}" for n in range(99) if not homes.is_here(b"/%d" % n, 8))
    origin.file(path, FILM[: 16 * MIB], FRESH | {"Last-Modified": "Mon, 01 Jan 2024 00:00:00 GMT"})
    ask = group[0].cache.siblings.open

    async def late_for_the_stripes_first(fetch, candidates):
        await asyncio.sleep(0.3 * (fetch.request.slice_index == 8))
        return await ask(fetch, candidates)

    monkeypatch.setattr(group[0].cache.siblings, "open", late_for_the_stripes_first)
    assert (await group[0].get(path, OPEN)).body == FILM[: 16 * MIB]
    assert [each.headers["range"] for each in origin.requests[3:]] == [
        f"bytes={8 * MIB}-{16 * MIB - 1}"
    ]


@pytest.mark.parametrize("size", [1, 3])
async def test_a_range_leaves_out_what_is_held(origin, cells, size):
    group = await cells.group(size)
    origin.file("/v", SHORT)
    for index in (1, 5):
        await group[0].get("/v", {"Range": f"bytes={index * MIB}-{index * MIB}"})
    assert (await group[-1].get("/v", OPEN)).body == SHORT
    assert origin.bytes_sent == len(SHORT)


@pytest.mark.parametrize("most", [MIB, 2 * MIB + 5])
async def test_an_origin_that_sends_shorter_ranges_than_were_asked_for(origin, cell, most):
    file = File(SHORT)

    async def capped(request):
        start = int(request.headers["range"][6:].partition("-")[0])
        request.headers["range"] = f"bytes={start}-{start + most - 1}"
        await file(request)

    origin.add("/v", capped)
    assert (await cell.get("/v", OPEN)).body == SHORT
    await cell.settled()
    assert len(cell.store) == 8


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("asked", [{}, OPEN], ids=str)
@pytest.mark.parametrize("headers", [FRESH, {"Cache-Control": "no-store"}], ids=str)
async def test_a_body_goes_on_from_the_byte_where_it_broke_off(origin, cells, size, asked, headers):
    group = await cells.group(size)
    origin.add("/v", Breaking(File(SHORT, headers), after=700_001, times=4))
    response = await group[0].get("/v", asked)
    assert (response.cut, response.body == SHORT) == (False, True)
    if headers is FRESH:
        assert origin.bytes_sent == len(SHORT)
        assert (await group[-1].get("/v")).body == SHORT


@pytest.mark.parametrize("status", [429, 503])
@pytest.mark.parametrize("size", [1, 3])
async def test_a_refusal_amid_a_body_is_waited_out(origin, cells, status, size):
    group, file = await cells.group(size), File(SHORT)
    later = refusing(file, status, 3)
    origin.add("/v", lambda request: (later if len(origin.requests) > 1 else file)(request))
    assert (await group[0].get("/v", OPEN)).body == SHORT
    assert origin.bytes_sent == len(SHORT) + 3 * len(b"no")


@pytest.mark.parametrize("as_date", [False, True])
async def test_retry_after_is_heeded(origin, cell, clock, as_date):
    file, when = File(SHORT), formatdate(clock.now + 1, usegmt=True) if as_date else "1"
    times = []

    async def limited(request):
        times.append(asyncio.get_running_loop().time())
        await (request.reply(b"", {"Retry-After": when}, 429) if len(times) == 1 else file(request))

    origin.add("/v", Breaking(file, after=99, then=limited))
    assert (await cell.get("/v")).body == SHORT
    assert len(times) == 2 and times[1] - times[0] >= 1


async def test_an_origin_that_restarts_amid_a_body(origin, cell, stalled):
    origin.file("/v", FILM)
    viewer = await stalled(cell)
    response = await viewer.begin("/v")
    await origin.stop()
    reading = asyncio.create_task(response.read())
    await until(lambda: cell.stats.origin_retries > 1)
    await origin.__aenter__()
    assert (await reading).body == FILM


async def test_an_origin_that_takes_no_ranges_begins_anew_unseen(origin, cell):
    origin.add("/v", Breaking(File(SHORT, ranges=False), after=MIB + 1))
    assert (await cell.get("/v")).body == SHORT


@pytest.mark.parametrize(
    "then",
    [
        File(content(len(SHORT), seed=1), etag='"2"'),
        File(SHORT + b"more"),
        lambda request: request.reply(status=404),
        lambda request: request.reply(b"", {"Retry-After": "3600"}, 429),
    ],
    ids=["changed", "longer", "gone", "a long refusal"],
)
async def test_a_body_that_cannot_go_on_is_cut_at_once(origin, cell, then):
    origin.add("/v", Breaking(File(SHORT), after=99, then=then))
    response = await cell.get("/v")
    assert (response.cut, response.body, len(origin.requests)) == (True, SHORT[:99], 2)


@pytest.mark.parametrize("trouble", ["refuses", "breaks", "is silent", "has no validator"])
async def test_the_wait_is_bounded(origin, cells, trouble):
    cell = await cells.start(toml='[[route]]\nresume_within = "0.3s"')
    file = File(SHORT, etag=None if trouble == "has no validator" else '"1"')
    then = {
        "refuses": refusing(file, 503, 1000),
        "breaks": Breaking(file, after=0, times=1000),
        "is silent": lambda _: asyncio.Event().wait(),
    }
    origin.add("/v", Breaking(file, after=99, then=then.get(trouble)))
    response = await cell.get("/v")
    assert (response.cut, response.body) == (True, SHORT[:99])
    assert len(origin.requests) <= 6


async def test_a_refusal_before_the_body_is_the_viewers(origin, cell):
    origin.fixed("/v", headers={"Retry-After": "1"}, status=429)
    assert ((await cell.get("/v", OPEN)).status, len(origin.requests)) == (429, 1)


@pytest.mark.parametrize(("ahead", "age", "offset"), [(-90, 0, -90), (90, 0, 90), (-90, 90, 0)])
async def test_a_wrong_clock_is_reported(origin, cell, clock, caplog, ahead, age, offset):
    date = formatdate(clock.now + ahead, usegmt=True)
    origin.file("/a", headers={"Cache-Control": "max-age=10", "Date": date, "Age": age})
    await cell.get("/a")
    assert await cell.metric("origin_clock_offset_seconds") == offset
    notes = (await cell.api("GET", "explain?url=/a"))[1]["notes"]
    assert ("clock of the origin" in caplog.text) == ("NTP" in " ".join(notes)) == bool(offset)

"""Healthy cells that act as one cache."""

import asyncio
import random
from collections import Counter

import pytest

from edgeproxy.group import messages
from edgeproxy.placement.homes import STRIPE_SLICES, Homes
from edgeproxy.placement.plan import Plan, Report
from tests.support.cells import Clock, joined, path_at_home, until
from tests.support.origin import FRESH, MIB, File, Gate, Halves, content
from tests.support.ports import free_ports


async def test_a_miss_goes_through_the_home_and_is_then_a_sibling_hit(origin, cells):
    a, b, c = await cells.group(3)
    path = path_at_home(c)
    origin.file(path, b"shared")
    responses = [await cell.get(path) for cell in (a, b, c, a, b)]
    assert [each.outcome for each in responses] == ["origin", "sibling", "hit", "hit", "hit"]
    assert {each.body for each in responses} == {b"shared"}
    assert len(origin.requests) == 1
    assert await b.metric("response_bytes_total", outcome="sibling") == 6


@pytest.mark.parametrize("size", [10, 3 * MIB + 1])
@pytest.mark.parametrize("options", [{}, {"chunked": True}, {"etag": None, "ranges": False}])
async def test_a_cold_object_asked_for_everywhere_costs_one_fetch(origin, cells, size, options):
    group = await cells.group(8 if size == 10 else 3)
    body = content(size)
    gate = origin.add("/a", Gate(File(body, **options)))
    requests = asyncio.gather(*(cell.get("/a") for cell in group * 5))
    await until(lambda: all(len(cell.fetches) for cell in group))
    gate.opened.set()
    assert all(response.body == body and not response.cut for response in await requests)
    assert len(origin.requests) == 1


async def test_a_long_video_is_spread_over_homes_and_fetched_once(origin, cells):
    group = await cells.group(3)
    video = content(3 * STRIPE_SLICES * MIB + 5)
    origin.file("/v", video)
    assert (await group[0].get("/v", {"Range": "bytes=0-"})).body == video
    for cell in group[1:]:
        assert (await cell.get("/v")).body == video
    assert origin.bytes_sent == len(video)


async def test_a_long_video_asked_for_whole_needs_no_second_fetch(origin, cells):
    group = await cells.group(3)
    video = content(2 * STRIPE_SLICES * MIB + 5)
    origin.file("/v", video)
    assert (await group[0].get("/v")).body == video
    fetched = len(origin.requests)
    for cell in group[1:]:
        assert (await cell.get("/v")).body == video
    assert len(origin.requests) == fetched


async def test_a_copy_keeps_its_age_whatever_the_clocks_say(origin, cells, clock):
    wrong = Clock()
    wrong.advance(-86400)
    a, b = await cells.group(2, each=lambda place: {"clock": wrong} if place == 0 else {})
    path = path_at_home(b)
    origin.file(path)
    await b.get(path)
    clock.advance(500)
    assert (await a.get(path)).headers["age"] == "500"
    wrong.advance(101)
    clock.advance(101)
    assert (await a.get(path)).outcome == "revalidated"


async def test_bytes_flow_through_the_home_as_they_arrive(origin, cells):
    a, b = await cells.group(2, sibling_timeout="400ms")
    path = path_at_home(b)
    halves = origin.add(path, Halves(b"1234", chunked=True))
    async with a.connect() as viewer:
        response = await (await viewer.begin(path)).read(at_least=2)
        await asyncio.sleep(1)  # A slow origin must not make its home look frozen.
        halves.go_on.set()
        assert (await response.read()).body == b"1234"
    assert len(origin.requests) == 1


@pytest.mark.parametrize("size", [0, 10, 3 * MIB])
async def test_a_private_response_reaches_only_its_viewer(origin, cells, size):
    group = await cells.group(3)
    private = {"Cache-Control": "private, max-age=60"}
    origin.add("/a", lambda each: each.reply(each.headers["cookie"].encode() * size, private))
    for cell in group:
        assert (await cell.get("/a", {"Cookie": cell.name})).body == cell.name.encode() * size
    assert len(origin.requests) == 3
    assert [len(cell.store) for cell in group] == [0, 0, 0]


async def test_a_cookie_follows_only_the_request_that_caused_the_fetch(origin, cells):
    a, b, c = await cells.group(3)
    path = path_at_home(c)
    origin.file(path, headers=FRESH | {"Set-Cookie": "id=1"})
    cookies = [(await cell.get(path)).headers.get("set-cookie") for cell in (a, b, c, a)]
    assert cookies == ["id=1", None, None, None]


async def test_variants_stay_apart_across_cells(origin, cells):
    group = await cells.group(3)
    vary = FRESH | {"Vary": "X-Kind"}
    origin.add("/a", lambda each: each.reply(each.headers["x-kind"].encode(), vary))
    for cell in group:
        for kind in "xy":
            assert (await cell.get("/a", {"X-Kind": kind})).body == kind.encode()
    assert len(origin.requests) == 2


async def test_a_write_at_one_cell_is_seen_at_all(origin, cells):
    group = await cells.group(3)
    file = origin.file("/a", b"old")
    for cell in group:
        await cell.get("/a")
    file.body, file.etag = b"new", '"2"'
    await group[0].get("/a", method="PUT", body=b"new")
    assert [(await cell.get("/a")).body for cell in group] == [b"new"] * 3


async def test_a_replaced_file_is_whole_again_though_a_sibling_has_its_old_start(origin, cells):
    a, b = await cells.group(2)
    path = path_at_home(b)
    file = origin.file(path, content(2 * MIB))
    await b.get(path, {"Range": "bytes=0-9"})
    await b.settled()
    old, file.body, file.etag = file.body, content(2 * MIB, seed=1), '"2"'
    during = await a.get(path)
    assert during.cut
    assert old.startswith(during.body)
    for cell in (a, b):
        assert (await cell.get(path)).body == file.body


async def test_cells_that_each_expect_it_from_the_other_both_finish(origin, cells):
    group = await cells.group(2)
    origin.file("/a")
    for other, cell in zip((1, 0), group, strict=True):
        where = [bytes([other])]
        plan = Plan(version=1, cells=["a", "b"], keys=[b"/a"], holders=where, sources=where)
        await cell.follower.adopt(messages.encode(plan))
    responses = await asyncio.gather(*(cell.get("/a") for cell in group))
    assert [response.body for response in responses] == [b"content"] * 2
    assert len(origin.requests) == 1
    assert (
        sum([await each.metric("sibling_fetches_total", result="lacking") for each in group]) >= 1
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
async def test_no_body_is_wrong_while_files_change_under_small_cells(origin, cells, clock, seed):
    rng = random.Random(seed)
    group = await cells.group(3, capacity="6MB", memory="2MB")
    kinds = [{}, {"ranges": False}, {"etag": None}, {"chunked": True}]
    files = {f"/{n}": origin.file(f"/{n}", **kinds[n % 4]) for n in range(8)}
    versions = {path: {} for path in files}

    def change(path):
        file, tag = files[path], str(len(versions[path]))
        file.body = versions[path][tag] = content(rng.randrange(1, 3 * MIB), rng.random())
        file.headers = {"Cache-Control": "max-age=20", "X-Version": tag}
        file.etag = file.etag and f'"{tag}"'

    async def watch():
        for _ in range(25):
            path, start = rng.choice(list(files)), rng.randrange(2 * MIB)
            if rng.random() < 0.1:
                change(path)
            clock.advance(rng.random())
            asked = rng.choice([{}, {"Range": f"bytes={start}-"}])
            response = await rng.choice(group).get(path, asked)
            results[response.status, response.cut] += 1
            if response.status != 416:
                whole = versions[path][response.headers["x-version"]]
                expected = whole[start:] if response.status == 206 else whole
                assert expected.startswith(response.body)
                assert response.cut or len(expected) == len(response.body)

    results = Counter()
    for path in files:
        change(path)
    await asyncio.gather(*(watch() for _ in range(8)))
    assert {status for status, _ in results} <= {200, 206, 416}
    assert results[200, False] + results[206, False] > 100


def test_homes_follow_capacity_and_a_new_cell_takes_only_its_share():
    keys = [b"/%d" % number for number in range(8000)]
    homes = Homes()
    homes.spread_over({"a": 1, "b": 1, "c": 2})
    before = [homes.of(key, 0) for key in keys]
    homes.spread_over({"a": 1, "b": 1, "c": 2, "d": 1})
    after = [homes.of(key, 0) for key in keys]
    assert Counter(before) == pytest.approx({"a": 2000, "b": 2000, "c": 4000}, rel=0.07)
    moved = Counter(new for old, new in zip(before, after, strict=True) if old != new)
    assert moved == pytest.approx({"d": 1600}, rel=0.07)


async def test_a_long_video_from_an_origin_that_shortens_ranges(origin, cells):
    group = await cells.group(2)
    file = File(content((STRIPE_SLICES + 2) * MIB))

    def shorten(request):
        if "range" in request.headers:
            first = int(request.headers["range"].removeprefix("bytes=").partition("-")[0])
            request.headers["range"] = f"bytes={first}-{first + 999_999}"
        return file(request)

    origin.add("/v", shorten)
    for cell in group:
        assert (await cell.get("/v")).body == file.body


async def test_a_changing_playlist_costs_one_fetch_an_update(origin, cells, clock):
    group = await cells.group(3)
    file = origin.file("/live.m3u8", headers={"Cache-Control": "max-age=2"})
    for update in range(3):
        file.body, file.etag = b"%d" % update, f'"{update}"'
        assert [(await cell.get("/live.m3u8")).body for cell in group] == [file.body] * 3
        clock.advance(3)
    assert len(origin.requests) == 3


@pytest.mark.slow
async def test_a_cell_that_joins_or_leaves_moves_about_its_share(origin, cells):
    origin.file(None)
    paths = [f"/{number}" for number in range(400)]
    peers = [f"127.0.0.1:{port}" for port in free_ports(4)]

    async def start(place):
        settings = {"name": "abcd"[place], "cluster": peers[place], "peer": peers}
        return await cells.start(policy="lru-sharded", **settings)

    async def share_fetched():
        before = len(origin.requests)
        await group[0].outcomes(*paths)
        return (len(origin.requests) - before) / len(paths)

    group = await asyncio.gather(*map(start, range(3)))
    await joined(*group)
    assert await share_fetched() == 1
    await joined(*group, newcomer := await start(3))
    # A quarter moves, of which the asking cell holds a third.
    assert await share_fetched() == pytest.approx(1 / 4 * 2 / 3, abs=0.05)
    await group.pop().stop()
    await joined(*group, newcomer)
    assert await share_fetched() == pytest.approx(1 / 4, abs=0.08)


@pytest.mark.parametrize(
    "settings", [{}, {"policy": "lru-sharded"}, {"set": "objective=bytes", "capacity": 8192}]
)
async def test_a_very_hot_item_does_not_overload_its_home(origin, cells, settings, monkeypatch):
    monkeypatch.setattr("edgeproxy.store.transient.WINDOW_SECONDS", 1000)
    a, b = await cells.group(2, **settings)
    file = origin.file(None, b"old")
    await a.outcomes(*[path_at_home(a, f"/{number}") for number in range(2)] * 3)
    path = path_at_home(b)
    await a.outcomes(*[path] * 200)
    assert await a.metric("sibling_fetches_total") <= 20
    for change in (lambda: b.purge(urls=[path]), lambda: b.get(path, (), "PUT", b"")):
        file.replace(file.body + b"!")
        await change()
        assert {(await a.get(path)).body for _ in range(3)} == {file.body}


async def test_reports_shrink_as_the_group_grows(origin, cells, monkeypatch):
    monkeypatch.setattr("edgeproxy.planning.rounds.FULL_REPORTS_A_ROUND", 1)
    a, b = await cells.group(2, demand_items=40)
    origin.file(None)
    paths = [f"/{number}" for number in range(40)]
    await b.outcomes(*paths, *paths[10:30])
    _, report = await a.rounds._collect_reports()
    assert set(messages.decode(report, Report).keys) == {path.encode() for path in paths[10:30]}

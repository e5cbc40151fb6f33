"""Siblings that are down, silent, garbled or cut off."""

import asyncio

import pytest

from edgeproxy.fetch.item_request import ItemRequest
from edgeproxy.group import messages
from edgeproxy.placement.plan import Plan
from edgeproxy.proxy.lookup import Lookup
from edgeproxy.rules.keys import ItemName
from edgeproxy.rules.request import RequestFields
from edgeproxy.upstream.errors import UpstreamError
from tests.support.cells import joined, path_at_home, until
from tests.support.origin import FRESH, MIB, content
from tests.support.ports import free_ports


async def test_a_dead_home_is_skipped_until_it_returns(origin, cells):
    a, b = await cells.group(2)
    paths = [path_at_home(b, f"/{name}") for name in "xyz"]
    origin.file(None)
    await b.stop()
    for path in paths[:2]:
        assert (await a.get(path)).body == b"content"
    assert await a.metric("sibling_up") == 0
    assert await a.metric("sibling_fetches_total", result="failed") <= 1
    await b.__aenter__()
    await until(lambda: a.group.live)
    await b.get(paths[2])
    assert (await a.get(paths[2])).outcome == "sibling"


async def test_a_silent_sibling_costs_one_timeout(origin, linked):
    a, b, link = linked
    path = path_at_home(b)
    origin.file(path)
    link.flowing.clear()
    response = await a.get(path)
    assert (response.body, response.outcome) == (b"content", "origin")
    assert await a.metric("sibling_fetches_total", result="failed") == 1
    assert not a.group.live


@pytest.mark.parametrize("fault", ["breaks", "garbles"])
@pytest.mark.parametrize("after", [0, 300_000, 1_500_000])
@pytest.mark.parametrize("options", [{}, {"ranges": False}, {"etag": None}, {"chunked": True}])
async def test_a_transfer_that_fails_half_way_goes_on_from_the_origin(
    origin, linked, fault, after, options
):
    a, b, link = linked
    path, video = path_at_home(b), content(3 * MIB)
    origin.file(path, video, **options)
    await b.get(path)
    carried = 0

    def alter(data):
        nonlocal carried
        carried += len(data)
        if carried <= after:
            return data
        return None if fault == "breaks" else data[:-9] + bytes([data[-9:][0] ^ 1]) + data[-8:]

    link.alter = alter
    response = await a.get(path)
    assert (response.cut, response.body == video) == (False, True)
    assert len(origin.requests) > 1


async def test_a_garbled_plan_is_rejected_whole(cells):
    a, b = await cells.group(2)
    good = Plan(version=3, cells=["b"], keys=[b"/a"], holders=[b"\0"], sources=[b""])
    encoded = messages.encode(good)
    good.holders = [b"\7"]
    packed = [messages.pack(each) for each in (encoded[:-5], messages.encode(good))]
    for bad in (*packed, messages.pack(encoded)[:-3], b"not packed"):
        with pytest.raises(UpstreamError):
            await a.group.live["b"].call(messages.PLAN, bad)
    assert await b.metric("plan_version") == 0
    assert await b.metric("cluster_rejected_messages_total", reason="malformed") == 4


async def test_two_cells_with_one_name_do_not_join(cells, caplog):
    peers = [f"127.0.0.1:{port}" for port in free_ports(2)]
    twins = [await cells.start(name="same", cluster=address, peer=peers) for address in peers]
    assert [cell.group.live for cell in twins] == [{}, {}]
    assert "has the name 'same', which is taken" in caplog.text


@pytest.mark.parametrize("changes", [False, True])
async def test_a_relayed_response_goes_on_only_if_the_origin_repeats_it(origin, linked, changes):
    a, b, link = linked
    path, body = path_at_home(b), content(2 * MIB)
    file = origin.file(path, body, {"Cache-Control": "no-store"}, etag=None)

    def break_half_way(data):
        if len(link.seen) < MIB + MIB // 2:
            return data
        file.body = content(2 * MIB, seed=1) if changes else body
        return None

    link.alter = break_half_way
    response = await a.get(path)
    assert body.startswith(response.body)
    assert (response.cut, response.body == body) == (changes, not changes)


@pytest.mark.parametrize("fault", ["garbled", "truncated"])
@pytest.mark.parametrize("what", ["report", "plan"])
async def test_a_message_that_is_damaged_on_its_way_is_rejected_and_counted(
    origin, linked, what, fault
):
    a, b, link = linked
    origin.file(None)
    await a.get("/a")
    await b.outcomes(*(f"/{content(40, seed).hex()}" for seed in range(30)))
    await b.settled()

    def damage(data):
        if len(data) < 1000:
            return data
        if fault == "garbled":
            return data[:-200] + bytes(100) + data[-100:]
        asyncio.get_running_loop().call_later(0.05, link.break_all)
        return data[:-100]

    if what == "report":
        link.alter = damage
        await a.rounds.plan_now()
        assert a.current_plan.plan.cells == ["a"]
    else:
        link.alter_request = damage
        await a.group.call_all(messages.PLAN, messages.pack(_large_plan()))
        assert await b.metric("plan_version") == 0
    receiver = a if what == "report" else b
    await until(lambda: receiver.metric("cluster_rejected_messages_total", reason="malformed"))


def _large_plan():
    keys = [b"/" + content(40, seed).hex().encode() for seed in range(30)]
    nowhere = [b""] * len(keys)
    return messages.encode(Plan(version=1, keys=keys, holders=nowhere, sources=nowhere))


async def test_a_home_that_lacks_what_the_plan_says_is_counted(origin, cells):
    a, b = await cells.group(2)
    origin.file(path := path_at_home(a))
    at_b = [b"\1"]
    plan = Plan(version=1, cells=["a", "b"], keys=[path.encode()], holders=at_b, sources=at_b)
    await a.follower.adopt(messages.encode(plan))
    assert (await a.get(path)).outcome == "origin"
    assert await a.metric("sibling_fetches_total", result="lacking") == 1
    assert list(a.group.live) == [b.name]


async def test_both_sides_of_a_partition_serve_and_plan_and_then_agree(origin, cells, mesh):
    group = a, b, c, d = await mesh.group(cells, 4, plan_every="400ms")
    origin.add(None, lambda request: request.reply(request.target.encode(), FRESH))
    mesh.cut_off(2, 3)
    paths = [f"/{number}" for number in range(12)]
    for cell in group:
        responses = await asyncio.gather(*map(cell.get, paths))
        assert [each.body.decode() for each in responses] == paths
    await joined(a, b), await joined(c, d)

    async def each_side_has_its_plan():
        await a.get("/0"), await c.get("/0")
        return [cell.current_plan.plan.planner for cell in group] == ["a", "a", "c", "c"]

    await until(each_side_has_its_plan)
    await mesh.heal()
    await until(lambda: len({cell.follower.plan_rank for cell in group}) == 1)
    fetched = len(origin.requests)
    await asyncio.gather(*(cell.get("/cold") for cell in group))
    assert len(origin.requests) == fetched + 1


async def test_a_cell_that_returns_to_a_quiet_group_fetches_the_plan(origin, cells):
    a, b = await cells.group(2)
    origin.file("/a")
    await a.get("/a")
    await a.rounds.plan_now()
    await a.restart()
    await until(lambda: a.follower.plan_rank == b.follower.plan_rank == (1, "a"))


async def test_a_cell_does_not_fetch_the_plan_of_another_policy(origin, cells):
    a, b = await cells.group(2, lambda place: {"policy": "lru"} if place else {})
    await b.stop()
    origin.file("/a")
    await a.get("/a")
    await a.rounds.plan_now()
    await b.__aenter__()
    await joined(a, b)
    assert (a.follower.plan_rank, b.follower.plan_rank) == ((1, "a"), (0, ""))


@pytest.mark.parametrize("asked", [{}, {"Range": f"bytes=10-{2 * MIB}"}])
async def test_purges_do_not_cut_a_body_that_has_no_validator(origin, cell, asked):
    body = content(3 * MIB)

    async def purge_meanwhile(request):
        await cell.purge(tags=["any"])
        await request.reply(body, FRESH)

    origin.add("/v", purge_meanwhile)
    response = await cell.get("/v", asked)
    assert not response.cut
    assert response.body == (body[10 : 2 * MIB + 1] if asked else body)


async def test_cells_whose_origins_lead_back_into_the_group_refuse_the_loop(cells):
    viewers = [f"127.0.0.1:{port}" for port in free_ports(2)]
    group = await cells.group(2, lambda n: {"listen": viewers[n], "origin": f"http://{viewers[1]}"})
    for home in group:
        assert [(await cell.get(path_at_home(home))).status for cell in group] == [508, 508]


async def test_a_reader_of_the_old_version_does_not_cut_a_reader_of_the_new(origin, linked):
    a, b, link = linked
    file = origin.file(path := path_at_home(b), content(2 * MIB))
    await b.get(path)
    await b.settled()
    old = (await b.store.reader.get(ItemName(path.encode()))).head
    file.replace(content(2 * MIB, seed=1))
    to = a.router.locate(b"", path.encode())
    link.flowing.clear()
    wants = (
        ItemRequest(to, RequestFields([]), 1, version, ranged=True) for version in (old.version, 7)
    )
    finding = asyncio.gather(*(Lookup(a.cache, each).run() for each in wants))
    await until(lambda: len(a.fetches))
    link.flowing.set()
    for_old, for_new = await finding
    assert for_old.head.version == old.version != for_new.head.version


async def test_a_chunked_copy_of_the_same_file_does_not_cut_a_ranged_one(origin, cell):
    origin.file("/v", content(2 * MIB), chunked=True)
    await cell.get("/v", {"Range": "bytes=0-0"})
    await cell.settled()
    version = (await cell.store.reader.get(ItemName(b"/v"))).head.version
    await cell.purge(urls=["/v"])
    await cell.get("/v")
    await cell.settled()
    want = ItemRequest(cell.router.locate(b"", b"/v"), RequestFields([]), 1, version, ranged=True)
    assert (await Lookup(cell.cache, want).run()).head.version == version

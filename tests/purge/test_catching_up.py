"""Purges that a cell misses: while it is down, or cut off."""

import asyncio
import errno

import pytest

from edgeproxy.purge import log as purge_log
from edgeproxy.purge.log import LogEntry, PurgeLog
from edgeproxy.store import directory
from tests.support.cells import joined, path_at_home, until
from tests.support.origin import FRESH, MIB, File, Halves, content

TAGGED = FRESH | {"Cache-Tag": "t"}


async def bodies(group, path):
    return {(await cell.get(path)).body for cell in group}


@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize("by", ["urls", "prefixes", "tags"])
async def test_a_returning_cell_neither_serves_nor_spreads_the_old_copy(origin, cells, by, soft):
    group = a, b, c = await cells.group(3)
    file = origin.file(path := path_at_home(c), b"old", TAGGED)
    origin.file("/other")
    await bodies(group, path), await c.get("/other")
    await c.stop()
    file.replace(b"new")
    reached = await a.purge(**{by: ["t" if by == "tags" else path]}, soft=soft)
    assert reached == {"a": True, "b": True, "c": False}
    await c.__aenter__()
    assert await bodies([c, a, b], path) == {b"new"}
    assert (await c.get("/other")).outcome == "hit"


async def test_the_log_outlasts_the_cell_that_took_the_order_and_a_restart(origin, cells):
    group = a, b, c = await cells.group(3)
    file = origin.file("/a", b"old")
    await bodies(group, "/a")
    await c.stop()
    file.body = b"new"  # Under the same validator, so only the purge can help.
    await a.purge(urls=["/a"])
    await a.stop()
    await b.restart()
    await c.__aenter__()
    assert await bodies([c], "/a") == {b"new"}


async def test_a_purge_is_carried_out_once_however_often_it_is_heard_of(origin, cells):
    group = a, _, _ = await cells.group(3)
    origin.file("/a")
    await a.purge(urls=["/a"])
    await bodies(group, "/a")
    for cell in group:
        await cell.restart()
        await joined(*group)
    assert [(await cell.get("/a")).outcome for cell in group] == ["hit"] * 3
    assert [await cell.metric("purges_total") for cell in group] == [1] * 3


async def test_more_purges_than_can_be_pending_are_caught_up_on(origin, cells, monkeypatch):
    monkeypatch.setattr("edgeproxy.purge.purger.PAGE_ORDERS", 40)
    a, b = await cells.group(2)
    file = origin.file(None, b"old")
    await b.outcomes(*(paths := [f"/{number}/" for number in range(100)]), "/kept")
    await b.stop()
    file.body = b"new"
    for path in paths:
        await a.order("purge", prefixes=[path])
    await b.__aenter__()
    assert {(await b.get(path)).body for path in paths} == {b"new"}
    assert (await b.get("/kept")).body == b"old"


async def test_a_cell_that_missed_more_than_the_log_holds_revalidates_everything(
    origin, cells, monkeypatch
):
    monkeypatch.setattr(purge_log, "MAX_ORDERS", 2)
    a, b = await cells.group(2)
    file = origin.file("/a", b"old", {"Cache-Control": "max-age=600, stale-while-revalidate=600"})
    origin.file("/kept")
    await b.outcomes("/a", "/kept")
    await b.stop()
    file.replace(b"new")
    for path in ("/a", "/x", "/y"):
        await a.purge(urls=[path])
    await b.__aenter__()
    assert await bodies([b], "/a") == {b"new"}
    assert await b.outcomes("/kept", "/kept") == ["revalidated", "hit"]
    await b.order("purge", urls=["/z"])
    await b.restart()
    assert await b.outcomes("/kept") == ["hit"]


@pytest.mark.parametrize("damage", [lambda saved: saved[:-3], lambda _: b"junk", lambda _: b""])
async def test_what_a_damaged_log_has_lost_is_learned_again(cells, damage):
    a, b = await cells.group(2)
    for path in ("/x", "/y"):
        await a.purge(urls=[path])
    await b.stop()
    file = b.config.cache_dir / directory.PURGE_LOG
    file.write_bytes(damage(file.read_bytes()))
    await b.__aenter__()
    await a.stop()
    await b.restart()
    assert [each.id for each in b.purger.log] == [each.id for each in a.purger.log]


async def test_a_purge_that_could_not_be_saved_is_taken_again_after_a_restart(
    origin, cells, monkeypatch
):
    a, b = await cells.group(2)

    def refuse(*_):
        raise OSError(errno.EROFS, "")

    monkeypatch.setattr(b.store.disk.directory, "save", refuse)
    assert await a.purge(urls=["/a"]) == {"a": True, "b": False}
    assert list(a.group.live) == ["b"]
    await b.restart()
    assert await b.metric("purges_total") == 2


async def test_gaps_variants_and_a_fill_under_way_go_from_every_cell(origin, cells):
    group = a, b, c = await cells.group(3)
    headers = FRESH | {"Vary": "X-Kind"}
    origin.file("/v", content(5 * MIB), headers)
    for cell, kind, start in ((a, "x", MIB), (b, "y", 4 * MIB), (c, "x", 3 * MIB)):
        await cell.get("/v", {"X-Kind": kind, "Range": f"bytes={start}-{start}"})
    halves = origin.add("/v", Halves(content(5 * MIB), headers))
    async with b.connect() as viewer:
        response = await (await viewer.begin("/v", {"X-Kind": "z"})).read(at_least=MIB + 1)
        assert all((await c.purge(urls=["/v"])).values())
        origin.add("/v", File(b"new", headers, etag='"2"'))
        halves.go_on.set()
        assert content(5 * MIB).startswith((await response.read()).body)
    for cell in group:
        await until(lambda cell=cell: not cell.fetches, seconds=15)
        await cell.settled()
        assert {(await cell.get("/v", {"X-Kind": kind})).body for kind in "xyz"} == {b"new"}


async def test_a_sibling_that_a_purge_has_yet_to_reach_is_not_believed(origin, linked, clock):
    a, b, _ = linked
    file = origin.file(path := path_at_home(b), b"old")
    await a.get(path)
    b.group.catch_up = None
    b.purger.take = lambda _: []
    file.replace(b"new")
    await a.purge(urls=[path])
    clock.advance(300)
    assert (await a.get(path)).body == b"new"


async def test_a_cut_off_cell_serves_nothing_purged_past_the_bound(origin, cells, mesh):
    group = a, b, c = await mesh.group(cells, 3, purge_bound="1s")
    file = origin.file("/a", b"old", {"Cache-Control": "max-age=600, stale-while-revalidate=60"})
    origin.file("/kept")
    await bodies(group, "/a"), await bodies(group, "/kept")
    mesh.cut_off(2)
    file.replace(b"new")
    assert await a.purge(urls=["/a"]) == {"a": True, "b": True, "c": False}
    await asyncio.sleep(1)  # The bound itself is what is tested.
    assert (await c.get("/a", {"Cache-Control": "max-stale"})).body == b"new"
    assert await c.outcomes("/kept", "/kept") == ["revalidated", "hit"]
    assert await c.metric("cut_off") == 1
    await mesh.heal()
    assert [(await cell.get("/kept")).outcome for cell in (a, b, c)] == ["hit"] * 3


async def test_purges_from_both_sides_of_a_partition_reach_all_afterwards(origin, cells, mesh):
    group = a, _, c = await mesh.group(cells, 3)
    file = origin.file(None, b"old")
    await bodies(group, "/x"), await bodies(group, "/y")
    mesh.cut_off(2)
    file.body = b"new"
    await asyncio.gather(a.purge(urls=["/x"]), c.purge(urls=["/y"]))
    for link in mesh.links.values():
        link.break_all()
    await mesh.heal()
    await until(lambda: all(cell.purger.log.end == 2 for cell in group))
    assert await bodies(group, "/x") | await bodies(group, "/y") == {b"new"}


async def test_a_cell_that_is_cut_off_from_the_origin_too_serves_what_is_fresh(origin, cells, mesh):
    a, _ = await mesh.group(cells, 2, purge_bound="1s")
    origin.file("/a", headers={"Cache-Control": "s-maxage=600"})
    await a.get("/a")
    mesh.cut_off(0)
    await origin.stop()
    await until(lambda: a.group.lease.is_cut_off)
    await until(lambda: a.store.memory.items[b"/a"].confirmed < a.group.lease.confirmed_since)
    response = await a.get("/a")
    assert (response.body, response.outcome) == (b"content", "stale")


async def test_a_sibling_that_has_merely_stopped_puts_nothing_in_doubt(origin, cells):
    a, b = await cells.group(2, purge_bound="1500ms")
    origin.file("/a")
    await a.get("/a")
    await b.stop()
    await asyncio.sleep(1.6)
    assert (await a.outcomes("/a"), await a.metric("cut_off")) == (["hit"], 0)


async def test_a_cell_that_returns_alone_revalidates_each_copy_once(origin, cells):
    a, b = await cells.group(2)
    file = origin.file("/a", b"old")
    origin.file("/kept")
    await b.outcomes("/a", "/kept")
    await b.stop()
    file.replace(b"new")
    await a.purge(urls=["/a"])
    await a.stop()
    await b.__aenter__()
    assert await bodies([b], "/a") == {b"new"}
    assert await b.outcomes("/kept", "/kept") == ["revalidated", "hit"]
    assert await b.metric("cut_off") == 0


async def test_each_cell_reads_a_purge_under_its_own_routes(origin, cells):
    routes = "[[route]]\npath = '/v'\nforward_host = true"
    a, b = await cells.group(2, lambda place: {"toml": routes * place})
    origin.file("/v/a")
    await b.get("/v/a")
    await a.purge(urls=["/v/a"])
    assert (await b.get("/v/a")).outcome == "origin"


def test_the_log_is_bounded_and_remembers_more_than_it_offers():
    count = purge_log.MAX_REMEMBERED + 10
    log = PurgeLog(LogEntry(b"%08d" % number, 0, bytes(2000)) for number in range(count))
    assert (log.end, len(list(log))) == (count, purge_log.MAX_REMEMBERED)
    assert len(log.after(0)) == purge_log.MAX_OFFERED
    assert sum(len(each.order or b"") for each in log) == purge_log.MAX_ORDER_BYTES
    assert [each.id for each in log.after(count - 1)] == [b"%08d" % (count - 1)]

"""Admission and eviction in real cells."""

import asyncio

import pytest

from edgeproxy.errors import UserError
from edgeproxy.rules.keys import ItemName
from tests.support.cells import path_at_home, until
from tests.support.origin import MIB, content

BLOCK = 4096
THIRD_PARTY = """
from edgeproxy.plugin import Limits, LruKeeper, Quota, Tenant

class Small(LruKeeper):
    def admits(self, key, size, at_home, shortfall):
        if size > 50_000:
            raise RuntimeError("too much for me")
        return size <= 4096

class Picky:
    def __init__(self, quotas: bool = False, broken: bool = False):
        self.quotas, self.broken = quotas, broken

    def first_limits(self):
        return Limits(quotas=[Quota(tenant=Tenant(name="a"), share=1)] * self.quotas)

    def keeper(self, site):
        return None if self.broken else Small()
"""


@pytest.fixture(autouse=True)
def serves_anything(origin):
    origin.file(None)


def paths(prefix, count):
    return [f"/{prefix}-{number}" for number in range(count)]


async def test_by_default_a_scan_spares_favourites_and_a_new_hit_is_soon_held(cells):
    cell = await cells.start(capacity=10 * BLOCK)
    favourites = paths("favourite", 10)
    await cell.outcomes(*favourites * 5, *paths("scan", 100))
    assert set(await cell.outcomes(*favourites)) == {"hit"}
    assert (await cell.outcomes(*["/new"] * 4))[-1] == "hit"


async def test_a_prefetch_enters_full_cells_and_stays_as_long_as_under_lru(cells):
    a, b = await cells.group(2, capacity=10 * BLOCK)
    await a.outcomes(*paths("favourite", 30) * 4)
    await b.outcomes(*paths("favourite", 30))
    premiere = [path_at_home(b, f"/premiere-{number}") for number in range(5)]
    assert (await a.order("prefetch", urls=premiere))["done"] == 5
    await a.outcomes(*paths("scan", 3))
    assert all(cell.store.holds(ItemName(path.encode())) for cell in (a, b) for path in premiere)
    await a.outcomes(*paths("favourite", 30) * 5)
    assert not any(a.store.holds(ItemName(path.encode())) for path in premiere)


async def test_a_revalidated_item_keeps_its_standing(origin, cells, clock):
    cell = await cells.start(capacity=10 * BLOCK, policy="gdsf-shared")
    await cell.outcomes(*["/favourite"] * 20)
    clock.advance(601)
    assert await cell.outcomes("/favourite") == ["revalidated"]
    await cell.outcomes(*paths("scan", 50))
    assert await cell.outcomes("/favourite") == ["hit"]


@pytest.mark.parametrize("options", [{}, {"etag": None}, {"ranges": False}, {"chunked": True}])
async def test_a_film_that_no_cell_keeps_arrives_whole(origin, cells, options):
    a, b = await cells.group(2, capacity="3MB")
    origin.file(None, content(200_000))
    for cell in (a, b):
        await cell.outcomes(*paths("favourite", 32) * 2)
    path, film = path_at_home(b), content(6 * MIB + 5)
    origin.file(path, film, **options)
    before = origin.bytes_sent
    assert (await a.get(path)).body == film
    assert not any(cell.store.holds(ItemName(path.encode())) for cell in (a, b))
    assert origin.bytes_sent - before == len(film)
    assert all(
        each.body == film for each in await asyncio.gather(*(c.get(path) for c in (a, b) * 3))
    )


async def test_a_plan_brings_the_head_to_a_new_cell_from_its_sibling(origin, cells):
    a, b = await cells.group(2, sibling_delay=0.5, origin_delay=5)
    hot = path_at_home(a)
    for number in range(3):
        await a.outcomes(*[hot] * 5)
        await b.outcomes(*paths(f"once-{number}", 5))
        await a.rounds.plan_now()
    await until(lambda: b.store.holds(ItemName(hot.encode())))
    assert b.status().plan.moved_bytes == {"sibling": len(b"content"), "origin": 0}
    assert await b.metric("plan_figure", figure="head_items") == 1


async def test_lfu_holds_the_most_requested_everywhere_and_nothing_else(cells):
    a, b = await cells.group(2, policy="lfu", capacity=3 * BLOCK, fill_window="00:00-24:00")
    assert set(await a.outcomes(*["/1", "/2"] * 3, "/3")) == {"origin"}
    await a.rounds.plan_now()
    await until(lambda: len(a.store) == len(b.store) == 2)
    assert await b.outcomes("/1", "/2", "/3", "/3") == ["hit", "hit", "origin", "origin"]


async def test_a_third_partys_keeper_decides_until_it_fails(origin, cells, install, caplog):
    install("picky", THIRD_PARTY, name="picky", target="Picky")
    cell = await cells.start(policy="picky")
    origin.file("/medium", content(10_000))
    origin.file("/large", content(60_000))
    assert await cell.outcomes("/small", "/small") == ["origin", "hit"]
    assert await cell.outcomes("/medium", "/medium") == ["origin", "origin"]
    assert await cell.outcomes("/large", "/large", "/small") == ["origin", "hit", "hit"]
    assert await cell.metric("keeper_failures_total") == 1
    assert "too much for me" in caplog.text


@pytest.mark.parametrize(
    ("option", "named"), [("quotas", "cannot set quotas"), ("broken", "has no method touch")]
)
async def test_a_keeper_that_cannot_work_stops_the_start(cells, install, option, named):
    install("picky", THIRD_PARTY, name="picky", target="Picky")
    with pytest.raises(UserError, match=named):
        await cells.start(policy="picky", set=f"{option}=true")


@pytest.mark.parametrize("change", ["purge", "write"])
async def test_refused_slices_do_not_outlive_a_change_under_the_same_validator(
    origin, cells, change
):
    a, b = await cells.group(2, policy="lru-sharded")
    path = path_at_home(b)
    film = origin.file(path, content(3 * MIB))
    assert (await a.get(path)).body == film.body
    film.body = content(3 * MIB, seed=1)
    if change == "purge":
        await a.order("purge", urls=[path])
    else:
        await a.get(path, method="PUT", body=b"new")
    assert (await a.get(path)).body == film.body

"""Each built-in policy, on measured demand, decides what real cells hold."""

from functools import partial

import pytest

from edgeproxy.rules.keys import ItemName
from edgeproxy.store.directory import POLICY_STATE
from tests.support.cells import until
from tests.support.origin import MIB, content

BLOCK = 4096
"""What each small object here is charged."""


@pytest.fixture(autouse=True)
def serves_anything(origin):
    origin.file(None)


@pytest.fixture
def cells(cells):
    """Plans may take from the origin here, so that cells come to hold all that they are given."""
    cells.start = partial(cells.start, fill_window="00:00-24:00")
    return cells


def planned(cell):
    return {key.decode() for key in cell.current_plan.plan.keys_of(cell.name)}


def held(cell, paths):
    return {path for path in paths if cell.store.holds(ItemName(path.encode()))}


async def ask(cell, counts):
    for path, count in counts.items():
        for _ in range(count):
            assert (await cell.get(path)).body == b"content"


async def flood(cell, prefix, count=40):
    await ask(cell, {f"{prefix}/flood-{number}": 1 for number in range(count)})


async def plan_and_follow(*group):
    await group[0].rounds.plan_now()
    assert not any(group[0].stats.plan_failures.values())
    await until(lambda: all(held(cell, planned(cell)) == planned(cell) for cell in group))


async def figure(cell, name, of=""):
    return await cell.metric("plan_figure", figure=name, of=of)


async def test_closer_holds_the_hottest_everywhere_and_the_warm_once(cells):
    delays = {"sibling_delay": 0.5, "origin_delay": 5}
    a, b = await cells.group(2, policy="closer", capacity=6 * BLOCK, **delays)
    warm = [f"/warm-{number}" for number in range(8)]
    await ask(a, {"/hot": 60} | dict.fromkeys(warm, 2))
    await flood(a, "/cold", 10)
    await plan_and_follow(a, b)
    assert planned(a) & planned(b) == {"/hot"}
    assert planned(a) | planned(b) == {"/hot", *warm}
    assert set(await b.outcomes(*warm)) == {"hit", "sibling"}
    assert await figure(b, "origin_share") == pytest.approx(10 / 86)


async def test_closer_without_sharing_asks_no_sibling(origin, cells):
    a, b = await cells.group(2, capacity=6 * BLOCK, set="sharing=false")
    paths = [f"/{number}" for number in range(5)]
    assert await a.outcomes(*paths) + await b.outcomes(*paths[:3]) == ["origin"] * 8
    await plan_and_follow(a, b)
    assert planned(a) == planned(b) == set(paths)
    assert a.stats.bytes_to_siblings == b.stats.bytes_to_siblings == 0


@pytest.mark.parametrize("cooperative", ["true", "false"])
@pytest.mark.slow
async def test_stackelberg_cells_hold_what_is_rented_and_nothing_else(cells, cooperative):
    options = {"policy": "stackelberg", "set": f"cooperative={cooperative}", "smoothing": 1}
    a, b = await cells.group(2, capacity=50 * BLOCK, **options)
    for cell in (a, b):
        await ask(cell, {"/hit-1": 20, "/hit-2": 19, "/niche": 1})
    assert len(a.store) == len(b.store) == 0

    await plan_and_follow(a, b)
    await flood(a, "/unrented", 5)
    everything = ["/hit-1", "/hit-2", "/niche", "/next"]
    assert held(a, everything) | held(b, everything) == {"/hit-1", "/hit-2"}
    assert len(a.store) + len(b.store) == (2 if cooperative == "true" else 4)
    assert await figure(b, "price") > 0
    assert await figure(b, "rented_bytes", "b") == len(b.store) * BLOCK

    for _ in range(2):
        await ask(a, {"/next": 30})
        await plan_and_follow(a, b)
    await until(lambda: held(a, everything) | held(b, everything) == {"/next"})


async def test_a_large_file_that_is_not_rented_is_served_whole(origin, cells):
    a, b = await cells.group(2, policy="stackelberg")
    body = content(11 * MIB + 5)
    origin.file("/film", body)
    for cell in (a, b):
        assert (await cell.get("/film")).body == body
    assert len(a.store) == len(b.store) == 0
    assert origin.bytes_sent <= 3 * len(body)


async def test_robr_cells_complete_their_neighbours_and_ask_only_them(cells, tmp_path):
    (tmp_path / "sites.csv").write_text("name,x,y\na,0,0\nb,10,0\nc,5000,0\n")
    toml = '[policy_options]\nsites_file = "sites.csv"\npattern = "/{title}/{layer}"'
    a, b, c = await cells.group(3, capacity=3 * BLOCK, policy="robr", toml=toml)
    for cell in (a, b, c):
        await ask(cell, {"/x/1": 9, "/x/2": 6, "/y/1": 5, "/y/2": 4, "/z/1": 1})
    await plan_and_follow(a, b, c)
    assert planned(a) | planned(b) == {"/x/1", "/x/2", "/y/1", "/y/2"}
    assert planned(c) == {"/x/1", "/x/2"}
    assert set(await a.outcomes(*planned(b))) <= {"hit", "sibling"}
    assert await c.outcomes("/y/1", "/y/2") == ["origin", "origin"]
    assert c.stats.bytes_to_siblings == sum(c.stats.sibling_fetches.values()) == 0
    assert (await figure(c, "layers"), await figure(c, "neighbours", "a")) == (2, 1)


@pytest.mark.slow
async def test_qlearning_remembers_across_a_restart(cells, caplog):
    cell = await cells.start(capacity=2 * BLOCK, policy="qlearning")
    for _ in range(3):
        await ask(cell, {"/steady": 200, "/other": 1})
        await plan_and_follow(cell)
    assert planned(cell) == {"/steady"}
    assert await figure(cell, "clearing_price", cell.name) >= 0

    for iterations, expected in ((4, "/steady"), (1, "/other")):
        await cell.restart()
        await ask(cell, {"/steady": 1, "/other": 2})
        await plan_and_follow(cell)
        assert (await figure(cell, "iterations"), planned(cell)) == (iterations, {expected})
        (cell.config.cache_dir / POLICY_STATE).write_bytes(b"PK\3\4 cut short")
    assert "is damaged" in caplog.text


async def test_a_failed_auction_denies_no_viewer(cells):
    cell = await cells.start(capacity=2 * BLOCK, policy="qlearning", set="auction.unit_price=0")
    await ask(cell, {"/a": 30, "/b": 20})
    await plan_and_follow(cell)
    assert await figure(cell, "auctions_failed") == 1
    await ask(cell, {"/b": 1})


@pytest.mark.parametrize("within", [[], ["within=closer"]])
@pytest.mark.slow
async def test_kelly_keeps_one_tenants_flood_from_anothers_content(cells, within):
    options = ["tenants.quiet=/quiet", "tenants.loud=/loud", *within]
    a, b = await cells.group(
        2, capacity=40 * BLOCK, policy="kelly", set=options, fill_window="00:00-24:00"
    )
    quiet = [f"/quiet/{number}" for number in range(6)]
    await ask(a, dict.fromkeys(quiet, 3))
    await flood(a, "/loud/first")
    await flood(a, "/nobodys")
    assert held(a, quiet) == set(quiet)

    await plan_and_follow(a, b)
    assert set(quiet) <= planned(a) | planned(b)
    await ask(a, {"/quiet/unplanned": 1})
    await flood(a, "/loud/second")
    assert await a.outcomes("/quiet/unplanned") == ["hit"]
    for cell in (a, b):
        quota = await cell.metric("tenant_quota_bytes", tenant="loud")
        assert quota == int(await figure(cell, "share", "loud") * 40 * BLOCK)
        assert 0 < await cell.metric("tenant_bytes", tenant="loud") <= quota
    assert await figure(b, "bid", "loud") > await figure(b, "bid", "quiet") > 0

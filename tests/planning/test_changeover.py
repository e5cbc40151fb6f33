"""A reload changes the policy, and the cache stays."""

import asyncio
from itertools import pairwise

import pytest

from edgeproxy.placement.eviction_by_lru import LruEviction
from edgeproxy.rules.keys import ItemName
from edgeproxy.store.handover import handed_over
from tests.support.cells import until

BLOCK = 4096
PATHS = [f"/a/{number}" for number in range(6)]
KELLY = "policy = 'kelly'\n[policy_options.tenants]\n{0} = '/{0}'\nz = '/z'"


@pytest.fixture(autouse=True)
def serves_anything(origin):
    origin.file(None)


def policy(name):
    return f"policy = '{name}'"


def plan_of(cell):
    return cell.current_plan.plan


@pytest.mark.slow
async def test_the_cache_outlasts_every_kind_of_change(cells):
    cell = await cells.start(toml="", capacity=20 * BLOCK)
    chain = [policy("s3fifo-sharded"), KELLY.format("a"), KELLY.format("b"), policy("closer")]
    chain += [policy("lru"), KELLY.format("a"), ""]
    for turn, toml in enumerate(chain):
        await cell.outcomes(*(f"/a/{turn}-{number}" for number in range(25)))
        await cell.settled()
        held = set(cell.store.index)
        await cell.reload_with(toml)
        assert set(cell.store.index) == held
        assert 0 < cell.store.eviction.used == len(held) * BLOCK <= 20 * BLOCK
        tenants = cell.follower.enforcer.status
        assert bool(tenants()) == ("kelly" in toml)
        if tenants():
            await until(lambda: not cell.store.eviction.unowned())
            assert sum(each.bytes for each in tenants()) == len(held) * BLOCK
    assert cell.stats.reloads["applied"] == len(chain)
    assert cell.stats.keeper_failures == 0


@pytest.mark.parametrize("bad", [policy("nonesuch"), "[policy_options]\nobjective = 'x'"])
async def test_a_bad_policy_rejects_the_whole_reload(cells, bad):
    cell = await cells.start(toml="")
    eviction = cell.store.eviction
    await cell.reload_with(f"{bad}\n[[route]]\nresponse_headers.X-New = 'yes'")
    assert cell.stats.reloads["rejected"] == 1
    assert cell.store.eviction is eviction
    assert "x-new" not in (await cell.get("/a")).headers


async def test_an_unchanged_keeper_and_its_plan_stay_while_periods_and_delays_change(cells, caplog):
    cell = await cells.start(toml="plan_every = '1d'", plan_every=None)
    await cell.outcomes(*PATHS)
    await cell.rounds.plan_now()
    eviction = cell.store.eviction
    await cell.reload_with("plan_every = '2req'\norigin_delay = 7\nsibling_delay = 1")
    assert (cell.store.eviction, plan_of(cell).version) == (eviction, 1)
    assert cell.rounds.policy.delays() == (1, 7)
    await cell.outcomes(*PATHS)
    await until(lambda: plan_of(cell).version > 1)
    assert "restart" not in caplog.text


async def test_a_cell_that_did_not_plan_begins_to(cells):
    cell = await cells.start(toml=policy("lru"), plan_every="3req")
    await cell.reload_with(policy("lfu"))
    await cell.outcomes(*PATHS)
    await until(lambda: plan_of(cell).policy == "lfu")


@pytest.mark.slow
async def test_a_policy_that_keeps_only_its_plan_spares_the_rest_until_its_second(cells):
    cell = await cells.start(toml=policy("closer"), capacity=50 * BLOCK)
    await cell.outcomes(*PATHS)
    await cell.rounds.plan_now()
    await cell.reload_with(policy("stackelberg"))
    assert (plan_of(cell).version, cell.store.eviction.planned_bytes) == (0, 0)
    for _ in range(2):
        assert all(cell.store.holds(ItemName(path.encode())) for path in PATHS)
        await cell.outcomes(*["/hit"] * 20)
        await cell.rounds.plan_now()
    await until(lambda: len(cell.store) < len(PATHS))
    await cell.reload_with(policy("lru"))
    assert await cell.outcomes("/new", "/new") == ["origin", "hit"]


@pytest.mark.parametrize("new", [policy("lfu"), "[policy_options]\nobjective = 'bytes'"])
@pytest.mark.parametrize("order", ["ab", "ba"])
async def test_a_group_that_is_reloaded_cell_by_cell_ends_on_the_new_plans(cells, new, order):
    a, b = group = await cells.group(2, toml="")
    first, second = group if order == "ab" else group[::-1]

    async def plan():
        await a.outcomes(*PATHS)
        await a.rounds.plan_now()

    await plan()
    await first.reload_with(new)
    await plan()
    assert (plan_of(first).version > 0) == (first is a)
    await second.reload_with(new)
    await plan()
    await until(lambda: plan_of(a) == plan_of(b))
    assert plan_of(b).policy == ("lfu" if "lfu" in new else "adaptive")


@pytest.mark.slow
async def test_a_file_that_an_option_names_is_read_again(cells, tmp_path):
    toml = policy("robr") + "\n[policy_options]\nsites_file = 'sites.csv'"
    (tmp_path / "sites.csv").write_text("name,x,y\na,0,0\n")
    cell = await cells.start(toml=toml, name="a")
    (tmp_path / "sites.csv").write_text("name,x,y\na,nowhere,0\n")
    await cell.reload_with(toml)
    assert cell.stats.reloads["rejected"] == 1


async def test_what_comes_and_goes_during_a_handover_is_accounted_for(cells, monkeypatch):
    cell = await cells.start(toml=policy("lru"), capacity=6 * BLOCK)
    await cell.outcomes(*PATHS)

    async def with_traffic(work):
        for start, stop in pairwise(range(len(work) + 1)):
            yield work[start:stop]
            await cell.outcomes(f"/meanwhile/{start % 8}")
            await asyncio.sleep(0)

    monkeypatch.setattr("edgeproxy.store.handover.paced", with_traffic)
    async with handed_over(cell.store, successor := LruEviction(6 * BLOCK)):
        assert set(successor.unplanned()) == set(cell.store.index)
        assert not cell.store.holds(ItemName(PATHS[0].encode()))
    assert set(successor.unplanned()) == set(cell.store.index)

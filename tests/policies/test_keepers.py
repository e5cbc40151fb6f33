"""Every built-in keeper, and the room that holds a keeper to its word."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeproxy.loader.entry_points import installed_policies, load_plugin, policy_class
from edgeproxy.placement.eviction_by_keeper import KeeperEviction
from edgeproxy.plugin import LruKeeper, Site
from edgeproxy.testing import check_keeper
from tests.support.processes import refusal

KEEPING = [name for name in installed_policies() if hasattr(policy_class(name)[0], "keeper")]
KEYS = st.integers(0, 11)
STEPS = st.lists(
    st.tuples(st.sampled_from(["ask", "ask", "remove", "prefetch"]), KEYS)
    | st.tuples(st.just("plan"), st.frozensets(KEYS, max_size=4)),
    max_size=80,
)


def room_under(name, capacity):
    keeper = load_plugin(name, {}).keeper(Site(capacity=capacity))
    return KeeperEviction(capacity, keeper, lambda error: pytest.fail(repr(error)))


def ask(room, keys):
    for key in keys:
        room.touch(key)
        if key not in room.held:
            room.offer(key, 1, True)


@pytest.mark.parametrize("name", KEEPING)
def test_the_contract(name):
    for seed in range(3):
        check_keeper(load_plugin(name, {}), seed)


def test_the_contract_catches_a_keeper_that_overlooks_removals():
    class Careless(LruKeeper):
        def keeper(self, site):
            return Careless()

        def remove(self, key):
            pass

    with pytest.raises(ValueError, match="not the keeper's"):
        check_keeper(Careless())


@pytest.mark.parametrize("name", ["adaptive", "gdsf-shared", "s3fifo-sharded"])
@given(STEPS)
@pytest.mark.slow
def test_the_room_keeps_its_books_and_never_evicts_what_is_planned(name, steps):
    room, held, plan = room_under(name, 20), set(), frozenset()
    for step, key in steps:
        if step == "plan":
            room.follow(plan := key)
        elif step == "remove":
            assert room.remove(key) == key * (key in held)
            held.discard(key)
        else:
            room.touch(key, key % 4 > 0)
            victims = (
                None if key in held else room.offer(key, key, key % 4 > 0, None, step != "ask")
            )
            if victims is not None:
                assert set(victims) <= held - plan
                held = held - set(victims) | {key}
            if step == "prefetch":
                room.protect(key)
        assert (room.used, room.planned_bytes) == (sum(held), sum(held & plan))
        assert room.used <= 20
        assert set(room.unplanned()) == held - plan


@pytest.mark.parametrize("method", ["touch", "admits", "add", "evict", "remove"])
def test_a_keeper_that_raises_gives_way_to_lru(method):
    failures = []
    room = KeeperEviction(
        3, type("Broken", (LruKeeper,), {method: lambda *_: 1 / 0})(), failures.append
    )
    ask(room, [1, 2, 3, 4])
    room.remove(4)
    ask(room, [2, 5, 6])
    assert (set(room.held), room.used, len(failures)) == ({2, 5, 6}, 3, 1)


def test_s3fifo_drops_one_timers_soon_and_takes_a_ghost_back_for_longer():
    room = room_under("s3fifo-sharded", 10)
    ask(room, [*range(8), *range(8), *range(100, 150)])
    assert set(range(8)) < set(room.held)
    assert 145 not in room.held
    ask(room, [145, *range(200, 250)])
    assert 145 in room.held


def test_gdsfs_queue_is_bounded_when_items_come_and_go_without_evictions():
    room = room_under("gdsf-shared", 100)
    for key in range(1000):
        ask(room, [key])
        room.remove(key - 5)
    assert len(room.keeper._queue) <= 12


def test_a_policy_that_only_keeps_cannot_plan(run, pytestconfig):
    problem = pytestconfig.rootpath / "examples" / "problem.json"
    assert "makes no plans" in refusal(*run("plan", problem, "--policy=lru"))
    assert "makes no plans" in refusal(*run("plan", problem, "--policy=kelly", "--set=within=lru"))


def test_the_manuals_example(pytestconfig):
    manual = (pytestconfig.rootpath / "docs/reference/plugins.md").read_text()
    names = {}
    exec(manual.partition("```python")[2].partition("```")[0], names)
    policy = names["ShardedButForSmallItems"]()
    check_keeper(policy)
    room = KeeperEviction(10**6, policy.keeper(Site(capacity=10**6)), pytest.fail)
    assert [room.offer(size, size, False) for size in (10, 200_000)] == [[], None]

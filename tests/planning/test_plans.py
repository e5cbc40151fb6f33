"""Plans made by a real policy process, and cells that follow them."""

import os
import textwrap

import pytest

from edgeproxy.group import messages
from edgeproxy.placement.plan import Plan
from edgeproxy.rules.keys import ItemName
from tests.support.cells import path_at_home, until
from tests.support.origin import FRESH, MIB, content

ALWAYS = "00:00-24:00"
MOODY_POLICY = """
    import os, pathlib
    from edgeproxy.plugin import Placement, Result

    class Moody:
        def __init__(self, mood_file: str):
            self.mood_file = pathlib.Path(mood_file)

        def plan(self, problem):
            print("a policy may print")
            mood = self.mood_file.read_text()
            if mood == "raises":
                raise RuntimeError("not today")
            while mood == "hangs":
                pass
            if mood == "dies":
                os._exit(3)
            if mood == "forgets":
                return None
            items = range(len(problem.keys) if mood == "overfills" else 1)
            placement = Placement.from_cells([list(items)] * len(problem.cells))
            return Result(placement=placement, report={"pid": os.getpid()})
"""


@pytest.fixture
def mood_file(tmp_path, monkeypatch):
    """Installs a policy whose behaviour this file decides."""
    package = tmp_path / "site" / "moody-1.dist-info"
    package.mkdir(parents=True)
    (package / "METADATA").write_text("Metadata-Version: 2.1\nName: moody\nVersion: 1\n")
    (package / "entry_points.txt").write_text("[edgeproxy.policies]\nmoody = moody:Moody\n")
    (package.parent / "moody.py").write_text(textwrap.dedent(MOODY_POLICY))
    monkeypatch.setenv("PYTHONPATH", str(package.parent))
    return tmp_path / "mood"


async def give(cell, keys, version=1, sources=b""):
    cells = [cell.name, *cell.group.live]
    plan = Plan(
        version=version,
        cells=cells,
        keys=keys,
        holders=[b"\0"] * len(keys),
        sources=[sources] * len(keys),
    )
    await cell.follower.adopt(messages.encode(plan))


@pytest.mark.parametrize(
    ("mood", "reason", "logged"),
    [
        ("raises", "raised", "RuntimeError('not today')"),
        ("hangs", "timeout", "took longer than 3s"),
        ("overfills", "invalid", "cell 'a' is overfilled"),
        ("forgets", "invalid", "returned NoneType"),
        ("dies", "crashed", "ended with status 3"),
    ],
)
@pytest.mark.slow
async def test_a_failing_policy_leaves_the_last_good_plan(
    origin, cells, mood_file, caplog, mood, reason, logged
):
    settings = {"policy": "moody", "set": f"mood_file={mood_file}", "plan_timeout": "3s"}
    a, b = await cells.group(2, capacity=5 * 4096, **settings)
    origin.file(None)

    async def period(mood):
        mood_file.write_text(mood)
        for number in (0, 0, *range(10)):
            assert (await b.get(f"/{number}")).body == b"content"
        await a.rounds.plan_now()
        return [await cell.metric("plan_version") for cell in (a, b)]

    assert await period("fine") == [1, 1]
    assert await a.metric("plan_figure", figure="pid") != os.getpid()
    assert await period(mood) == [1, 1]
    assert await a.metric("plan_failures_total", reason=reason) == 1
    assert logged in caplog.text
    assert b.store.holds(ItemName(b"/0"))
    assert await period("fine") == [2, 2]


async def test_a_plan_is_fetched_from_siblings_first(origin, cells):
    a, b = await cells.group(2, fill_window=ALWAYS)
    shared, cold = path_at_home(a, "/shared"), path_at_home(a, "/cold")
    origin.file(shared, content(1000))
    origin.file(cold, content(300))
    await b.get(shared)
    a.store.drop(shared.encode())
    await give(a, [shared.encode(), cold.encode()], sources=b"\1")
    await until(lambda: a.status().plan.moved_bytes == {"sibling": 1000, "origin": 300})
    assert [(await a.get(path)).outcome for path in (shared, cold)] == ["hit", "hit"]
    assert [request.target for request in origin.requests] == [shared, cold]


async def test_a_plan_can_name_one_slice_or_one_variant(origin, cells):
    cell = await cells.start(fill_window=ALWAYS)
    origin.file("/v", content(3 * MIB))
    origin.file("/a", headers=FRESH | {"Vary": "Accept-Encoding"})
    await give(cell, [b"/v slice=1", b"/missing", b"/a vary=accept-encoding=gzip,br"])
    await until(lambda: len(cell.store) == 2)
    assert origin.bytes_sent == MIB + len(b"content")
    assert (await cell.get("/v", {"Range": f"bytes={MIB}-{MIB + 1}"})).outcome == "hit"
    assert (await cell.get("/a", {"Accept-Encoding": "gzip, br"})).outcome == "hit"


@pytest.mark.parametrize("policy", ["closer", "lru"])
async def test_a_flood_spares_the_plan_and_an_old_copy_stays_until_its_space_is_needed(
    origin, cells, policy
):
    cell = await cells.start(policy=policy, capacity=4 * 4096, placement_rate=0)
    origin.file(None)

    async def outcome_after_flood(size):
        for number in range(size):
            await cell.get(f"/flood/{len(origin.requests)}/{number}")
        return (await cell.get("/planned")).outcome

    await give(cell, [b"/planned"], version=2)
    assert await outcome_after_flood(0) == "origin"
    await give(cell, [], version=1)
    assert await outcome_after_flood(20) == "hit"
    await give(cell, [], version=3)
    assert await outcome_after_flood(0) == "hit"
    assert await outcome_after_flood(20) == "origin"


async def test_fetching_ahead_keeps_to_its_rate(origin, cells):
    cell = await cells.start(placement_rate=100, fill_window=ALWAYS)
    origin.file(None, content(100_000))
    await give(cell, [b"/first", b"/second"])
    await until(lambda: len(cell.store))
    assert (await cell.get("/viewer")).status == 200
    assert [request.target for request in origin.requests] == ["/first", "/viewer"]


async def test_a_period_may_be_a_number_of_the_groups_requests(origin, cells):
    group = await cells.group(2, plan_every="10req")
    origin.file(None)
    for version in (1, 2):
        for cell in group * 5:
            await cell.get("/a")
        await until(lambda version=version: group[1].current_plan.plan.version == version)


async def test_the_next_cell_by_name_plans_when_the_planner_is_gone(origin, cells):
    a, b, c = await cells.group(3)
    origin.file(None)
    await c.get("/a")
    await b.rounds.plan_now()
    assert c.current_plan.plan.version == 0
    await a.rounds.plan_now()
    await a.stop()
    await until(lambda: b.group.is_planner)
    await c.get("/a")
    await b.rounds.plan_now()
    assert (c.current_plan.plan.version, c.current_plan.plan.planner) == (2, "b")


@pytest.mark.parametrize("options", [{"etag": None}, {"chunked": True}])
async def test_an_object_with_no_strong_validator_is_placed_whole(origin, cells, options):
    a, b = await cells.group(2, policy="closer")
    path = path_at_home(a)
    origin.file(path, content(2 * MIB + 1), **options)
    await a.get(path)
    await a.rounds.plan_now()
    assert b.current_plan.plan.keys == [f"{path} slices=3".encode()]
    await until(lambda: len(b.store) == 3)
    assert (await b.get(path)).outcome == "hit"
    assert len(origin.requests) == 1


async def test_a_holder_is_found_by_a_cell_that_never_saw_the_vary_and_refreshes_its_copy(
    origin, cells, clock
):
    a, b = await cells.group(2, placement_rate=0)
    path = path_at_home(a)
    origin.file(path, headers=FRESH | {"Vary": "Origin"})
    await b.get(path, {"Cache-Control": "no-cache"})
    plan = Plan(
        version=1,
        cells=["b"],
        keys=[f"{path} vary=origin".encode()],
        holders=[b"\0"],
        sources=[b""],
    )
    plan.fill_in_look_ups()
    await a.follower.adopt(messages.encode(plan))
    clock.advance(601)
    assert (await a.get(path)).outcome == "revalidated"
    assert origin.bytes_sent == len(b"content")

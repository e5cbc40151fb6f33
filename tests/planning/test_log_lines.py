"""The log says which policy is in force and when its first plan comes, and then keeps quiet."""

import pytest


@pytest.fixture
def logged(origin, caplog):
    """The lines about policies since the last call."""
    origin.file(None)
    caplog.set_level("INFO", "edgeproxy")

    def new_lines():
        lines = [each for each in caplog.messages if "the policy" in each]
        caplog.clear()
        return lines

    return new_lines


async def plan_thrice(cell):
    for _ in range(3):
        await cell.get("/x")
        await cell.rounds.plan_now()


async def test_the_planner_and_its_sibling_each_log_one_plan(cells, logged):
    a, _ = await cells.group(2, plan_every="90s")
    assert logged() == ["the policy is 'adaptive', which plans every 90s once viewers come"] * 2
    await plan_thrice(a)
    first = "the first plan of the policy 'adaptive' is in force: number 1, from 'a'"
    assert [each.partition(", with")[0] for each in logged()] == [first] * 2


async def test_a_reload_is_logged_only_if_it_changes_the_policy(cells, logged):
    cell = await cells.start(toml="policy = 'lru'", name="a", plan_every="500req")
    assert logged() == ["the policy is 'lru', which makes no plans"]
    for price in (0.001, 0.002):
        toml = f"policy = 'stackelberg'\npolicy_options.price = {price}"
        for _ in range(2):
            await cell.reload_with(toml)
        await plan_thrice(cell)
        changed, planned = (each for each in logged() if "warns" not in each)
        assert changed == (
            "the policy is now 'stackelberg' (options set: price), "
            "which plans every 500 requests once viewers come"
        )
        assert planned.startswith("the first plan of the policy 'stackelberg' is in force")

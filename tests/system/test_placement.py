"""Three `serve` processes of 8 MB each under `closer`, in front of 16 MB of objects."""

import asyncio
import random
import time
from collections import Counter

import pytest

from tests.support.origin import content

OBJECTS, SIZE = 160, 100_000
WINDOW = 900
PATIENCE_SECONDS = 60


@pytest.fixture
def clock():
    return time.time


@pytest.fixture
async def group(origin, processes):
    for number in range(OBJECTS):
        origin.file(f"/{number}", content(SIZE, number))
    settings = {"capacity": "8MB", "policy": "closer", "plan_every": "1s"}
    return await processes.group(3, origin=origin.url, **settings)


async def window(origin, group, rng, weights):
    """Outcomes by object, for one window of requests spread evenly over the cells."""
    outcomes = {number: Counter() for number in range(OBJECTS)}

    async def watch(cell):
        async with cell.connect() as viewer:
            for number in rng.choices(range(OBJECTS), weights, k=WINDOW // len(group)):
                response = await viewer.request(f"/{number}")
                assert response.body == origin.routes[f"/{number}"].body
                outcomes[number][response.outcome] += 1

    await asyncio.gather(*map(watch, group))
    return outcomes


async def plan_version(group):
    return min([(await cell.status())["plan"]["version"] for cell in group])


async def test_uniform_demand_settles_below_five_percent_from_the_origin(origin, group):
    rng = random.Random(1)
    async with asyncio.timeout(PATIENCE_SECONDS):
        while await plan_version(group) < 3:
            await window(origin, group, rng, None)
        # Counted at the origin and over several plans, so that the plans' own fetches count too.
        before, requests = len(origin.requests), 0
        while not requests or await plan_version(group) < 6:
            await window(origin, group, rng, None)
            requests += WINDOW
    share = (len(origin.requests) - before) / requests
    print(f"from the origin: {share:.2%} of {requests} requests")
    assert share < 0.05
    for cell in group:
        assert await cell.metric("store_bytes", tier="disk") <= 8_000_000


async def test_the_hottest_objects_are_everywhere_and_placement_follows_a_shift(origin, group):
    rng = random.Random(2)

    async def survives_a_flood(hottest):
        """Own hits after a flood of other objects are the plan's doing, and not recency's."""
        for cell in group:
            async with cell.connect() as viewer:
                for number in set(range(OBJECTS)) - set(hottest):
                    await viewer.request(f"/{number}")
        outcomes = [(await cell.get(f"/{n}")).outcome for cell in group for n in hottest]
        return set(outcomes) == {"hit"}

    for ranking in (range(OBJECTS), range(OBJECTS - 1, -1, -1)):
        weights = [(ranking.index(number) + 1) ** -1.2 for number in range(OBJECTS)]
        hottest = ranking[:5]
        assert not await survives_a_flood(hottest)
        target = await plan_version(group) + 3
        async with asyncio.timeout(PATIENCE_SECONDS):
            while await plan_version(group) < target:
                await window(origin, group, rng, weights)
        outcomes = await window(origin, group, rng, weights)
        assert {outcome for number in hottest for outcome in outcomes[number]} == {"hit"}
        assert await survives_a_flood(hottest)

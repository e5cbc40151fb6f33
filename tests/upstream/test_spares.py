"""A spare connection goes to a request or to the pool, and never to both."""

import asyncio

import pytest

from edgeproxy.upstream.spares import Spares


@pytest.mark.parametrize("turns", range(5))
@pytest.mark.parametrize("ending", ["taken", "cancelled", "stopped"])
async def test_each_has_one_owner_whenever_it_is_taken(turns, ending):
    made, owned = [], []

    async def connect():
        await asyncio.sleep(0)
        made.append(connection := object())
        return connection

    async def take():
        owned.append(await spares.take_first_ready())

    spares = Spares(connect, lambda seconds: len(owned), owned.append)
    spares.keep_up()
    for _ in range(turns):
        await asyncio.sleep(0)
    if ending == "taken":
        await take()
    elif ending == "cancelled":
        taking = asyncio.create_task(take())
        await asyncio.sleep(0)
        taking.cancel()
    spares.stop()
    for _ in range(10):
        await asyncio.sleep(0)
    assert sorted(map(id, owned)) == sorted(map(id, made))

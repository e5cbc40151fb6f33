"""The bad link is as bad as it says. Only lower bounds on time are asserted."""

import asyncio
from time import monotonic

import pytest

from tests.support.links import Link, link_in_thread
from tests.support.origin import MIB, content
from tests.support.wire import StrictViewer

BODY = content(200_000)


@pytest.fixture(params=["plain", "tls"])
def sides(request, certificates):
    """Options for the link, and for its client."""
    secure = request.param == "tls"
    return ({"tls": certificates.server}, certificates.client) if secure else ({}, {})


async def download(link, client):
    async with StrictViewer(("127.0.0.1", link.port), **client) as viewer:
        return await viewer.request("/a")


async def test_connections_share_the_rate(origin, sides):
    origin.file("/a", BODY)
    async with Link(origin.port, rate=2e6, **sides[0]) as link:
        began = monotonic()
        responses = await asyncio.gather(*(download(link, sides[1]) for _ in range(5)))
        assert monotonic() - began > 0.45
    assert [each.body == BODY for each in responses] == [True] * 5
    assert link.down.carried > 5 * len(BODY) > 100 * link.up.carried > 0


async def test_a_connection_and_a_request_each_cost_round_trips(origin, sides):
    origin.file("/a")
    with link_in_thread(origin.port, round_trip=0.1, **sides[0]) as link:
        began = monotonic()
        assert (await download(link, sides[1])).body == b"content"
        assert monotonic() - began > (0.29 if sides[0] else 0.19)


async def test_a_stall_reaches_the_sender_and_a_reset_the_reader(origin, sides):
    origin.file("/a", bytes(64 * MIB))
    async with (
        Link(origin.port, rate=20e6, **sides[0]) as link,
        StrictViewer(("127.0.0.1", link.port), **sides[1]) as viewer,
    ):
        response = await viewer.begin("/a")
        reading, before = asyncio.create_task(response.read()), link.down.carried
        await link.stall(0.3)
        assert link.down.carried - before < MIB
        link.break_all(reset=True)
        assert (await reading).cut

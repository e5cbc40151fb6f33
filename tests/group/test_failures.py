"""Siblings that are down, silent, garbled or not who they claim to be."""

import pytest

from edgeproxy.group import auth, messages
from edgeproxy.placement.plan import Plan
from edgeproxy.upstream.connection import UpstreamError
from tests.support.cells import SECRET, path_at_home, until
from tests.support.links import Link
from tests.support.origin import FRESH, MIB, content
from tests.support.ports import free_ports
from tests.support.wire import fetch


@pytest.fixture
async def linked(cells):
    """Cell a, which reaches cell b through the link."""
    ports = free_ports(2)
    at_a, at_b = (f"127.0.0.1:{port}" for port in ports)
    async with Link(ports[1]) as link:
        b = await cells.start(name="b", cluster=at_b, peer=at_a)
        a = await cells.start(name="a", cluster=at_a, peer=link.address, sibling_timeout="500ms")
        await until(lambda: a.group.live and b.group.live)
        yield a, b, link


async def test_a_dead_home_is_skipped_until_it_returns(origin, cells):
    a, b = await cells.group(2)
    paths = [path_at_home(b, f"/{name}") for name in "xyz"]
    origin.file(None)
    await b.stop()
    for path in paths[:2]:
        assert (await a.get(path)).body == b"content"
    assert await a.metric("sibling_up") == 0
    assert await a.metric("sibling_fetches_total", result="failed") <= 1
    await b.__aenter__()
    await until(lambda: a.group.live)
    await b.get(paths[2])
    assert (await a.get(paths[2])).outcome == "sibling"


async def test_a_silent_sibling_costs_one_timeout(origin, linked):
    a, b, link = linked
    path = path_at_home(b)
    origin.file(path)
    link.flowing.clear()
    response = await a.get(path)
    assert (response.body, response.outcome) == (b"content", "origin")
    assert await a.metric("sibling_fetches_total", result="failed") == 1
    assert not a.group.live


@pytest.mark.parametrize("fault", ["breaks", "garbles"])
@pytest.mark.parametrize("after", [0, 300_000, 1_500_000])
@pytest.mark.parametrize("options", [{}, {"ranges": False}, {"etag": None}, {"chunked": True}])
async def test_a_transfer_that_fails_half_way_goes_on_from_the_origin(
    origin, linked, fault, after, options
):
    a, b, link = linked
    path, video = path_at_home(b), content(3 * MIB)
    origin.file(path, video, **options)
    await b.get(path)
    carried = 0

    def alter(data):
        nonlocal carried
        carried += len(data)
        if carried <= after:
            return data
        return None if fault == "breaks" else data[:-9] + bytes([data[-9:][0] ^ 1]) + data[-8:]

    link.alter = alter
    response = await a.get(path)
    assert (response.cut, response.body == video) == (False, True)
    assert len(origin.requests) > 1


async def test_the_secret_never_crosses_the_link(origin, linked):
    a, b, link = linked
    origin.file(None, b"some content")
    await a.get(path_at_home(b))
    assert b"some content" in link.seen
    assert SECRET.encode() not in link.seen


async def test_cells_with_different_secrets_share_nothing(origin, cells, caplog):
    at_a, at_b = (f"127.0.0.1:{port}" for port in free_ports(2))
    a = await cells.start(name="a", cluster=at_a, peer=at_b)
    b = await cells.start(name="b", cluster=at_b, peer=at_a, secret="another secret")
    origin.file("/a")
    assert [(await cell.get("/a")).outcome for cell in (a, b)] == ["origin", "origin"]
    assert "does not share this cell's secret" in caplog.text
    assert await a.metric("cluster_rejected_messages_total", reason="unauthenticated") > 0


@pytest.mark.parametrize("route", [messages.ITEM, messages.PLAN, messages.REPORT, "/"])
async def test_the_cluster_port_refuses_strangers_and_altered_messages(cells, route):
    [cell] = await cells.group(1)
    signer = auth.Signer(SECRET.encode())
    signed_for_other_body = {
        auth.NONCE: "1",
        auth.PROOF: signer.request(route, b"1").decode(),
        auth.BODY_PROOF: signer.request_body(b"1", b"other").decode(),
    }
    plan = messages.encode(Plan(version=9))
    for headers in ({}, {auth.PROOF: "caf\xe9"}, signed_for_other_body):
        assert (await fetch(cell.config.cluster, route, headers, "POST", plan)).status == 403
    assert await cell.metric("plan_version") == 0


async def test_a_server_that_lacks_the_secret_is_not_taken_for_a_sibling(origin, cells):
    hello = messages.Hello(name="z", instance="1", origin=origin.url, capacity=10**12)
    origin.fixed(messages.HELLO, messages.encode(hello), FRESH)
    cell = await cells.start(cluster="127.0.0.1:0", peer=f"127.0.0.1:{origin.port}")
    assert await cell.metric("sibling_up") == 0


async def test_a_garbled_plan_is_rejected_whole(cells):
    a, b = await cells.group(2)
    good = Plan(version=3, cells=["b"], keys=[b"/a"], holders=[b"\0"], sources=[b""])
    encoded = messages.encode(good)
    good.holders = [b"\7"]
    for bad in (encoded[:-5], messages.encode(good)):
        with pytest.raises(UpstreamError):
            await a.group.live["b"].call(messages.PLAN, bad)
    assert await b.metric("plan_version") == 0
    assert await b.metric("cluster_rejected_messages_total", reason="malformed") == 2


async def test_two_cells_with_one_name_do_not_join(cells, caplog):
    peers = [f"127.0.0.1:{port}" for port in free_ports(2)]
    twins = [await cells.start(name="same", cluster=address, peer=peers) for address in peers]
    assert [cell.group.live for cell in twins] == [{}, {}]
    assert "has the name 'same', which is taken" in caplog.text


@pytest.mark.parametrize("changes", [False, True])
async def test_a_relayed_response_goes_on_only_if_the_origin_repeats_it(origin, linked, changes):
    a, b, link = linked
    path, body = path_at_home(b), content(2 * MIB)
    file = origin.file(path, body, {"Cache-Control": "no-store"}, etag=None)

    def break_half_way(data):
        if len(link.seen) < MIB + MIB // 2:
            return data
        file.body = content(2 * MIB, seed=1) if changes else body
        return None

    link.alter = break_half_way
    response = await a.get(path)
    assert body.startswith(response.body)
    assert (response.cut, response.body == body) == (changes, not changes)

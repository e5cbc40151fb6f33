"""A hit is sent no faster than would lead its player to a rendition that cannot be had."""

import pytest

from edgeproxy.proxy.watching import Throttle
from tests.support.origin import content
from tests.support.viewing import at_rest, make_slow, multivariant, publish, watch
from tests.support.wire import StrictViewer

LINK = 1_000_000
LADDER = {"low": 1_000_000, "mid": 4_000_000, "high": 16_000_000, "top": 32_000_000}
SIZE = 150_000


@pytest.fixture
def paces(monkeypatch):
    """The rate and size of each piece that is sent under a throttle."""
    pieces, send = [], Throttle.send

    def noting(throttle, *given):
        pieces.append((throttle._rate(), taken := send(throttle, *given)))
        return taken

    monkeypatch.setattr(Throttle, "send", noting)
    return pieces


@pytest.fixture
def title(origin):
    origin.file("/t.m3u8", multivariant({f"{n}/index.m3u8": rate for n, rate in LADDER.items()}))
    return {name: publish(origin, f"/{name}", size=SIZE) for name in LADDER}


async def hold(cell, *renditions):
    await cell.order("prefetch", urls=[f"/{each}/index.m3u8" for each in renditions])


async def pace_of(cell, paces, target):
    """After the cell has had the time to find out what its group holds."""
    await watch(cell, "/t.m3u8", "/low/index.m3u8", *[target] * 4)
    paces.clear()
    assert (await cell.get(target)).body == content(SIZE)
    [rate] = {rate for rate, _ in paces} or [None]
    return rate


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize(
    ("held", "rate"), [((), 2_000_000), (("high",), 4_000_000), (("high", "top"), None)]
)
async def test_the_pace_is_that_of_the_lowest_rendition_out_of_reach(
    cells, title, paces, size, held, rate
):
    make_slow(*(group := await cells.group(size)), bandwidth=LINK)
    await hold(group[0], "low", *held)
    assert await pace_of(group[-1], paces, title["low"][0]) == rate


@pytest.mark.parametrize(
    ("bandwidth", "rate"), [(2_400_000, 2_400_000), (6_000_000, None), (None, None)]
)
async def test_never_below_the_link_nor_where_that_is_ample_or_unknown(
    cell, title, paces, bandwidth, rate
):
    await hold(cell, "low")
    make_slow(cell, bandwidth=bandwidth)
    cell.cache.backhaul.link_of(cell.router.routes[0]).note_bytes = lambda *_, **__: None
    assert await pace_of(cell, paces, title["low"][0]) == rate


async def test_nothing_is_paced_with_read_ahead_off(cells, title, paces):
    make_slow(cell := await cells.start(read_ahead=0), bandwidth=LINK)
    await cell.outcomes("/t.m3u8", "/low/index.m3u8", *[title["low"][0]] * 2)
    assert not paces


async def test_a_dash_title_is_paced_over_tls_for_a_slow_reader(cells, origin, certificates, paces):
    make_slow(cell := await cells.start(**certificates.for_viewers), bandwidth=LINK)
    rungs = "".join(f'<Representation id="{n}" bandwidth="{rate}"/>' for n, rate in LADDER.items())
    template = '<SegmentTemplate media="$RepresentationID$-$Number$.m4s" duration="2"/>'
    period = f"<Period><AdaptationSet>{template}{rungs}</AdaptationSet></Period>"
    origin.file("/t.mpd", f'<MPD mediaPresentationDuration="PT2S">{period}</MPD>'.encode())
    origin.file("/mid-1.m4s", content(SIZE))
    await watch(cell, "/t.mpd", "/mid-1.m4s")
    paces.clear()
    async with StrictViewer(cell.tls_address, **certificates.client) as viewer:
        response = await (await viewer.begin("/mid-1.m4s")).read_slowly(0.002)
        assert (response.body, response.outcome) == (content(SIZE), "hit")
        part = await viewer.request("/mid-1.m4s", {"Range": "bytes=5-99999"})
        assert part.body == content(SIZE)[5:100_000]
    await at_rest(cell)
    assert {rate for rate, _ in paces} == {2_000_000}


def test_a_throttle_lets_a_piece_through_and_makes_up_for_lost_time(monkeypatch):
    now = 0.0
    monkeypatch.setattr("edgeproxy.proxy.watching.perf_counter", lambda: now)
    throttle, body = Throttle(lambda: 10_000, began=0), memoryview(bytes(50_000))
    assert throttle.send(body, len) == 201 and throttle.is_ahead
    now = 1.0
    assert not throttle.is_ahead
    assert throttle.send(body, len) == pytest.approx(10_000, abs=2)

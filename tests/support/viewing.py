"""Titles on a scripted origin, and viewers who play them, for the tests of reading ahead."""

import asyncio
import hashlib
from time import monotonic

from tests.support.cells import until
from tests.support.origin import FRESH, content

WAITED = ("origin", "collapsed")


def names(count, seed="", suffix=".ts"):
    """With no pattern among them."""
    return [hashlib.sha1(f"{seed}{n}".encode()).hexdigest()[:8] + suffix for n in range(count)]


def playlist(uris, seconds=1, ended=True):
    listed = "".join(f"#EXTINF:{seconds},\n{uri}\n" for uri in uris)
    return f"#EXTM3U\n{listed}{'#EXT-X-ENDLIST' if ended else ''}\n".encode()


def multivariant(bitrates):
    """Of a mapping from URI to bits a second."""
    listed = (f"#EXT-X-STREAM-INF:BANDWIDTH={rate}\n{uri}\n" for uri, rate in bitrates.items())
    return ("#EXTM3U\n" + "".join(listed)).encode()


def publish(origin, directory="/t", count=8, size=1000, headers=FRESH, seconds=1):
    """Adds `index.m3u8` and its segments, and returns their paths."""
    listed = names(count, directory)
    origin.file(f"{directory}/index.m3u8", playlist(listed, seconds))
    for number, name in enumerate(listed):
        origin.file(f"{directory}/{name}", content(size, number), headers)
    return [f"{directory}/{name}" for name in listed]


def make_slow(*cells, bandwidth=2_500_000, round_trip=0.6):
    """Has cells believe in such a link, whatever they measure."""
    for cell in cells:
        for route in cell.router.routes:
            link = cell.cache.backhaul.link_of(route)
            link.configured = link.bandwidth = bandwidth
            link.round_trip, link.note_round_trip = round_trip, lambda *_, **__: None


async def at_rest(*cells):
    await until(lambda: all(each.read_ahead.is_idle and not each.fetches for each in cells))


async def watch(cell, *targets, headers=()):
    """Asks for each in turn, when all that the one before has set off is done."""
    outcomes = []
    for target in targets:
        response = await cell.get(target, headers)
        assert response.status in (200, 206, 304) and not response.cut
        outcomes.append(response.outcome)
        await at_rest(cell)
    return outcomes


async def play(cell, targets, seconds):
    """Asks for one every so many seconds, or as soon as the one before has come."""
    outcomes, began = [], monotonic()
    async with cell.connect() as viewer:
        for number, target in enumerate(targets):
            await asyncio.sleep(began + number * seconds - monotonic())
            outcomes.append((await viewer.request(target)).outcome)
    return outcomes


def asked_of(origin):
    """The paths of all but the manifests."""
    paths = (each.target.partition("?")[0] for each in origin.requests)
    return [path for path in paths if not path.endswith((".m3u8", ".mpd"))]

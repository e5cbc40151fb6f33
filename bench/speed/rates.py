"""Requests a second, as a ratio to a peer's in the same round."""

import random
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from pathlib import Path

from bench.speed.load import BROWSER, CONNECTIONS, Ask, Load, Sample, zipf
from bench.speed.machine import touch_free_memory
from bench.speed.proxies import NAMES, NGINX, OURS, Proxy, Setup, edgeproxy, nginx, varnish
from bench.speed.report import Goal, Result, Samples
from bench.speed.site import KIB, MIB, Objects
from bench.store import fill
from edgeproxy.config import Config

SMALL, MEDIUM, LARGE = Objects(KIB), Objects(64 * KIB), Objects(MIB)
ZIPF_KEYS, ZIPF_REQUESTS = 10_000, 300_000
RANGE_BYTES = 256 * KIB
MOST_MISSES_A_SECOND, MOST_STORED_A_SECOND = 20_000, 1000 * MIB

_SMALL_HITS, _LARGE_HITS = Goal(1, 1.25, "× the faster peer"), Goal(0.9, 1.1, "× the faster peer")
_DISK_HITS = Goal(0.8, 1, "× nginx")

Starter = Callable[[], AbstractContextManager[Proxy]]


def in_turn(setup: Setup, runs: dict[str, Callable[[], Sample]]) -> Samples:
    """Each round begins with another, so that none always follows the same one."""
    samples: Samples = {name: [] for name in runs}
    names = list(runs)
    for number in range(setup.rounds):
        first = number % len(names)
        for name in names[first:] + names[:first]:
            samples[name].append(runs[name]())
    return samples


def hit_round(setup: Setup, load: Load, proxy: Proxy) -> Sample:
    before = setup.site.requests()
    sample = load.run_for(proxy, setup.seconds)
    if fetches := setup.site.requests() - before:
        sys.exit(f"{proxy.name} asked the origin {fetches} times for what it should have held")
    return sample


def warming(setup: Setup, objects: Objects, count: int) -> Load:
    setup.site.publish(objects)
    return Load(setup.site.root, [Ask(objects, number) for number in range(count)])


@contextmanager
def holding(setup: Setup, count: int, *flags: str) -> Iterator[Proxy]:
    """A cell that has just started with so many small objects on its disk."""
    with setup.scratch() as root:
        objects = ((SMALL.target(number), SMALL.body(number)) for number in range(count))
        fill(Path(root), setup.site.url, objects)
        with edgeproxy(setup, f"--cache-dir={root}", *flags) as cell:
            yield cell


def small_hits(setup: Setup) -> Iterator[Result]:
    keys = setup.scaled(ZIPF_KEYS)
    for name, numbers in (
        ("one key", [0]),
        (f"Zipf over {keys:,} keys", zipf(keys, setup.scaled(ZIPF_REQUESTS))),
    ):
        for fields in ({}, BROWSER):
            work = f"1 KiB hit, {name}{', browser headers' if fields else ''}"
            yield _hits(setup, work, _SMALL_HITS, [Ask(SMALL, each, fields) for each in numbers])


def large_hits(setup: Setup) -> Iterator[Result]:
    for name, objects in (("64 KiB", MEDIUM), ("1 MiB", LARGE)):
        asks = [Ask(objects, number) for number in range(8)]
        yield _hits(setup, f"{name} hit", _LARGE_HITS, asks)


def ranges(setup: Setup) -> Iterator[Result]:
    video, chance = Objects(max(setup.scaled(128), 2) * MIB), random.Random(0)
    starts = [chance.randrange(video.size - RANGE_BYTES) for _ in range(10_000)]
    asks = [Ask(video, 0, BROWSER, range(start, start + RANGE_BYTES)) for start in starts]
    yield _hits(setup, f"256 KiB ranges of a {video.size // MIB} MiB video", _LARGE_HITS, asks)


def disk_hits(setup: Setup) -> Iterator[Result]:
    memory = setup.scaled(Config.memory)
    count, chance = 4 * memory // MIB + 1, random.Random(0)
    asks = [Ask(LARGE, chance.randrange(count)) for _ in range(20 * count)]
    starters = _starters(setup, f"--memory={memory}", on_disk=True)
    yield _hits(setup, "1 MiB hit from the disk tier", _DISK_HITS, asks, starters)


def misses(setup: Setup) -> Iterator[Result]:
    yield _fetches(setup, "64 KiB miss, stored", Goal(0.5, 0.8, "× nginx"), MEDIUM)
    yield _fetches(setup, "1 MiB miss, stored", Goal(0.8, 1, "× nginx"), LARGE)


def passes(setup: Setup) -> Iterator[Result]:
    medium, large = (each._replace(cacheable=False) for each in (MEDIUM, LARGE))
    yield _fetches(setup, "64 KiB passed through", Goal(0.6, 0.9, "× nginx"), medium)
    yield _fetches(setup, "1 MiB passed through", Goal(0.5, 0.8, "× nginx"), large)


def _starters(setup: Setup, *flags: str, on_disk: bool = False) -> list[Starter]:
    return [
        partial(edgeproxy, setup, *flags),
        partial(nginx, setup),
        partial(varnish, setup, on_disk=on_disk),
    ]


def _hits(
    setup: Setup, work: str, goal: Goal, asks: list[Ask], starters: Sequence[Starter] = ()
) -> Result:
    objects, load = asks[0].objects, Load(setup.site.root, asks)
    warm = warming(setup, objects, 1 + max(ask.number for ask in asks))
    with ExitStack() as stack:
        proxies = [stack.enter_context(start()) for start in starters or _starters(setup)]
        for proxy in proxies:
            warm.ask_each(proxy)
            warm.check_each(proxy)  # wrk may have left before the last fetches were done.
        runs = {proxy.name: partial(hit_round, setup, load, proxy) for proxy in proxies}
        return compared(work, goal, in_turn(setup, runs))


def _fetches(setup: Setup, work: str, goal: Goal, objects: Objects) -> Result:
    """Every round has a new cache, whose memory tier is first filled. No object comes twice."""
    count = int(MOST_MISSES_A_SECOND * (setup.seconds + 1)) if objects.cacheable else objects.files
    load = warming(setup, objects, count)
    first = setup.scaled(Config.memory // objects.size) if objects.cacheable else 1
    warm = Load(setup.site.root, [Ask(objects, count + number) for number in range(first)])

    def run(start: Starter) -> Sample:
        with start() as proxy:
            warm.ask_each(proxy)
            touch_free_memory(
                setup.scaled(int(setup.seconds * MOST_STORED_A_SECOND)) * objects.cacheable
            )
            before = setup.site.requests(cacheable=objects.cacheable)
            sample = load.run_for(proxy, setup.seconds)
            # The checking connection may fetch an object just before wrk does.
            expected = 0.95 * sample.requests - CONNECTIONS
            if setup.site.requests(cacheable=objects.cacheable) - before < expected:
                sys.exit(f"{proxy.name} did not fetch every object")
            if objects.cacheable and proxy.admin and _held(proxy) - first < expected:
                sys.exit(f"{proxy.name} did not store every object")
            return sample

    starters = zip(NAMES, _starters(setup, on_disk=True), strict=True)
    runs = {name: partial(run, start) for name, start in starters}
    return compared(work, goal, in_turn(setup, runs))


def _held(cell: Proxy) -> int:
    time.sleep(0.3)  # For the last to be written.
    return cell.status()["store"]["items"]


def compared(work: str, goal: Goal, samples: Samples) -> Result:
    peers = [NGINX] if goal.unit == "× nginx" else [name for name in samples if name != OURS]
    ratios = [
        ours.rate / max(samples[peer][number].rate for peer in peers)
        for number, ours in enumerate(samples[OURS])
    ]
    return Result(work, goal, ratios, samples)

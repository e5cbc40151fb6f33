"""What siblings, plans and more items cost a cell."""

import re
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial

from bench.speed.load import CONNECTIONS, Ask, Load, Sample, zipf
from bench.speed.machine import LOAD_CORE
from bench.speed.proxies import NGINX, OURS, Proxy, Setup, edgeproxy, nginx
from bench.speed.rates import (
    LARGE,
    SMALL,
    ZIPF_KEYS,
    ZIPF_REQUESTS,
    hit_round,
    holding,
    in_turn,
    warming,
)
from bench.speed.report import Goal, Result, Samples
from tests.support.ports import free_ports

PLANNED_ITEMS, MOST_PLANS = 100_000, 5
ROOM_FOR_SMALL_ITEMS = "--memory=512MB"
PATIENCE_SECONDS = 120


def sibling_hits(setup: Setup) -> Iterator[Result]:
    """The asking cell has no room, so that every request goes to its sibling."""
    passed = warming(setup, LARGE._replace(cacheable=False), LARGE.files)
    # Too many for any to draw a crowd, which the asking cell would answer by itself.
    load = warming(setup, LARGE, 400)
    ports = [f"127.0.0.1:{port}" for port in free_ports(2)]
    peers = [f"--peer={port}" for port in ports]
    with (
        edgeproxy(setup, f"--cluster={ports[0]}", *peers, "--memory=1GB", core=LOAD_CORE) as home,
        edgeproxy(setup, f"--cluster={ports[1]}", *peers, "--capacity=64kB") as asking,
        nginx(setup) as peer,
    ):
        _wait_for(lambda: any(each["up"] for each in asking.status()["siblings"]))
        load.check_each(home)
        runs = {
            OURS: partial(hit_round, setup, load, asking),
            f"{NGINX}, passing through": partial(passed.run_for, peer, setup.seconds),
        }
        samples = in_turn(setup, runs)
        status, asked = asking.status(), sum(each.requests for each in samples[OURS])
    served = status["outcomes"]["sibling"]["requests"]
    if served < 0.95 * asked - CONNECTIONS:
        sys.exit(f"the sibling answered only {served} of {asked} requests")
    goal = Goal(2, 1.25, "× nginx's CPU")
    yield Result("1 MiB sibling hit", goal, _ratios(samples, "cpu_seconds"), samples)


def planning(setup: Setup) -> Iterator[Result]:
    """Under `closer`, since `adaptive` plans only the thousand most wanted items."""
    items, period = setup.scaled(PLANNED_ITEMS), 2 + setup.scaled(16)
    load = warming(setup, SMALL, items)
    flags = "--policy=closer", f"--plan-every={period}", ROOM_FOR_SMALL_ITEMS
    samples: Samples = {"while planning": [], "quiet": []}
    with holding(setup, items, *flags) as cell:

        def until_next_plan() -> Sample:
            version = _plan(cell)["version"]
            return load.run_until(cell, partial(_has_plan_after, cell, version))

        load.ask_each(cell)
        until_next_plan()
        for _ in range(min(setup.rounds, MOST_PLANS)):
            took = float(re.findall(rb"\n\w+_round_seconds (.+)", cell.admin_page("/metrics"))[0])
            next_round = time.monotonic() - _plan(cell)["age_seconds"] - took + period
            samples["quiet"].append(load.run_for(cell, max(next_round - time.monotonic() - 1, 0.1)))
            samples["while planning"].append(until_next_plan())
            if (planned := _plan(cell)["items"]) < 0.99 * items:
                sys.exit(f"the plan has only {planned} items")
    work, goal = f"p99 of hits during a plan of {items:,} items", Goal(3, 1.5, "× the quiet p99")
    yield Result(work, goal, _ratios(samples, "p99_seconds"), samples)


def more_items(setup: Setup) -> Iterator[Result]:
    few = setup.scaled(ZIPF_KEYS)
    with holding(setup, 10 * few, ROOM_FOR_SMALL_ITEMS) as large, holding(setup, few) as small:
        runs = {}
        for cell, keys in ((large, 10 * few), (small, few)):
            warm = warming(setup, SMALL, keys)
            for _ in range(2):  # As for the other hits.
                warm.ask_each(cell)
            asks = [Ask(SMALL, number) for number in zipf(keys, setup.scaled(2 * ZIPF_REQUESTS))]
            runs[f"{keys:,} keys"] = partial(hit_round, setup, Load(setup.site.root, asks), cell)
        samples = in_turn(setup, runs)
    goal = Goal(0.9, 0.95, "× the rate")
    yield Result(
        "1 KiB hits, Zipf over ten times the keys", goal, _ratios(samples, "rate"), samples
    )


def _ratios(samples: Samples, figure: str) -> list[float]:
    """Of the first series to the second."""
    rounds = zip(*samples.values(), strict=True)
    return [getattr(first, figure) / getattr(second, figure) for first, second in rounds]


def _plan(cell: Proxy) -> dict:
    return cell.status()["plan"]


def _has_plan_after(cell: Proxy, version: int, elapsed: float) -> bool:
    if elapsed > PATIENCE_SECONDS:
        sys.exit("no plan was made")
    plan = _plan(cell)
    # Then the cell looks through the plan for what it lacks.
    return plan["version"] > version and plan["age_seconds"] > 0.3


def _wait_for(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            sys.exit("the cells did not find each other")
        time.sleep(0.05)

"""Figs. 5, 6 and 18, on Zipf demand for openings of 10 to 20 MB in place of the paper's traces."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from edgeproxy.plugin import FloatArray, IntArray, Placement, Problem
from edgeproxy_policies.closer import Closer
from edgeproxy_policies.knapsack import most_frequent
from reproduce.baselines import Lru
from tests.policies.problems import least_delay, make_problem, mean_delay, zipf

CELLS, CAPACITY, REQUESTS = 4, 2000, 60_000
NODES = 2000
"""Most optima are proved by then. One would take minutes."""


def draw(figure: Figure) -> Iterator[str]:
    by_size, by_count, by_delay = figure.subplots(1, 3)
    size = np.random.default_rng(0).integers(10, 21, 3000)
    top = size[:20], zipf(20, 0.8)
    gaps = _against_the_optimum(
        by_size, {mb: make_problem([mb] * 4, *top) for mb in range(25, 251, 25)}
    )
    by_size.set(title="Fig. 5: 20 videos, 4 cells", xlabel="MB a cell")
    gaps += _against_the_optimum(by_count, {n: make_problem([40] * n, *top) for n in range(2, 9)})
    by_count.set(title="Fig. 6: 20 videos, 40 MB a cell", xlabel="Cells")
    yield f"mean delay is at most {max(gaps):.3f} times a lower bound on the optimum"

    popularity, ratios = zipf(len(size), 0.8), [2, 5, 10, 20, 50, 100]
    problems = [make_problem([CAPACITY] * CELLS, size, popularity, 5 / ratio) for ratio in ratios]
    lfu = Placement.from_cells([most_frequent(popularity, size, CAPACITY)] * CELLS)
    from_sibling, from_origin = _lru_misses(size, popularity)
    delays = {
        "closer": [_delay(Closer(), each) for each in problems],
        "closer, no sharing": [_delay(Closer(sharing=False), each) for each in problems],
        "LFU, sharing": [mean_delay(each, lfu) for each in problems],
        "LRU, sharing": [from_sibling * 5 / ratio + from_origin * 5 for ratio in ratios],
    }
    for label, line in delays.items():
        by_delay.semilogx(ratios, line, "o-", label=label)
        yield f"{label}: {line[0]:.2f} s at D/d = 2, {line[2]:.2f} s at 10, {line[-1]:.2f} s at 100"
    by_delay.set(
        title="Fig. 18: 3,000 videos, 4 cells of 2 GB", xlabel="D / d", ylabel="Mean delay, s"
    )


def _delay(policy: Closer, problem: Problem) -> float:
    return policy.plan(problem).report["mean_delay_s"]


def _against_the_optimum(axes: Axes, problems: dict[int, Problem]) -> list[float]:
    ours = [_delay(Closer(), each) for each in problems.values()]
    best = [least_delay(each, whole_items=True, nodes=NODES) for each in problems.values()]
    axes.plot(list(problems), ours, "o-", label="closer")
    axes.plot(list(problems), best, "x--", label="bound on the optimum (HiGHS)")
    axes.set(ylabel="Mean delay, s")
    return [one / other for one, other in zip(ours, best, strict=True)]


def _lru_misses(size: IntArray, popularity: FloatArray) -> FloatArray:
    """The parts of the later half of the requests that siblings and the origin answer."""
    caches, misses = [Lru(CAPACITY, size) for _ in range(CELLS)], np.zeros(2)
    requests = np.random.default_rng(1).choice(len(size), 2 * REQUESTS, p=popularity)
    for number, item in enumerate(requests.tolist()):
        own = caches[number % CELLS]
        if number >= REQUESTS and item not in own.held:
            misses[0 if any(item in each.held for each in caches) else 1] += 1
        own.request(item)
    return misses / REQUESTS

"""Times `closer`: python -m tests.policies.time_closer ITEMS CELLS CELL_SHARE_OF_CATALOGUE"""

import resource
import sys
import time
from dataclasses import replace

import numpy as np

from edgeproxy_policies.closer import Closer
from tests.policies.problems import make_problem, zipf


def timed_plan(label, problem):
    started = time.perf_counter()
    placement = Closer().plan(problem).placement
    print(f"{label}: {time.perf_counter() - started:.2f} s")
    return placement


def main(items, cells, share):
    rng = np.random.default_rng(0)
    size = rng.integers(10_000, 2**20, items)
    capacity = (rng.uniform(0.5, 1.5, cells) * share * size.sum()).astype(np.int64)
    problem = make_problem(capacity, size, rng.permutation(zipf(items, 0.8)))
    timed_plan("first plan of the process", problem)
    previous = timed_plan("empty cells", problem)
    problem = replace(problem, previous=previous, rate=problem.rate * rng.lognormal(0, 0.1, items))
    timed_plan("full cells, rates changed by about 10%", problem)
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6:.0f} MB")


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]))

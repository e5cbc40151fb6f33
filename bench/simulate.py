"""How fast `edgeproxy simulate` is, against the barest LRU. `make bench-simulate`.

Unless --trace is given, the requests are Zipf over 10,000 items. Eight cells each hold 1% of the
bytes. The replay is the median of the rounds, each followed by a loop that only keeps an LRU order
in each cell. The whole command is one run, with start-up, reading the trace and `hindsight`.
"""

import argparse
import os
import subprocess
import tempfile
import time
from collections import OrderedDict
from statistics import median

from edgeproxy.simulate.catalogue import Catalogue
from edgeproxy.simulate.reading import ReadOptions, read_trace
from edgeproxy.simulate.replay import replay
from edgeproxy.simulate.terms import Contender, Layout, Terms, default_period
from edgeproxy.simulate.trace import Trace
from tests.support.processes import EDGEPROXY

POLICIES = "lru lru-shared lru-sharded s3fifo-sharded gdsf-shared gdsf-sharded lfu adaptive"
CELLS = 8


def bare_lru(trace: Trace, capacity: int) -> None:
    caches, free = [OrderedDict() for _ in range(CELLS)], [capacity] * CELLS
    for batch in trace.batches():
        places = (batch["viewer"] % CELLS).tolist()
        for item, place in zip(batch["item"].tolist(), places, strict=True):
            cache = caches[place]
            if item in cache:
                cache.move_to_end(item)
                continue
            cache[item] = trace.sizes[item]
            free[place] -= cache[item]
            while free[place] < 0:
                free[place] += cache.popitem(last=False)[1]


def seconds(work, *arguments) -> float:
    began = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - began


def whole_command(path: str, policy: str) -> tuple[float, float]:
    """Its seconds, and its peak memory in MB."""
    command = [*EDGEPROXY, "simulate", path, "--capacity=1%", f"--policy={policy}"]
    began = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"{' '.join(command)} failed")
    return time.perf_counter() - began, usage.ru_maxrss * 1024 / 1e6


def measure(path: str, policies: list[str], rounds: int) -> None:
    commands = {policy: whole_command(path, policy) for policy in policies}
    trace = read_trace([path], ReadOptions())
    count, layout = trace.request_count, Layout(CELLS, sum(trace.sizes) // 100)
    terms = Terms(period=default_period(count))
    print(f"{count:,} requests for {len(trace.sizes):,} items")
    print("| Policy | Replay, a second | × a bare LRU's time | Whole command | Memory |")
    print("|---|--:|--:|--:|--:|")
    for policy in policies:
        times, ratios = [], []
        for _ in range(rounds):
            run = (Catalogue(trace, disk_blocks=False), Contender(policy, policy), layout, terms)
            times.append(seconds(replay, *run))
            ratios.append(times[-1] / seconds(bare_lru, trace, layout.capacity))
        whole, memory = commands[policy]
        rates = [f"{round(count / each, -3):,.0f}" for each in (median(times), whole)]
        print(f"| `{policy}` | {rates[0]} | {median(ratios):.1f} | {rates[1]} | {memory:.0f} MB |")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("policies", nargs="*", default=POLICIES.split())
    parser.add_argument("--trace", help="instead of a generated one")
    parser.add_argument("--requests", default="1000000")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.NamedTemporaryFile(prefix="edgeproxy-bench-") as generated:
        if not arguments.trace:
            command = [*EDGEPROXY, "generate", "--requests", arguments.requests]
            subprocess.run(command, stdout=generated, check=True)
        measure(arguments.trace or generated.name, arguments.policies, arguments.rounds)


if __name__ == "__main__":
    main()

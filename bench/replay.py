"""A trace through real `serve` processes, beside its simulation. `make bench-replay`.

The trace's keys must be paths.

Requests go one at a time over loopback, and the simulation has --disk-blocks. Each pair is the real
share of requests, then the simulated one.
"""

import argparse
import tempfile
import time
from pathlib import Path

import uvloop

from edgeproxy.simulate.catalogue import Catalogue
from edgeproxy.simulate.reading import ReadOptions, read_trace
from edgeproxy.simulate.replay import replay
from edgeproxy.simulate.terms import Contender, Layout, Terms, default_period
from edgeproxy.simulate.trace import Trace
from tests.support.origin import ScriptedOrigin
from tests.support.processes import Processes
from tests.support.replay import live_shares, simulated_shares


async def live(trace: Trace, policy: str, layout: Layout, terms: Terms) -> dict[str, float]:
    settings = {
        "policy": policy,
        "capacity": layout.capacity,
        "plan_every": f"{terms.period.requests}req",
        "sibling_delay": terms.sibling_delay,
        "origin_delay": terms.origin_delay,
        "viewer_timeout": "1h",
    }
    with tempfile.TemporaryDirectory(prefix="edgeproxy-bench-") as root:
        async with ScriptedOrigin(time.time) as origin:
            with Processes(Path(root)) as processes:
                group = await processes.group(layout.cells, origin=origin.url, **settings)
                return await live_shares(trace, terms, origin, group)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("trace")
    parser.add_argument("policies", nargs="*", default=["adaptive"])
    parser.add_argument("--cells", type=int, default=8)
    parser.add_argument("--share", type=float, default=0.025, help="of distinct bytes, a cell")
    parser.add_argument("--shrink", type=int, default=1, help="divide every size by this")
    arguments = parser.parse_args()
    trace = read_trace([arguments.trace], ReadOptions())
    trace.sizes = [size // arguments.shrink for size in trace.sizes]
    layout = Layout(arguments.cells, int(sum(trace.sizes) * arguments.share))
    terms = Terms(period=default_period(trace.request_count))
    print("| Policy | Own | Sibling | Origin | Largest gap |\n|---|--:|--:|--:|--:|")
    for policy in arguments.policies:
        score = replay(Catalogue(trace, disk_blocks=True), Contender(policy, policy), layout, terms)
        real, simulated = uvloop.run(live(trace, policy, layout, terms)), simulated_shares(score)
        pairs = " | ".join(f"{real[each]:.1%} / {simulated[each]:.1%}" for each in real)
        gap = max(abs(real[each] - simulated[each]) for each in real)
        print(f"| `{policy}` | {pairs} | {100 * gap:.1f} points |", flush=True)


if __name__ == "__main__":
    main()

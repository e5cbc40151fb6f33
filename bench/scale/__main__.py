"""Control traffic and plan time: of real groups, of the largest reports, and of a registry.

The parts, for --only:
  groups    Real cells, all on this machine. Probes are the bytes that an idle cell writes, with
            HTTP's headers and without TCP's, and CPU is a share of one core. Requests are then Zipf
            with exponent 0.9 over a million segments, of which a cell has room for about 4,900.
            The round is the third, made while no viewer asks, and its bytes are the whole group's.
            A purge is the median of nine. The planner runs inside this process.
  reports   The planner's code is given the largest reports, since two cores cannot load real cells
            so far. The pause is that of decoding the plan, in which a cell answers no viewer.
  registry  One client makes the calls of every cell of a fleet, one after another, to a real
            redis-server. The manual has the median of three runs.
"""

import argparse
import tempfile
from pathlib import Path

import uvloop

from bench.scale import full_reports, groups, registry

PARTS = ("groups", "reports", "registry")


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="make bench-scale",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--only", choices=PARTS)
    parser.add_argument("--cells", type=int, nargs="+", default=[4, 16, 32])
    parser.add_argument("--policies", nargs="+", default=["adaptive", "closer"])
    parser.add_argument("--requests", type=int, default=1500, help="a cell and period")
    parser.add_argument("--idle", type=float, default=10, help="seconds of probes to measure")
    parser.add_argument("--items", type=int, default=100_000, help="demand_items")
    parser.add_argument("--fleet", type=int, default=10_000, help="cells in the registry")
    options = parser.parse_args()
    parts = [options.only] if options.only else PARTS

    if "groups" in parts:
        print(groups.HEADING)
        for size in options.cells:
            for policy in options.policies:
                with tempfile.TemporaryDirectory(prefix="edgeproxy-bench-") as root:
                    measuring = groups.row(size, policy, options.requests, options.idle, Path(root))
                    print(uvloop.run(measuring), flush=True)
    if "reports" in parts:
        print(f"\n{full_reports.HEADING}")
        for size in (*options.cells, 2 * max(options.cells)):
            print(full_reports.row(size, options.policies[-1], options.items), flush=True)
    if "registry" in parts:
        with tempfile.TemporaryDirectory(prefix="edgeproxy-bench-") as root:
            print("", *uvloop.run(registry.lines(options.fleet, Path(root))), sep="\n")


if __name__ == "__main__":
    main()

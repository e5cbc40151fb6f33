"""Measures edgeproxy beside nginx and Varnish, for docs/explanation/performance.md."""

import argparse
import os
import signal
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from bench.speed import costs, deployed, memory, rates
from bench.speed.machine import LOAD_CORE
from bench.speed.proxies import Setup
from bench.speed.report import tables
from bench.speed.site import running_site
from edgeproxy.units import parse_size
from tests.support.links import link_in_thread

WORKS = {
    "deployed": deployed.over_http_1,
    "http2": deployed.over_http_2,
    "small-hits": rates.small_hits,
    "large-hits": rates.large_hits,
    "ranges": rates.ranges,
    "disk": rates.disk_hits,
    "misses": rates.misses,
    "passes": rates.passes,
    "sibling": costs.sibling_hits,
    "plan": costs.planning,
    "more-items": costs.more_items,
    "viewers": memory.viewers,
    "items": memory.items,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="make bench", description=__doc__, allow_abbrev=False)
    parser.add_argument("--only", nargs="+", choices=WORKS, default=WORKS, metavar="WORK")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=2, help="of load a proxy in each round")
    parser.add_argument("--scale", type=float, default=1, help="of the keys, items and viewers")
    parser.add_argument("--link-rate", type=parse_size, help="bytes a second from the origin")
    parser.add_argument("--link-round-trip", type=float, default=0, help="seconds to the origin")
    parser.epilog = f"The works: {', '.join(WORKS)}. Any other flag goes to edgeproxy serve."
    arguments, flags = parser.parse_known_args()
    os.sched_setaffinity(0, {LOAD_CORE})
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the servers stop too.
    results = []
    with (
        tempfile.TemporaryDirectory(prefix="edgeproxy-bench-") as root,
        running_site(Path(root)) as site,
        ExitStack() as stack,
    ):
        if arguments.link_rate or arguments.link_round_trip:
            link = link_in_thread(
                site.port, rate=arguments.link_rate, round_trip=arguments.link_round_trip
            )
            site = site._replace(port=stack.enter_context(link).port)
        setup = Setup(site, flags, arguments.rounds, arguments.seconds, arguments.scale)
        for name in arguments.only:
            for result in WORKS[name](setup):
                print(result.summary(), *result.details(), sep="\n", file=sys.stderr)
                results.append(result)
    as_deployed = [each for each in results if each.work.startswith(deployed.WORK)]
    others = [each for each in results if each not in as_deployed]
    print("\n\n".join(tables(each) for each in (as_deployed, others) if each))


if __name__ == "__main__":
    main()

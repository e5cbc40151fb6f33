"""Measures edgeproxy beside nginx and Varnish, for docs/explanation/performance.md.

edgeproxy, nginx and Varnish are each pinned to one core. wrk, with 32 keep-alive connections over
loopback, and the origin, another nginx, share the other. The proxies take turns, and a ratio is
taken within each round. Short rounds suffer less from the machine's drift, so the manual's hits
have `--rounds 11 --seconds 0.7` or more rounds, its misses seven rounds of 1 s, its passes seven
of 2 s, and its sibling and plan three of 1.5 s.

edgeproxy has its defaults. nginx has one worker, proxy_cache, open_file_cache, kept connections to
the origin and 1 MiB output buffers. Varnish has one thread pool, and malloc storage, or file
storage for the disk tier and fetches. bench/speed/proxies.py has the configurations.

One more connection compares about twenty bodies a second with the origin's. The run fails on a
wrong body or any error, if a hit reaches the origin, or if a miss does not. CPU is the user and
system time of all of a proxy's processes, and MB is their largest resident size.

The works, for --only:
  deployed    TLS 1.3 with a P-256 certificate, two hosts, a browser's headers and a JSON log, from
              which the cell may drop no line. The 1 KiB hits are Zipf over 1,000 keys. Each round
              includes its 32 handshakes.
  http2       The same under h2load, with one stream at a time on each connection.
  small-hits  1 KiB, of one key or Zipf with exponent 0.8, with and without 13 of Chrome's headers.
  large-hits  64 KiB and 1 MiB.
  ranges      256 KiB at random offsets, so a quarter cross the end of a slice.
  disk        Uniform requests for four times as much as `memory` holds.
  misses      No object comes twice. Each round has a new cache, whose memory is filled first.
              Free memory is touched beforehand, since a virtual machine hands it back to its host.
  passes      The origin says no-store.
  sibling     The asking cell has no room. Its sibling shares wrk's core.
  plan        Hits from just before a period ends until `closer`'s plan is in force. The policy's
              process shares the cell's core.
  more-items  Hits over ten times the keys. The larger cell has enough `memory` to hold them all.
  viewers     The growth of resident memory beyond the memory tier. A slow viewer reads 4 KiB a
              second and checks it, and one in a hundred then reads to the end.
  items       Resident memory, less the memory tier and an empty cell's. `adaptive` remembers more
              of an item once it has been asked for, and 64 bytes more from its second request.
"""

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
    parser = argparse.ArgumentParser(
        prog="make bench",
        description=__doc__,
        allow_abbrev=False,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--only", nargs="+", choices=WORKS, default=WORKS, metavar="WORK")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=2, help="of load a proxy in each round")
    parser.add_argument("--scale", type=float, default=1, help="of the keys, items and viewers")
    parser.add_argument("--link-rate", type=parse_size, help="bytes a second from the origin")
    parser.add_argument("--link-round-trip", type=float, default=0, help="seconds to the origin")
    parser.epilog = "Any other flag goes to edgeproxy serve."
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

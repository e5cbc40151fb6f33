"""Eight cells under load and a seeded schedule of faults, with every response judged.

The cells, of 25 MB each, serve 1,500 files of 200 bytes to 10 MB over HTTPS, speak mutual TLS, and
share one link to the origin of 50 MB/s and 10 ms. Half of them have too small a disk. Each has
four quick viewers and a slow one. Bodies end by a length, by chunks or by a close; files come with
and without validators and ranges; three requests in ten are for a range. Twice a second files
change and are purged, and every cell is then asked for one of them.

Faults come in rounds, one or two kinds at a time:
  - a cell gets SIGKILL, SIGSTOP, or SIGTERM and a restart;
  - one to four cells are cut off, by nftables in a namespace of the run's own, or else by relays;
  - the origin fails a fifth of its responses, with a 503 or in the middle of the body;
  - the link stalls, resets every connection, then closes every one without close_notify;
  - some disks are filled, if the run may make mounts of its own.

After each round the group must become whole, and at the end have one plan. A traceback in any log
fails the run. A failure is put down to the origin if that failed a request for the same file, or
the link broke, during the request or up to 3 s before it.
"""

import argparse
import asyncio
import os
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from contextlib import AsyncExitStack
from pathlib import Path

import uvloop

from bench.chaos import judge as verdicts
from bench.chaos.group import TroubledGroup
from bench.chaos.load import Load
from bench.chaos.network import Firewall, Relays, enter_namespace
from bench.chaos.schedule import KINDS, rounds
from bench.chaos.site import Site
from edgeproxy.units import format_size
from tests.support.cells import until
from tests.support.certificates import Certificates
from tests.support.disks import SmallDisk, private_mounts
from tests.support.links import Link
from tests.support.origin import ScriptedOrigin
from tests.support.ports import free_ports
from tests.support.processes import Processes

CELLS = 8
BOUND_SECONDS = 4
QUIET_SECONDS = 1
BACKHAUL = {"rate": 50e6, "round_trip": 0.01}
DISKS = ("size=18m", "size=30m,nr_inodes=200", "size=30m", "size=30m")
"""In turn. The first two are too small for the capacity."""
SETTINGS = {
    "capacity": "25MB",
    "memory": "8MB",
    "plan_every": "2s",
    "purge_bound": BOUND_SECONDS,
    "drain_timeout": "1s",
    # The link's handshakes share a loop with all viewers. Their slowness is no fault of a cell.
    "connect_timeout": "30s",
}


async def trial(options: argparse.Namespace, network: Firewall | Relays, root: Path) -> bool:
    site, judge, suffered = Site(options.seed), verdicts.Judge(CELLS), Counter[str]()
    certificates = Certificates(root)
    async with AsyncExitStack() as stack:
        origin = await stack.enter_async_context(ScriptedOrigin(time.time))
        origin.add(None, site.answer)
        await network.lay(ports := free_ports(CELLS), stack)
        link = await stack.enter_async_context(
            Link(origin.port, tls=certificates.server, **BACKHAUL)
        )
        disks = [
            stack.enter_context(SmallDisk(root / f"disk-{place}", DISKS[place % len(DISKS)]))
            for place in range(CELLS if private_mounts() else 0)
        ]
        group = TroubledGroup(network, link, disks, certificates, site, judge)
        load = Load(group, site, judge, BOUND_SECONDS, options.seed)
        source = options.source and {"PYTHONPATH": f"{options.source}:{options.source}/policies"}
        processes = stack.enter_context(Processes(root))
        await group.start(
            processes, ports, environment=source or {}, policy=options.policy, **SETTINGS
        )
        began = time.monotonic()
        async with (
            asyncio.timeout(options.max_seconds or 600 + options.requests / 100),
            asyncio.TaskGroup() as tasks,
        ):
            tasks.create_task(load.run())
            for faults in rounds(options.seed, CELLS, BOUND_SECONDS):
                await asyncio.sleep(QUIET_SECONDS)
                if load.requests >= options.requests and len(suffered) == len(KINDS):
                    break
                named = (f"{kind} {faults.victims.get(kind, '')}".strip() for kind in faults.kinds)
                print(f"{load.requests:9,}  {', '.join(named)}", file=sys.stderr, flush=True)
                await group.suffer(faults)
                suffered.update(faults.kinds)
                await until(group.is_whole)
                load.note_group_is_whole()
            load.stopping = True
        await until(group.has_one_plan)
        for log in group.tracebacks():
            judge.note(verdicts.FAILED, f"a traceback in {log}")

    print(f"seed {options.seed}, {CELLS} cells under {options.policy}")
    print(f"partitions: {network.description}")
    print(f"disks: {'small, and filled' if disks else 'never full, as mounts are not permitted'}")
    print(f"{format_size(judge.checked_bytes)} of bodies checked")
    print(
        f"{load.requests:,} requests and {load.purges:,} purges in {time.monotonic() - began:.0f} s"
    )
    print("faults:", _counts(suffered))
    print("outcomes:", _counts(judge.outcomes), end="\n\n")
    others = sorted(judge.verdicts.keys() - verdicts.MUST_BE_ZERO)
    for verdict in (*verdicts.MUST_BE_ZERO, *others):
        print(f"{judge.verdicts[verdict]:9,}  {verdict}")
    print(*judge.examples, sep="\n")
    return not judge.examples


def _counts(counter: Counter[str]) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in counter.most_common())


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="make chaos", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--requests", type=int, default=200_000, help="at least this many")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--policy", default="adaptive")
    parser.add_argument("--max-seconds", type=float, help="then it fails")
    parser.add_argument(
        "--source", type=os.path.abspath, help="run the cells from this other checkout"
    )
    parser.add_argument("--relays", action="store_true", help="use no network namespace")
    options = parser.parse_args()
    network = Firewall() if not options.relays and enter_namespace() else Relays()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # No cell may stay behind, frozen.
    root, passed = Path(tempfile.mkdtemp(prefix="edgeproxy-chaos-")), False
    try:
        passed = uvloop.run(trial(options, network, root))
    finally:
        for each in [root] if passed else filter(Path.is_dir, root.iterdir()):
            shutil.rmtree(each, ignore_errors=True)
        if not passed:
            print(f"The cells' logs are in {root}", file=sys.stderr)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())

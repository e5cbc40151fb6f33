"""Loads a local group with Locust under each of two policies, and writes a report."""

import argparse
import asyncio
import contextlib
import json
import os
import signal
import socket
import sys
import tempfile
from collections.abc import AsyncIterator, Sequence
from pathlib import Path
from typing import Any

import aiohttp
import uvloop

from edgeproxy.cli.flags import flag_type, parse_bandwidth, whole_number
from edgeproxy.demo.cells import CELL_COUNT, Cell, end_with_parent, local_group
from edgeproxy.errors import UserError, describe_os_error, did_you_mean
from edgeproxy.loader.entry_points import policy_class
from edgeproxy.units import parse_duration, parse_size
from loadtest import workloads
from loadtest.report import Run, section
from loadtest.timetable import add_replay_flags
from loadtest.workloads import Workload

WORKLOADS = {"replay": workloads.replay, "viewers": workloads.viewers}
HERE = Path(__file__).parent
PLAN_EVERY = "2s"


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="make loadtest ARGS=...", description=__doc__)
    parser.epilog = (
        "With no --trace, a generated one is replayed. Yours runs at its own pace unless you "
        "give --rate or --speed, and is stopped when it is five minutes overdue."
    )
    duration = flag_type(parse_duration)
    for flag, parse, default, meaning in (
        ("--policy", str, "adaptive,lru", "the policies to compare"),
        ("--workload", str, "replay,viewers", "one of these, or both"),
        ("--duration", duration, "30s", "of the viewers' run, and of a generated trace"),
        ("--viewers", whole_number(1, 10_000), 24, "HLS viewers at once"),
        ("--capacity", flag_type(parse_size), 0, "of each cell; 0 for 5%% of what is on offer"),
        ("--delay", duration, "100ms", "of the origin"),
        ("--bandwidth", flag_type(parse_bandwidth), "60Mbit/s", "of the origin's link"),
        ("--workers", whole_number(0, 64), 0, "Locust's worker processes"),
        ("--output", Path, "loadtest-report", "the directory for the report"),
    ):
        parser.add_argument(flag, type=parse, default=default, help=f"{meaning} (%(default)s)")
    add_replay_flags(parser)
    return parser.parse_args()


@contextlib.asynccontextmanager
async def _process(*words: str, **streams: Any) -> AsyncIterator[asyncio.subprocess.Process]:
    environment = {key: value for key, value in os.environ.items() if not key.startswith("LOCUST_")}
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", *words),
        env=environment,
        cwd=HERE.parent,
        stdin=asyncio.subprocess.DEVNULL,
        preexec_fn=end_with_parent(),
        **streams,
    )
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.terminate()
        await process.wait()


@contextlib.asynccontextmanager
async def _group(
    options: argparse.Namespace, load: Workload, policy: str
) -> AsyncIterator[list[Cell]]:
    link = (f"--delay={options.delay:f}", f"--bandwidth={options.bandwidth}")
    command = ("edgeproxy", "origin", "--listen=127.0.0.1:0", *link, *load.origin_flags)
    async with _process(*command, stdout=asyncio.subprocess.PIPE) as origin:
        assert origin.stdout is not None
        if not (greeting := (await origin.stdout.readline()).split()):
            raise UserError("the test origin did not start")
        flags = [f"--origin={greeting[-1].decode()}", f"--capacity={load.capacity}"]
        flags += [f"--policy={policy}", f"--plan-every={PLAN_EVERY}"]
        async with local_group(flags, None) as cells:
            yield cells


async def _run(options: argparse.Namespace, load: Workload, policy: str) -> Run:
    stem = options.output.resolve() / f"{load.name}-{policy}"
    summary, log_path = Path(f"{stem}.json"), Path(f"{stem}.log")
    summary.unlink(missing_ok=True)
    async with _group(options, load, policy) as cells, aiohttp.ClientSession() as client:
        while not all([await cell.ready(client) for cell in cells]):
            await asyncio.sleep(0.1)
        command = [
            *("locust", f"--locustfile={HERE / load.name}.py", "--headless", "--only-summary"),
            "--host=" + ",".join(f"http://{cell.listen}" for cell in cells),
            *(f"--summary={summary}", f"--html={stem}.html", *load.locust_flags),
            *(_worker_flags(options.workers) if options.workers else ()),
        ]
        with log_path.open("wb") as log:
            async with _process(*command, stdout=log, stderr=log) as locust:
                status = await locust.wait()
        if status not in (0, 1) or not summary.exists():
            raise UserError(f"Locust ended with status {status}; see {log_path}")
        if dead := [cell for cell in cells if not cell.running]:
            raise UserError(f"{dead[0].name} died ({dead[0].ending})")
        statuses = [await cell.status(client) for cell in cells]
    return {
        "policy": policy,
        "passed": status == 0,
        "origin_bytes": sum(each["origin_bytes"] for each in statuses),
        "sent_bytes": sum(sent["bytes"] for each in statuses for sent in each["outcomes"].values()),
        **json.loads(summary.read_text()),
    }


def _worker_flags(workers: int) -> Sequence[str]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    master = ("--master-bind-host=127.0.0.1", f"--master-bind-port={port}", f"--master-port={port}")
    return f"--processes={workers}", *master


async def _compare(options: argparse.Namespace, scratch: Path) -> int:
    task = asyncio.current_task()
    assert task is not None
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
    policies, names = (
        each.replace(",", " ").split() for each in (options.policy, options.workload)
    )
    if not (policies and names):
        raise UserError("--policy and --workload each need a name")
    for policy in policies:
        policy_class(policy)
    for name in set(names) - WORKLOADS.keys():
        raise UserError(f"--workload: there is no {name!r}{did_you_mean(name, WORKLOADS)}")
    loads = [WORKLOADS[name](options, scratch) for name in names]
    options.output.mkdir(parents=True, exist_ok=True)

    results: dict[str, list[Run]] = {}
    parts = [
        "# Load test",
        f"{CELL_COUNT} cells that start empty and plan every {PLAN_EVERY}, behind an origin of "
        f"{1000 * options.delay:g} ms and {options.bandwidth * 8 / 1e6 or float('inf'):g} Mbit/s. "
        f"They share {os.cpu_count()} cores with it and with Locust. One run of each.",
    ]
    for load in loads:
        print(load.method, file=sys.stderr)
        for policy in policies:
            print(f"  under {policy}...", file=sys.stderr)
            results.setdefault(load.name, []).append(await _run(options, load, policy))
        parts.append(section(load.title, load.method, results[load.name]))
    report = "\n\n".join(parts) + "\n"
    (options.output / "report.md").write_text(report, encoding="utf-8")
    (options.output / "report.json").write_text(json.dumps(results, indent=2) + "\n")
    print(f"\n{report}\nThis is {options.output / 'report.md'}; Locust's pages are beside it.")
    return 0 if all(run["passed"] for runs in results.values() for run in runs) else 1


def main() -> int:
    options = _options()
    try:
        with tempfile.TemporaryDirectory(prefix="edgeproxy-loadtest-") as scratch:
            return uvloop.run(_compare(options, Path(scratch)))
    except UserError as error:
        print(f"loadtest: {error}", file=sys.stderr)
    except OSError as error:
        print(
            f"loadtest: {error.filename or 'it failed'}: {describe_os_error(error)}",
            file=sys.stderr,
        )
    except (KeyboardInterrupt, asyncio.CancelledError):
        return 130
    return 2


if __name__ == "__main__":
    sys.exit(main())

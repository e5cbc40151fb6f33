"""The two workloads of `make loadtest`, as flags for the origin, the cells and Locust."""

import argparse
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from edgeproxy.demo.catalogue import Catalogue
from edgeproxy.errors import UserError
from edgeproxy.simulate.reading import read_trace, reading_options
from edgeproxy.store.item import usual_footprint
from edgeproxy.units import format_size
from loadtest.report import plain
from loadtest.timetable import Timetable

CAPACITY_SHARE = 0.05
REPLAY_USERS = 100
OVERTIME_SECONDS = 300
"""How far a replay may fall behind before it is stopped."""

_GENERATED = "--titles 2000 --zipf 0.9 --min-size 10kB --max-size 100kB"
_GENERATED_RATE = 200
_FILMS = Catalogue(titles=30, seconds=30, seed=0)
_PLAYING_SPEED = 4


class Workload(NamedTuple):
    name: str
    title: str
    method: str
    capacity: int
    origin_flags: list[str]
    locust_flags: list[str]


def replay(options: argparse.Namespace, scratch: Path) -> Workload:
    """Raises UserError."""
    named = ", ".join(plain(Path(each).name) for each in options.trace) or "a generated Zipf trace"
    if "-" in options.trace:
        raise UserError("--trace: it is read once for each policy, so name a file")
    if not (options.rate or options.speed != 1 or options.trace):
        options.rate = _GENERATED_RATE
    paths = options.trace or [_generate(options, scratch / "trace.csv")]
    trace = read_trace(paths, reading_options(options))
    for line in trace.remarks():
        print(line, file=sys.stderr)
    with trace.spool:
        timetable = Timetable(trace, options, real_origin=False)
        asked = {(each.target, each.span): each.size for each in timetable.share(cells=1)}
    capacity = options.capacity or int(CAPACITY_SHARE * sum(map(usual_footprint, asked.values())))
    shared = [
        *(f"--trace={Path(each).resolve()}" for each in paths),
        *(f"--column={role}={name}" for role, name in options.column),
        *(_flag(options, name) for name in ("shrink", "format", "encoding", "date_order")),
        *(_flag(options, name) for name in ("log_format", "ignore_query")),
    ]
    pace = [_flag(options, name) for name in ("slice", "rate", "requests")]
    pace += [
        f"--speed={options.speed:f}",
        f"--users={REPLAY_USERS}",
        f"--spawn-rate={REPLAY_USERS}",
    ]
    pace.append(f"--run-time={round(timetable.seconds + OVERTIME_SECONDS)}")
    due = f"due over {timetable.seconds:,.0f} s" if timetable.is_paced else "with no pauses"
    method = (
        f"{timetable.count:,} requests of {named}, {due}, for {len(asked):,} items of "
        f"{format_size(sum(asked.values()))}. Each cell holds {format_size(capacity)}."
    )
    origin, locust = (list(filter(None, flags)) for flags in (shared, shared + pace))
    return Workload("replay", "A trace", method, capacity, origin, locust)


def viewers(options: argparse.Namespace, _: Path) -> Workload:
    capacity = options.capacity or int(CAPACITY_SHARE * _FILMS.hls_bytes)
    method = (
        f"{options.viewers} viewers for {options.duration:g} s, playing {_PLAYING_SPEED} times as "
        f"fast, of {_FILMS.titles} titles of {format_size(_FILMS.hls_bytes)} in three bitrates. "
        f"Each cell holds {format_size(capacity)}."
    )
    origin = [f"--titles={_FILMS.titles}", f"--title-length={_FILMS.seconds}"]
    locust = [
        *(f"--titles={_FILMS.titles}", f"--speed={_PLAYING_SPEED}", "--watch=20", "--buffer=12"),
        *(f"--users={options.viewers}", f"--spawn-rate={max(options.viewers / 4, 4)}"),
        f"--run-time={max(round(options.duration), 1)}",
    ]
    return Workload("viewers", "HLS viewers", method, capacity, origin, locust)


def _generate(options: argparse.Namespace, path: Path) -> str:
    requests = options.requests or max(
        round(options.duration * (options.rate or _GENERATED_RATE)), 1
    )
    command = [sys.executable, "-m", "edgeproxy", "generate", f"--requests={requests}"]
    with path.open("wb") as trace:
        subprocess.run([*command, *_GENERATED.split()], stdout=trace, check=True)
    return str(path)


def _flag(options: argparse.Namespace, name: str) -> str:
    flag, value = "--" + name.replace("_", "-"), getattr(options, name)
    return "" if not value else flag if value is True else f"{flag}={value}"

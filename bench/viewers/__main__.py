"""Plays video in Chromium over a slow backhaul, and prints the table of docs/viewers.md."""

import argparse
import asyncio
import signal
import sys
import tempfile
import time
from itertools import product
from pathlib import Path

import msgspec

from bench.viewers.contenders import CONTENDERS, TRAFFIC_SERVER
from bench.viewers.figures import Viewing
from bench.viewers.programs import missing
from bench.viewers.report import progress, report
from bench.viewers.site import TARGETS, running_site
from bench.viewers.trials import PROFILES, Trial, run_trials
from bench.viewers.verdicts import rows_of


def parse() -> tuple[argparse.Namespace, list[str]]:
    parser = argparse.ArgumentParser("make bench-viewers", description=__doc__, allow_abbrev=False)
    for name, choices in {"profile": PROFILES, "player": TARGETS, "contender": CONTENDERS}.items():
        parser.add_argument(f"--{name}", nargs="+", choices=choices, default=list(choices))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--play", type=float, default=12, help="seconds, before the seek and after")
    parser.add_argument("--at-once", type=int, default=10, help="viewings side by side")
    parser.add_argument("--json", type=Path, metavar="FILE", help="for every viewing's figures")
    parser.epilog = "Any other flag goes to edgeproxy serve."
    arguments, flags = parser.parse_known_args()
    if min(arguments.rounds, arguments.at_once) < 1 or not 1 <= arguments.play <= 50:
        parser.error("--rounds and --at-once must be at least 1, and --play from 1 to 50")
    return arguments, flags


def processor_ticks() -> tuple[int, int]:
    """The machine's idle ones, and all of them."""
    ticks = [int(each) for each in Path("/proc/stat").read_text().split()[1:9]]
    return ticks[3] + ticks[4], sum(ticks)


def main() -> int:
    arguments, flags = parse()
    if lacking := missing(arguments.player, traffic_server=TRAFFIC_SERVER in arguments.contender):
        print("The benchmark needs", *lacking, sep="\n  ", file=sys.stderr)
        return 2
    # So that the servers stop too.
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    # Players come before profiles, so that the heavy traffic of fibre is spread over the run.
    chosen = product(
        range(arguments.rounds), arguments.player, arguments.profile, arguments.contender
    )
    trials = [Trial(profile, player, who, number) for number, player, profile, who in chosen]
    viewings: list[Viewing] = []

    def note(viewing: Viewing) -> None:
        viewings.append(viewing)
        print(f"{len(viewings)}/{2 * len(trials)} {progress(viewing)}", file=sys.stderr)

    with (
        tempfile.TemporaryDirectory(prefix="edgeproxy-viewers-") as directory,
        running_site(Path(directory)) as site,
    ):
        began, before = time.monotonic(), processor_ticks()
        options = {"at_once": arguments.at_once, "play": arguments.play, "flags": flags}
        asyncio.run(run_trials(site, trials, note, **options))
        idle, ticks = (now - then for now, then in zip(processor_ticks(), before, strict=True))
        seconds, busy = time.monotonic() - began, 1 - idle / ticks
    profiles, players = list(PROFILES), list(TARGETS)
    viewings.sort(key=lambda it: (profiles.index(it.profile), players.index(it.player), it.warm))
    if arguments.json:
        run = {"command": sys.argv[1:], "seconds": seconds, "busy": busy, "viewings": viewings}
        arguments.json.write_bytes(msgspec.json.encode(run))
    rows = rows_of(viewings)
    print(report(rows))
    print(f"\n{len(viewings)} viewings took {seconds:.0f} s, with the machine {busy:.0%} busy.")
    return int(any(row.misses() for row in rows))


if __name__ == "__main__":
    sys.exit(main())

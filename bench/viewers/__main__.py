"""Plays video in Chromium over a slow backhaul, for docs/explanation/viewers.md."""

import argparse
import asyncio
import signal
import sys
import tempfile
from pathlib import Path

import msgspec

from bench.viewers.contenders import CONTENDERS, TRAFFIC_SERVER
from bench.viewers.figures import Viewing
from bench.viewers.machine import OVERLOADED, Meter
from bench.viewers.programs import missing
from bench.viewers.report import progress, report
from bench.viewers.site import TARGETS, running_site
from bench.viewers.trials import PROFILES, Options, run_trials, schedule
from bench.viewers.verdicts import rows_of


def parse() -> tuple[argparse.Namespace, list[str]]:
    parser = argparse.ArgumentParser("make bench-viewers", description=__doc__, allow_abbrev=False)
    filters = {"profile": [*PROFILES], "player": [*TARGETS], "contender": [*CONTENDERS]}
    for name, choices in filters.items():
        parser.add_argument(f"--{name}", nargs="+", choices=choices, default=choices)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--play", type=float, default=10, help="seconds, before the seek and after")
    parser.add_argument("--at-once", type=int, default=5, help="viewings side by side")
    parser.add_argument("--calm", type=float, default=3, help="seconds to wait for a busy machine")
    parser.add_argument("--json", type=Path, metavar="FILE", help="for every viewing's figures")
    parser.epilog = "Any other flag goes to edgeproxy serve."
    arguments, flags = parser.parse_known_args()
    if min(arguments.rounds, arguments.at_once) < 1 or not 1 <= arguments.play <= 50:
        parser.error("--rounds and --at-once must be at least 1, and --play from 1 to 50")
    return arguments, flags


def main() -> int:
    arguments, flags = parse()
    if lacking := missing(arguments.player, traffic_server=TRAFFIC_SERVER in arguments.contender):
        print("The benchmark needs", *lacking, sep="\n  ", file=sys.stderr)
        return 2
    # So that the servers stop too. A shell's background job begins by ignoring SIGINT.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    trials = schedule(arguments.profile, arguments.player, arguments.contender, arguments.rounds)
    viewings: list[Viewing] = []

    def note(viewing: Viewing) -> None:
        viewings.append(viewing)
        print(f"{len(viewings)}/{2 * len(trials)} {progress(viewing)}", file=sys.stderr)

    with (
        tempfile.TemporaryDirectory(prefix="edgeproxy-viewers-") as directory,
        running_site(Path(directory)) as site,
    ):
        meter = Meter()
        options = Options(arguments.at_once, arguments.play, arguments.calm, flags)
        asyncio.run(run_trials(site, trials, note, options))
        seconds, busy = meter.seconds(), meter.busy()
    profiles, players = list(PROFILES), list(TARGETS)
    viewings.sort(key=lambda it: (profiles.index(it.profile), players.index(it.player), it.warm))
    if arguments.json:
        run = {"command": sys.argv[1:], "seconds": seconds, "busy": busy, "viewings": viewings}
        arguments.json.write_bytes(msgspec.json.encode(run))
    rows = rows_of(viewings)
    print(report(rows))
    print(f"\n{len(viewings)} viewings took {seconds:.0f} s, with the machine {busy:.0%} busy.")
    if crowded := sum(each.figures.busy > OVERLOADED for each in viewings):
        print(f"During {crowded} it was over {OVERLOADED:.0%} busy, which distorts figures.")
    return int(any(row.misses() for row in rows))


if __name__ == "__main__":
    sys.exit(main())

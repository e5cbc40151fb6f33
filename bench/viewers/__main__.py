"""Plays video in Chromium over a slow backhaul, for docs/explanation/viewers.md.

It needs Debian's chromium-headless-shell, ffmpeg, nginx-light, npm, trafficserver and
trafficserver-experimental-plugins, and names any that is missing.

The film lasts five minutes, in renditions of 0.4, 1, 3 and 8 Mbit/s. HLS and DASH share fragmented
MP4 segments of two seconds, and the plain MP4 has 1 Mbit/s. The pictures are tiny and padded, so
that decoding costs little. ffmpeg makes these 500 MB once, in .viewers_cache/.

Each contender has a link of its own to the origin, with a rate and a delay but no loss, slow start
or TLS. The players have their defaults and an empty browser cache, and send no CORS preflight. A
viewer plays, seeks to a place that is not buffered, plays again and leaves. The cold viewer meets
an empty cache, and the warm one comes next. Each round seeks to another place.

The contenders (bench/viewers/contenders.py has the configurations):
  none           The browser asks the origin.
  nginx          proxy_cache_lock, kept connections, and the slice module for the plain file.
  trafficserver  Prefetches the next segment, which a viewer may join, and slices the plain file.
  edgeproxy      A lone cell with default settings, which is told nothing about the link.
The rivals' slices are 1 MiB, or 256 KiB on the mobile link, where more would take seconds.

The figures, each a median over the rounds:
  first frame   From handing the player the URL until a frame is shown and the film plays on.
  seek          The same, from setting the new position.
  stalls        Other frames that came a quarter of a second late or more, and their whole delay.
  bitrate       The mean rate of the video that was shown.
  origin bytes  What the link carried, until it went quiet after the viewer had left.

A figure's noise is the distance between its highest and lowest viewing with no cache, but at least
5% of the median, 0.1 s for a start or seek, half a stall, and 0.25 s of time stalled. Where it is
large, a verdict says little. The exit status is 1 if a viewing through edgeproxy fails, or unless:
  - In every row, no figure is worse than with no cache by more than the noise. The origin bytes
    of cold rows are left aside.
  - In the cold satellite rows, some figure that a viewer feels is better than nginx's and none is
    worse, by more than the noise of nginx's own viewings.
A row is "unsure" if the machine was over 85% busy, which widens the noise. Stop other work or lower
--at-once, and run it again.
"""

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
    parser = argparse.ArgumentParser(
        "make bench-viewers",
        description=__doc__,
        allow_abbrev=False,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    filters = {"profile": [*PROFILES], "player": [*TARGETS], "contender": [*CONTENDERS]}
    for name, choices in filters.items():
        parser.add_argument(f"--{name}", nargs="+", choices=choices, default=choices)
    parser.add_argument("--rounds", type=int, default=3, help="fresh set-ups for each row")
    parser.add_argument("--play", type=float, default=10, help="seconds, before the seek and after")
    parser.add_argument(
        "--at-once", type=int, default=5, help="viewings side by side; on fibre, half as many"
    )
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

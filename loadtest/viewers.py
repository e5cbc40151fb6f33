"""A locustfile in which each user is an HLS viewer, who stays at one cell."""

import argparse
import random
from functools import lru_cache
from itertools import accumulate, count
from math import inf
from typing import Any
from urllib.parse import urlsplit

from gevent.event import Event
from locust import User, events, task
from locust.env import Environment

from edgeproxy.cli.flags import flag_type, number, parse_bandwidth, whole_number
from edgeproxy.demo.catalogue import MAX_TITLES, master_path
from edgeproxy.errors import UserError
from edgeproxy.jobs.orders import parse_url
from edgeproxy.units import parse_duration
from loadtest.fetching import Connection
from loadtest.options import add_shared_flags, cells_of, end_run, leads, options_of
from loadtest.player import START_SECONDS
from loadtest.playlists import Part
from loadtest.responses import Response, Witness, check_video
from loadtest.viewing import Habits, Viewing

_arrivals = count()
_witness = Witness()


class Viewer(User):
    @task
    def watch(self) -> None:
        environment, options = self.environment, options_of(self.environment)
        if _problem(environment):
            Event().wait()
        worker, arrival = getattr(environment.runner, "worker_index", 0), next(_arrivals)
        chance = random.Random(f"{options.seed} {worker} {arrival}")
        cells, name = cells_of(environment), f"{worker}.{arrival}"
        cell = cells[(worker + arrival) % len(cells)]
        playlists = options.playlist.split()
        bounds = _popularity(len(playlists) or options.titles, options.zipf)
        while True:
            [rank] = chance.choices(range(len(bounds)), cum_weights=bounds)
            url = playlists[rank] if playlists else master_path(rank + 1)
            watch = chance.expovariate(1 / options.watch) if options.watch else inf
            habits = Habits(options.speed, options.buffer, options.patience, watch)
            connection = Connection(environment, cell, options.viewer_bandwidth, name)
            try:
                viewing = Viewing(environment, connection, habits, self._check)
                viewing.watch(f"{cell}{url}" if url.startswith("/") else url)
            finally:
                connection.close()

    def _check(self, part: Part, is_live: bool, response: Response) -> None:
        options = options_of(self.environment)
        _, _, path, query, _ = urlsplit(part.url)
        if options.playlist.strip():
            # Without the host, so that what one cell sends is held against the others.
            _witness.check(f"{path}?{query}", part.span, not is_live, response)
        else:
            check_video(path[path.find("/titles/") :], options.origin_seed, response)


class _AppendAsText(argparse.Action):
    """With spaces between, since Locust's page cannot edit a list."""

    def __call__(self, *given: Any, **_: Any) -> None:
        options, value = given[1:3]
        setattr(options, self.dest, f"{getattr(options, self.dest)} {value}".strip())


@lru_cache(1)
def _popularity(titles: int, exponent: float) -> list[float]:
    return list(accumulate(rank**-exponent for rank in range(1, titles + 1)))


@events.init_command_line_parser.add_listener
def _add_flags(parser: argparse.ArgumentParser, **_: object) -> None:
    duration = flag_type(parse_duration)
    parser.add_argument(
        "--playlist",
        action=_AppendAsText,
        default="",
        metavar="URL",
        help="a real playlist's path or URL; repeat for each, the most watched first. Every "
        "request goes to the viewer's cell, with any other host in Host",
    )
    for flag, parse, default, meaning in (
        ("--titles", whole_number(1, MAX_TITLES), 100, "with no --playlist: the test origin's"),
        ("--zipf", number(0, 10), 1.0, "how steeply popularity falls with rank"),
        ("--watch", duration, 60.0, "the mean seconds of video seen before leaving; 0 for all"),
        ("--patience", duration, 10.0, "seconds of start-up, or of stalls, before giving up"),
        ("--buffer", duration, 30.0, "the most seconds of video fetched ahead"),
        ("--speed", number(0.01, 1000), 1.0, "play this many times as fast; never for live"),
        ("--viewer-bandwidth", flag_type(parse_bandwidth), 0, "of each, as in 5Mbit/s; 0 for any"),
        ("--seed", whole_number(0, 2**53), 0, "the same seed gives the same choices"),
    ):
        parser.add_argument(flag, type=parse, default=default, help=meaning)
    add_shared_flags(parser)


@events.test_start.add_listener
def _refuse_mistakes(environment: Environment, **_: object) -> None:
    if leads(environment) and (problem := _problem(environment)):
        end_run(environment, problem)


def _problem(environment: Environment) -> str:
    options = options_of(environment)
    try:
        cells_of(environment)
        for url in options.playlist.split():
            parse_url(url)
    except UserError as error:
        return str(error)
    except ValueError as error:
        return f"--playlist: {error}"
    if options.buffer < START_SECONDS:
        return f"--buffer: playing begins with {START_SECONDS:g} s, so it must hold that"
    return "" if options.patience else "--patience: must be more than 0"

"""`edgeproxy demo`: runs an origin, a group of cells and simulated viewers on this machine."""

import argparse

import uvloop

from edgeproxy.cli.flags import flag_type, whole_number
from edgeproxy.config import Config
from edgeproxy.demo.cells import CELL_COUNT
from edgeproxy.demo.scenarios import (
    GeneratedVideos,
    OwnServer,
    Scenario,
    parse_path,
    parse_server_or_file,
)
from edgeproxy.demo.show import DemoRunner
from edgeproxy.demo.swap import SWAP_AT, PolicySwap
from edgeproxy.errors import UserError
from edgeproxy.loader.entry_points import require_policy
from edgeproxy.units import format_size, parse_duration, parse_period, parse_size

_ORDINARY_POLICY = "lru-shared"
_PLANNING_POLICY = "closer"
"""It places whole cells. Most of the default's gain is its keeper's, and would hide its plans'."""


def _parse_run_time(text: str) -> float:
    if not (seconds := parse_duration(text)):
        raise ValueError(f"{text!r} must be more than 0; leave the flag out to run until Ctrl-C")
    return seconds


def _checked_period(text: str) -> str:
    parse_period(text)
    return text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "The cells run on loopback, in temporary directories, and ignore EDGEPROXY_* variables. "
        "The rows count your own requests too, but not the copies that cells move for a plan. "
        "Kill a printed pid to see the viewers move to the other cells. The exit status is then "
        "1; it is 2 for a bad flag or a failed start, and otherwise 0."
    )
    parser.add_argument(
        "--duration",
        type=flag_type(_parse_run_time),
        help="stop this long after the cells are ready, as in 30s (default: at Ctrl-C)",
    )
    parser.add_argument(
        "--origin",
        type=flag_type(parse_server_or_file),
        metavar="URL",
        help="your own server, instead of the test origin and its viewers. A URL with an "
        "extension or a query names a file to try; any other path is put before every request's",
    )
    parser.add_argument(
        "--fetch",
        type=flag_type(parse_path),
        action="append",
        default=[],
        metavar="PATH",
        help="with --origin: a path that each simulated viewer fetches at most once a second; "
        "repeat for each",
    )
    parser.add_argument(
        "--viewers",
        type=whole_number(0, 200),
        metavar="COUNT",
        help=f"simulated viewers (default: {GeneratedVideos.DEFAULT_VIEWERS}, "
        f"or {OwnServer.DEFAULT_VIEWERS} with --fetch)",
    )
    parser.add_argument(
        "--port",
        type=whole_number(1, 65536 - CELL_COUNT),
        help="the first cell's viewer port; the others follow it (default: free ports)",
    )
    parser.add_argument(
        "--capacity",
        type=flag_type(parse_size),
        metavar="SIZE",
        help=f"of each cell (default: {format_size(GeneratedVideos.DEFAULT_CAPACITY)}, "
        f"or {format_size(OwnServer.DEFAULT_CAPACITY)} with --origin)",
    )
    parser.add_argument(
        "--policy",
        metavar="NAME",
        help=f"the plugin that decides what cells hold (default: {_PLANNING_POLICY} is shown, "
        f"and then {Config.policy} stays)",
    )
    parser.add_argument(
        "--before",
        metavar="NAME",
        help=f"the policy of the first {SWAP_AT}s, to compare with "
        f"(default: {_ORDINARY_POLICY}, but none with --policy or --origin)",
    )
    parser.add_argument(
        "--plan-every",
        type=flag_type(_checked_period),
        default="2s",
        metavar="PERIOD",
        help="a time, or the group's requests as in 1000req (default: %(default)s)",
    )


def _scenario(arguments: argparse.Namespace) -> Scenario:
    if arguments.origin is None:
        if arguments.fetch:
            raise UserError("--fetch names paths on your own server, so it needs --origin")
        return GeneratedVideos(arguments.capacity, arguments.viewers)
    if arguments.viewers and not arguments.fetch:
        raise UserError("--viewers with --origin needs --fetch PATH, to tell them what to ask for")
    url, path_to_try = arguments.origin
    return OwnServer(url, path_to_try, arguments.fetch, arguments.capacity, arguments.viewers)


def _swap(arguments: argparse.Namespace, policy: str) -> PolicySwap | None:
    if arguments.before is not None:
        for name in (arguments.before, policy):
            require_policy(name)
        return PolicySwap(arguments.before, policy)
    is_plain = arguments.policy is None and arguments.origin is None and arguments.viewers != 0
    return PolicySwap(_ORDINARY_POLICY, _PLANNING_POLICY, then=policy) if is_plain else None


def run(arguments: argparse.Namespace) -> int:
    policy = Config.policy if arguments.policy is None else arguments.policy
    swap = _swap(arguments, policy)
    runner = DemoRunner(_scenario(arguments), arguments.duration, swap)
    serve_flags = [f"--plan-every={arguments.plan_every}"]
    if swap is None:
        serve_flags.append(f"--policy={policy}")
    return uvloop.run(runner.run(serve_flags, arguments.port))

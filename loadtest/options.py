"""Flags that both locustfiles have, and how a mistake in them ends the run."""

import argparse
import logging

import gevent
from locust.env import Environment
from locust.runners import WorkerRunner

from edgeproxy.cli.flags import whole_number
from edgeproxy.errors import UserError
from edgeproxy.units import OriginUrl, parse_origin

log = logging.getLogger(__name__)


def add_shared_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--origin-seed",
        type=whole_number(0, 2**53),
        default=0,
        help="the test origin's --seed, by which its bodies are checked",
    )
    # In a group, so that Locust's page does not offer it.
    parser.add_argument_group("results").add_argument(
        "--summary", default="", help="a file for the results, as JSON"
    )


def options_of(environment: Environment) -> argparse.Namespace:
    assert isinstance(environment.parsed_options, argparse.Namespace)
    return environment.parsed_options


def cells_of(environment: Environment) -> list[OriginUrl]:
    """Raises UserError."""
    listed = (environment.host or "").replace(",", " ").split()
    if not listed:
        raise UserError("--host: name the cells, as in http://127.0.0.1:8081,http://127.0.0.1:8082")
    try:
        return list(map(parse_origin, listed))
    except ValueError as error:
        raise UserError(f"--host: {error}") from None


def leads(environment: Environment) -> bool:
    """Whether this is the master, or the only process."""
    return not isinstance(environment.runner, WorkerRunner)


def end_run(environment: Environment, problem: str = "", status: int = 2) -> None:
    """With its web page, Locust stays for another run."""
    assert environment.runner is not None
    is_headless = options_of(environment).headless or options_of(environment).autoquit >= 0
    if problem:
        log.error("%s", problem)
        environment.process_exit_code = status
    gevent.spawn(environment.runner.quit if is_headless else environment.runner.stop)

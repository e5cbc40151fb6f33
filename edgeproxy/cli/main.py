"""Finds the command and turns what goes wrong into one line and an exit status."""

import argparse
import importlib
import os
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from typing import NoReturn

from edgeproxy import __version__
from edgeproxy.cli import early_signals
from edgeproxy.errors import UserError

# Each is a module here with `add_arguments(parser)` and `run(arguments) -> int`.
COMMANDS = {
    "serve": "run one cell: a caching proxy in front of an origin",
    "check-config": "check a configuration without starting a cell",
    "status": "show a running cell, its group and its fleet, or explain a URL",
    "purge": "remove content from a cell, its group and its fleet, or make it stale",
    "prefetch": "have a running cell fetch URLs, or all that an HLS or DASH manifest names",
    "policies": "list the installed policies, with their options",
    "plan": "run a placement policy on a problem file",
    "simulate": "replay logs or traces through policies, and compare them",
    "generate": "write a made-up trace for simulate",
    "demo": "run a test origin, four cells and simulated viewers on this machine",
    "origin": "run the test origin: generated videos behind a slow link",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UserError(f"{message} (see '{self.prog} --help')")


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = _Parser(
        prog="edgeproxy",
        description="A caching HTTP proxy for video that makes a group of caches act as one.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"edgeproxy {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        # A cell should not carry the other commands' imports.
        if name == chosen:
            module = importlib.import_module(f"edgeproxy.cli.{name.replace('-', '_')}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    chosen = words[0] if words else None
    try:
        with early_signals.held() if chosen == "serve" else nullcontext():
            arguments = _parser(chosen).parse_args(words)
            return int(arguments.run(arguments))
    except UserError as error:
        print("edgeproxy:", " ".join(str(error).splitlines()), file=sys.stderr)
        return 2
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130

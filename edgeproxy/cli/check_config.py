"""`edgeproxy check-config`: all that `serve` checks, short of opening ports and the cache."""

import argparse
import asyncio
import os

from edgeproxy.cell.reloading import prepare
from edgeproxy.config import add_flags, load_config
from edgeproxy.errors import UserError
from edgeproxy.network.resolver import Resolver
from edgeproxy.observe.logs import start_logging
from edgeproxy.observe.stats import Stats
from edgeproxy.planning.startup import start_policy
from edgeproxy.routing.origins import Origin


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", metavar="FILE.toml", help="the same as --config")
    add_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    start_logging("warning")
    if arguments.file and arguments.config:
        raise UserError("the file is named twice; give it with or without --config")
    arguments.config = arguments.config or arguments.file
    config = load_config(arguments, os.environ)
    asyncio.run(start_policy(config, Stats()))
    routes = prepare(config, Resolver()).routes
    print(f"{config.file or 'The configuration'} is valid.")
    for route in routes:
        label = f"{route.settings.name}: " if route.settings.name else ""
        origins = ", ".join(map(_described, route.origins))
        print(f"  {label}{route.settings.matches} -> {origins}")
    return 0


def _described(origin: Origin) -> str:
    return f"{origin.url} (s3, {origin.bucket.region})" if origin.bucket else str(origin.url)

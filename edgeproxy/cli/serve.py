"""`edgeproxy serve`: one cell, until SIGTERM or Ctrl-C."""

import argparse
import asyncio
import gc
import logging
import os
import resource
import signal
from contextlib import suppress

import uvloop

from edgeproxy.cell.cell import Cell
from edgeproxy.config import Config, add_flags, load_config
from edgeproxy.observe.logs import start_logging
from edgeproxy.placement.registry import load_policy, require_policy

log = logging.getLogger(__name__)

SHORT_SECRET_BYTES = 16
MOST_OPEN_FILES = 1 << 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    start_logging("warning")
    config = load_config(arguments, os.environ)
    start_logging(config.log_level)
    require_policy(config.policy)
    if config.policy_options:
        load_policy(config.policy, config.policy_options)
    _allow_many_open_files()
    uvloop.run(_serve(config))
    return 0


async def _serve(config: Config) -> None:
    stop = asyncio.Event()
    loop = asyncio.get_running_loop()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)
    async with Cell(config) as cell:
        _warn_of_doubtful(config)
        # What start-up made lives for good, and need not be searched for garbage again.
        gc.freeze()
        await stop.wait()
        log.info("draining for up to %gs; a second signal stops at once", config.drain_timeout)
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, cell.cut_viewers)


def _warn_of_doubtful(config: Config) -> None:
    if config.peer and not config.cluster:
        log.warning("peers are listed, but without --cluster this cell runs alone")
    if config.cluster and len(config.secret or b"") < SHORT_SECRET_BYTES:
        log.warning("the group's secret is short; use %d random characters", SHORT_SECRET_BYTES)


def _allow_many_open_files() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = MOST_OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, MOST_OPEN_FILES)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))

"""`edgeproxy serve`: runs one cell, until SIGTERM or Ctrl-C."""

import argparse
import asyncio
import gc
import logging
import os
import signal
from collections.abc import Callable

import uvloop

from edgeproxy.cell.cell import Cell
from edgeproxy.cli import early_signals
from edgeproxy.cli.tuning import allow_many_open_files, reuse_freed_memory
from edgeproxy.config import Config, add_flags, load_config
from edgeproxy.config.safety import SHORTEST_SECRET
from edgeproxy.observe.logs import start_logging

log = logging.getLogger(__name__)

OBJECTS_BETWEEN_COLLECTIONS = 5000
"""The garbage collector's threshold: more than the requests of one loop turn make and free."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    start_logging("warning")
    config = load_config(arguments, os.environ)
    start_logging(config.log_level)
    allow_many_open_files()
    reuse_freed_memory()
    uvloop.run(_serve(config, lambda: load_config(arguments, os.environ)))
    return 0


async def _serve(config: Config, load_again: Callable[[], Config]) -> None:
    stop, hung_up = asyncio.Event(), asyncio.Event()
    cell = Cell(config)
    loop = asyncio.get_running_loop()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)
    loop.add_signal_handler(signal.SIGHUP, hung_up.set)
    loop.add_signal_handler(signal.SIGUSR1, cell.reopen_access_log)
    early_signals.deliver()
    # What start-up makes lives for good, and need never be searched for garbage.
    gc.disable()
    async with cell:
        _warn_of_likely_mistakes(config)
        gc.freeze()
        gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
        gc.enable()
        reloading = asyncio.create_task(_reload_whenever(hung_up, cell, load_again))
        await stop.wait()
        reloading.cancel()
        log.info("draining for up to %gs; a second signal stops at once", config.drain_timeout)
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, cell.cut_viewers)


async def _reload_whenever(asked: asyncio.Event, cell: Cell, load: Callable[[], Config]) -> None:
    while await asked.wait():
        asked.clear()
        cell.reopen_access_log()
        await cell.reload(load)


def _warn_of_likely_mistakes(config: Config) -> None:
    if config.peer and not config.cluster:
        log.warning("peers are listed, but without --cluster this cell runs alone")
    if config.cluster and len(config.secret or b"") < SHORTEST_SECRET:
        log.warning("the group's secret is short; use %d random characters", SHORTEST_SECRET)

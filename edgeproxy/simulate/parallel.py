"""Runs replays side by side, each in a forked process that ends when its parent does."""

import multiprocessing
import signal
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import cast

from edgeproxy.errors import UserError
from edgeproxy.simulate.replay import Progress
from edgeproxy.simulate.results import Score

Run = Callable[[Progress], Score]


def run_all(runs: Sequence[Run], jobs: int, progress: Progress) -> list[Score]:
    """Runs `jobs` replays at a time, and returns the scores in order. Passes on a UserError."""
    if min(jobs, len(runs)) == 1:
        return [run(progress) for run in runs]
    context = multiprocessing.get_context("fork")
    waiting, scores = list(enumerate(runs))[::-1], {}
    running: dict[Connection, tuple[int, BaseProcess]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < jobs:
                place, run = waiting.pop()
                reader, writer = context.Pipe(duplex=False)
                process = context.Process(target=_work, args=(run, writer, [reader, *running]))
                process.start()
                writer.close()
                running[reader] = place, process
            for ready in cast(list[Connection], wait(running)):
                place, child = running[ready]
                message = _receive(ready, child)
                if isinstance(message, int):
                    progress(message)
                else:
                    scores[place] = message
                    child.join()
                    del running[ready]
                    ready.close()
    finally:
        for _, child in running.values():
            child.kill()
            child.join()
    return [scores[place] for place in range(len(runs))]


def _receive(reader: Connection, child: BaseProcess) -> int | Score:
    try:
        message: int | Score | UserError = reader.recv()
    except EOFError:
        child.join()
        raise UserError(
            f"a replay ended with status {child.exitcode}; if memory ran out, try --jobs 1"
        ) from None
    if isinstance(message, UserError):
        raise message
    return message


def _work(run: Run, writer: Connection, parents_ends: list[Connection]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for end in parents_ends:
        end.close()
    with suppress(BrokenPipeError):
        try:
            writer.send(run(writer.send))
        except UserError as error:
            writer.send(error)

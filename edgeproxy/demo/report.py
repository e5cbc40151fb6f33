"""Formats and prints the demo's output."""

import os
import select
import shlex
import sys
from collections.abc import Sequence

from edgeproxy.demo.cells import Cell
from edgeproxy.demo.tally import Tally
from edgeproxy.observe.outcome import SOURCES, Outcome

_BAR_WIDTH = 20
_MARKS = {"own": "#", "sibling": "+", "origin": "."}
_LABEL_WIDTH = 6

HEADING = (
    f"{'time':>{_LABEL_WIDTH}}  requests   own  sibling  origin  mean delay  #own +sibling .origin"
)


class Console:
    """Standard output, which may lose its reader at any time, as in `edgeproxy demo | head`."""

    def __init__(self) -> None:
        self._failed = sys.stdout is None

    def say(self, *lines: str) -> None:
        try:
            print(*lines, sep="\n", flush=True)
        except OSError:
            self._failed = True
            # Python would complain when it flushes at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

    @property
    def closed(self) -> bool:
        """Whether the reader has gone, which shows even while there is nothing to print."""
        if self._failed:
            return True
        poller = select.poll()
        poller.register(sys.stdout, 0)
        return any(events & (select.POLLERR | select.POLLHUP) for _, events in poller.poll(0))


def cell_table(cells: Sequence[Cell], path: str) -> list[str]:
    urls = [shlex.quote(f"http://{cell.listen}{path}") for cell in cells]
    return [
        f"  {cell.name}  {url}  (status page http://{cell.admin}/, pid {cell.process.pid})"
        for cell, url in zip(cells, urls, strict=True)
    ]


def _bar(tally: Tally) -> str:
    bar, reached = "", 0.0
    for source, mark in _MARKS.items():
        reached += tally.share(source)
        bar = bar.ljust(round(reached * _BAR_WIDTH), mark)
    return bar.ljust(_BAR_WIDTH)


def row(label: str, tally: Tally, notes: Sequence[str] = ()) -> str:
    own, sibling, origin = (tally.share(source) for source in SOURCES)
    milliseconds = tally.mean_delay * 1000
    remarks = [
        f"{tally.by_outcome[outcome]} {words}"
        for outcome, words in ((Outcome.PASS, "passed uncached"), (Outcome.ERROR, "failed"))
        if tally.by_outcome[outcome]
    ]
    return (
        f"{label:>{_LABEL_WIDTH}}  {tally.requests:8}  {own:4.0%}  {sibling:7.0%}  {origin:6.0%}  "
        f"{milliseconds:7.{1 if milliseconds < 10 else 0}f} ms  {_bar(tally)}  "
        + ", ".join([*notes, *remarks])
    ).rstrip()


def event(text: str) -> str:
    return f"{'--':>{_LABEL_WIDTH}}  {text}"

"""`edgeproxy simulate`: shows what each policy would have done with a trace's traffic."""

import argparse
import json
import sys
from collections.abc import Iterator, Sequence
from contextlib import redirect_stdout
from fractions import Fraction
from pathlib import Path

import msgspec

from edgeproxy.cli import simulate_flags
from edgeproxy.cli.progress import ProgressBar
from edgeproxy.cli.tables import print_text, table
from edgeproxy.config.fill_windows import DAY_SECONDS
from edgeproxy.config.sources import MAX_CELLS
from edgeproxy.errors import UserError, describe_os_error
from edgeproxy.observe.logs import start_logging
from edgeproxy.simulate.catalogue import Catalogue
from edgeproxy.simulate.reading import read_trace, reading_options
from edgeproxy.simulate.reporting import words
from edgeproxy.simulate.reporting.page import render_page
from edgeproxy.simulate.results import Study
from edgeproxy.simulate.study import run_study
from edgeproxy.simulate.terms import Layout, Terms, default_period
from edgeproxy.simulate.trace import Trace
from edgeproxy.units import counted

SIZES_AROUND_ONE = (Fraction(1, 4), Fraction(1, 2), 1, 2, 4)
"""Multiples of a lone capacity to run as well, so that the HTML page can advise on cell size."""

add_arguments = simulate_flags.add_flags


def run(arguments: argparse.Namespace) -> int:
    start_logging("warning")
    simulate_flags.check_flags(arguments)
    # What a policy prints must not spoil the JSON.
    with redirect_stdout(sys.stderr):
        contenders = simulate_flags.contenders_from(arguments)
        with ProgressBar("reading") as bar:
            trace = read_trace(arguments.traces, reading_options(arguments), bar.show)
        with trace.spool:
            terms = _terms(arguments, trace)
            asked, layouts = _layouts(arguments, trace)
            for line in trace.remarks():
                print(line, file=sys.stderr)
            total = len(layouts) * len(contenders) * trace.request_count
            with ProgressBar("replaying") as bar:
                study = run_study(
                    *(Catalogue(trace, arguments.disk_blocks), contenders, layouts, terms),
                    *(arguments.jobs, lambda more: bar.advance(more, total)),
                )
    shown = study.within(asked)
    text = json.dumps(msgspec.to_builtins(shown)) if arguments.json else "\n\n".join(_tables(shown))
    try:
        print_text(text)
    finally:
        if arguments.html:
            _write(arguments.html, render_page(study, asked))
    return 0


def _terms(arguments: argparse.Namespace, trace: Trace) -> Terms:
    period = arguments.plan_every or default_period(trace.request_count)
    if period.seconds and not trace.has_times:
        raise UserError("--plan-every: the trace has no times; give requests, as in 1000req")
    windows = tuple(arguments.fill_window or ())
    if not trace.has_times and any(each.length < DAY_SECONDS for each in windows):
        raise UserError("--fill-window: the trace has no times; give 00:00-24:00, or no window")
    return Terms(
        period=period,
        sibling_delay=arguments.sibling_delay,
        origin_delay=arguments.origin_delay,
        warmup=arguments.warmup,
        smoothing=arguments.smoothing,
        origin_bandwidth=arguments.origin_bandwidth,
        fill_window=windows,
        fill_budget=arguments.fill_budget,
    )


def _layouts(arguments: argparse.Namespace, trace: Trace) -> tuple[list[Layout], list[Layout]]:
    """Returns the layouts that were asked for, and those to run, which may be more."""
    named, distinct = len(trace.cells), sum(trace.sizes)
    if named > MAX_CELLS and not arguments.cells:
        raise UserError(f"the trace names {named} cells; give --cells, at most {MAX_CELLS}")
    counts = list(dict.fromkeys(arguments.cells or [named or simulate_flags.DEFAULT_CELLS]))
    if named and counts != [named]:
        trace.notes.append(
            f"The trace names {named} cells. They are dealt out in turn to a smaller group; "
            "in a larger one, the further cells have room but no viewers."
        )
    sizes = [each if isinstance(each, int) else int(each * distinct) for each in arguments.capacity]
    wider = sizes = list(dict.fromkeys(sizes))
    if arguments.html and len(sizes) == 1:
        wider = list(dict.fromkeys(int(sizes[0] * factor) for factor in SIZES_AROUND_ONE))

    def crossed(capacities: Sequence[int]) -> list[Layout]:
        return [Layout(cells, capacity) for cells in counts for capacity in capacities]

    return crossed(sizes), crossed(wider)


def _tables(study: Study) -> Iterator[str]:
    skipped = sum(each.lines for each in study.trace.skipped)
    left_out = [f"{counted(skipped, 'line')} skipped."] if skipped else []
    yield "\n".join([*words.describe_trace(study), *left_out])
    for layout, scores in words.by_layout([*study.results, *study.hindsight]).items():
        rows = words.table_of(scores, study)
        yield f"{words.describe_layout(layout)}\n{table(rows, right=range(1, len(rows[0])))}"
    yield words.HINDSIGHT


def _write(path: Path, page: str) -> None:
    try:
        path.write_text(page, encoding="utf-8", errors="backslashreplace")
    except OSError as error:
        raise UserError(f"--html: cannot write {path}: {describe_os_error(error)}") from None

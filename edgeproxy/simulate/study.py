"""Runs every policy on every layout, and scores the best placement in hindsight beside them."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from edgeproxy.simulate.catalogue import Catalogue
from edgeproxy.simulate.hindsight import counted_demand, hindsight
from edgeproxy.simulate.parallel import run_all
from edgeproxy.simulate.replay import Progress, replay
from edgeproxy.simulate.results import HOURS, Settings, Study, TraceSummary, by_hour
from edgeproxy.simulate.terms import Contender, Layout, Terms
from edgeproxy.simulate.trace import Trace, local_times


def run_study(
    catalogue: Catalogue,
    contenders: Sequence[Contender],
    layouts: Sequence[Layout],
    terms: Terms,
    jobs: int = 1,
    progress: Progress = lambda _: None,
) -> Study:
    trace = catalogue.trace
    start = terms.warmup_requests(trace.request_count)
    runs = [
        partial(replay, catalogue, contender, layout, terms)
        for layout in layouts
        for contender in contenders
    ]
    results, best = run_all(runs, jobs, progress), []
    summary, is_new = _summary(trace, start)
    for cells in dict.fromkeys(layout.cells for layout in layouts):
        demand = counted_demand(trace, cells, start)
        for layout in layouts:
            if layout.cells == cells:
                best.append(hindsight(catalogue, demand, is_new, layout, terms, "delay"))
                best.append(hindsight(catalogue, demand, is_new, layout, terms, "bytes"))
    period = terms.period
    settings = Settings(
        sibling_delay_s=terms.sibling_delay,
        origin_delay_s=terms.origin_delay,
        warmup=terms.warmup,
        plan_every=f"{period.requests}req" if period.requests else f"{period.seconds:g}s",
        smoothing=terms.smoothing,
        disk_blocks=catalogue.disk_blocks,
        origin_bandwidth=terms.origin_bandwidth,
        fill_window=list(map(str, terms.fill_window)),
        fill_budget=terms.fill_budget,
    )
    return Study(results=results, hindsight=best, trace=summary, settings=settings)


def _summary(trace: Trace, start: int) -> tuple[TraceSummary, NDArray[np.bool_]]:
    """Summarises a trace, and says of each item whether it is first asked for after the warm-up."""
    size = np.array(trace.sizes, float)
    is_new = np.ones(len(size), bool)
    done = asked = 0
    hourly = np.zeros(HOURS, np.int64)
    times: list[float] = []
    for batch in trace.batches():
        before, after = np.split(batch, [max(start - done, 0)])
        is_new[before["item"]] = False
        asked += int(size[after["item"]].sum())
        done += len(batch)
        if len(after):
            hourly += by_hour(local_times(after["time"]), size[after["item"]].astype(np.int64))
            times = [(times or after["time"])[0], after["time"][-1]]
    return TraceSummary(
        formats=trace.formats,
        requests=trace.request_count,
        items=len(size),
        distinct_bytes=sum(trace.sizes),
        counted_requests=trace.request_count - start,
        counted_bytes=asked,
        counted_seconds=float(times[1] - times[0]) if trace.has_times else None,
        unavoidable_bytes=int(size[is_new].sum()),
        skipped=trace.skipped,
        notes=trace.notes,
        busiest_hour=int(hourly.argmax()) if trace.has_times else None,
    ), is_new

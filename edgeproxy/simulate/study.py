"""Every policy on every layout, with hindsight beside them."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from edgeproxy.simulate.catalogue import Catalogue
from edgeproxy.simulate.hindsight import counted_demand, hindsight
from edgeproxy.simulate.parallel import run_all
from edgeproxy.simulate.replay import Progress, replay
from edgeproxy.simulate.results import Findings, Settings, TraceSummary
from edgeproxy.simulate.terms import Contender, Layout, Terms
from edgeproxy.simulate.trace import Trace


def study(
    catalogue: Catalogue,
    contenders: Sequence[Contender],
    layouts: Sequence[Layout],
    terms: Terms,
    jobs: int = 1,
    progress: Progress = lambda _: None,
) -> Findings:
    trace = catalogue.trace
    start = terms.warmup_requests(trace.request_count)
    runs = [
        partial(replay, catalogue, contender, layout, terms)
        for layout in layouts
        for contender in contenders
    ]
    results, best = run_all(runs, jobs, progress), []
    for cells in dict.fromkeys(layout.cells for layout in layouts):
        demand = counted_demand(trace, cells, start)
        for layout in layouts:
            if layout.cells == cells:
                best.append(hindsight(catalogue, demand, layout, terms, "delay"))
                best.append(hindsight(catalogue, demand, layout, terms, "bytes"))
    period = terms.period
    settings = Settings(
        sibling_delay_s=terms.sibling_delay,
        origin_delay_s=terms.origin_delay,
        warmup=terms.warmup,
        plan_every=f"{period.requests}req" if period.requests else f"{period.seconds:g}s",
        smoothing=terms.smoothing,
        disk_blocks=catalogue.disk_blocks,
    )
    return Findings(
        results=results, hindsight=best, trace=_summary(trace, start), settings=settings
    )


def _summary(trace: Trace, start: int) -> TraceSummary:
    size = np.array(trace.sizes, float)
    warm, counted = np.zeros(len(size), bool), np.zeros(len(size), bool)
    done = asked = 0
    times: list[float] = []
    for batch in trace.batches():
        before, after = np.split(batch, [max(start - done, 0)])
        warm[before["item"]] = counted[after["item"]] = True
        asked += int(size[after["item"]].sum())
        done += len(batch)
        if len(after):
            times = [(times or after["time"])[0], after["time"][-1]]
    return TraceSummary(
        formats=trace.formats,
        requests=trace.request_count,
        items=len(size),
        distinct_bytes=sum(trace.sizes),
        counted_requests=trace.request_count - start,
        counted_bytes=asked,
        counted_seconds=float(times[1] - times[0]) if trace.has_times else None,
        unavoidable_bytes=int(size[counted & ~warm].sum()),
        skipped=trace.skipped,
        notes=trace.notes,
    )

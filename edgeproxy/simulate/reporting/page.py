"""Renders the report as one HTML page that needs nothing else: no script, font or image."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from html import escape
from itertools import pairwise

from edgeproxy.simulate.hindsight import LABELS
from edgeproxy.simulate.reporting import advice, words
from edgeproxy.simulate.reporting.charts import Axis, Line, legend, line_chart, styles_for
from edgeproxy.simulate.results import Score, Study
from edgeproxy.simulate.terms import Layout
from edgeproxy.units import counted, format_size

_STYLE = """
:root { color-scheme: light dark }
body { font: 16px/1.5 system-ui, sans-serif; max-width: 64rem; margin: 2rem auto; padding: 0 1rem }
h1, h2, h3 { line-height: 1.25 } h2 { margin-top: 2.5rem } p, li, code { overflow-wrap: anywhere }
.pair { display: grid; gap: 1.5rem;
  grid-template-columns: repeat(auto-fit, minmax(min(20rem, 100%), 1fr)) }
.answer { background: #8881; border-radius: .5rem; padding: 1rem 1.25rem }
.answer h2 { font-size: 1rem; margin: 0 } .answer p { margin: .25rem 0 0 }
.answer strong { font-size: 2.25rem; color: #2a78d6 }
figure { margin: 0 } figcaption { font-weight: 600 } text { fill: currentColor; font-size: 13px }
.grid { stroke: #8884 } circle { fill: var(--c) }
.line { fill: none; stroke: var(--c); stroke-width: 2 } .line.lead { stroke-width: 4 }
.line.again { stroke-dasharray: 8 3 } .line.hindsight { stroke-dasharray: 2 4 }
.c0 { --c: #2a78d6 } .c1 { --c: #d55e00 } .c2 { --c: #009e73 } .c3 { --c: #cc79a7 }
.c4 { --c: #e69f00 } .c5 { --c: #56b4e9 } .c6 { --c: #8a5cd0 } .c7 { --c: #8c6d46 }
.hindsight { --c: #888 }
.legend { display: flex; flex-wrap: wrap; gap: 0 1.25rem; list-style: none; padding: 0 }
.legend li { display: flex; align-items: center; gap: .4rem }
.scroll { overflow-x: auto } summary { cursor: pointer; font-weight: 600; padding: .25rem 0 }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { text-align: right; padding: .2rem .4rem; border-bottom: 1px solid #8884 }
th, td { font-size: .9rem; white-space: nowrap }
th:first-child, td:first-child { text-align: left }
"""
_CAPACITY = Axis("Capacity of each cell", format_size)
_CELLS = Axis("Cells", lambda count: f"{count:g}")
_SAVED = Axis("Backhaul saved", lambda share: f"{100 * share:.3g}%")
_DELAY = Axis("Mean delay", lambda seconds: f"{seconds:.3g} s")


def render_page(study: Study, asked: Sequence[Layout]) -> str:
    """Renders the page. Its answers are for the first policy and cell count, at a size `asked`."""
    tables = words.by_layout(study.results)
    lead = study.results[0].policy
    by_capacity = sorted(
        (scores[0] for layout, scores in tables.items() if layout.cells == asked[0].cells),
        key=lambda each: each.capacity_bytes,
    )
    choices = [each for each in by_capacity if each.layout in asked]
    chosen = advice.large_enough(choices, study.trace) or choices[-1]
    size, why = advice.on_size(by_capacity, study.trace)
    backhaul = advice.on_backhaul(chosen, tables[chosen.layout][1:], study.trace)
    body = [
        "<h1>What edgeproxy would do with this traffic</h1>",
        f"<p>{escape(' '.join(words.describe_trace(study)))}</p>",
        '<div class="pair">',
        _answer("How much backhaul would this save?", f"{chosen.backhaul_saved:.1%}", backhaul),
        _answer("How large should a cell be?", size, [why]),
        "</div>",
        *_sweeps(study, chosen.layout),
        f"<h2>What more room buys: {escape(lead)}, {counted(chosen.cells, 'cell')}</h2>",
        _steps(by_capacity),
        *_all_figures(study, chosen.layout),
        *_about_the_trace(study),
    ]
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<link rel="icon" href="data:,">'
        f"<title>edgeproxy simulation</title><style>{_STYLE}</style>{''.join(body)}</html>\n"
    )


def _answer(question: str, figure: str, sentences: Iterable[str]) -> str:
    return (
        f'<section class="answer"><h2>{question}</h2><strong>{escape(figure)}</strong>'
        f"<p>{escape(' '.join(sentences))}</p></section>"
    )


def _table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    head = "".join(f"<th>{column}</th>" for column in columns)
    body = "".join(f"<tr><td>{'<td>'.join(map(escape, row))}</tr>" for row in rows)
    return f'<div class="scroll"><table><tr>{head}</tr>{body}</table></div>'


def _sweeps(study: Study, chosen: Layout) -> Iterator[str]:
    counts = list(dict.fromkeys(each.cells for each in study.results))
    everything = [*study.results, *study.hindsight]
    for cells in counts:
        yield f"<h2>By capacity, with {counted(cells, 'cell')}</h2>"
        scores = [each for each in everything if each.cells == cells]
        yield _charts(scores, _CAPACITY, lambda each: each.capacity_bytes)
    if len(counts) > 1:
        yield f"<h2>By number of cells, of {format_size(chosen.capacity)} each</h2>"
        scores = [each for each in everything if each.capacity_bytes == chosen.capacity]
        yield _charts(scores, _CELLS, lambda each: each.cells)


def _charts(scores: Sequence[Score], across: Axis, position: Callable[[Score], float]) -> str:
    names = dict.fromkeys(each.policy for each in scores if each.policy not in LABELS.values())
    styles = styles_for(list(names))

    def chart(up: Axis, hindsight: str, figure: Callable[[Score], float]) -> str:
        lines = [
            Line(name, style, sorted((position(s), figure(s)) for s in scores if s.policy == name))
            for name, style in (styles | {hindsight: "hindsight"}).items()
        ]
        return line_chart(up.title, lines, across, up)

    saved = chart(_SAVED, LABELS["bytes"], lambda each: each.backhaul_saved)
    delay = chart(_DELAY, LABELS["delay"], lambda each: each.mean_delay_s)
    key = legend(styles | {"best fixed placement in hindsight": "hindsight"})
    return f'{key}<div class="pair">{saved}{delay}</div>'


def _steps(by_capacity: Sequence[Score]) -> str:
    gains = [
        f"{100 * (larger.backhaul_saved - smaller.backhaul_saved):+.1f} points"
        for smaller, larger in pairwise(by_capacity)
    ]
    rows = (
        [
            *(format_size(each.capacity_bytes), f"{each.backhaul_saved:.1%}", gain),
            *(format_size(each.origin_bytes), words.format_delay(each.mean_delay_s)),
        ]
        for each, gain in zip(by_capacity, ["", *gains], strict=True)
    )
    return _table(("each cell", "backhaul saved", "gain", "from origin", "mean delay"), rows)


def _all_figures(study: Study, chosen: Layout) -> Iterator[str]:
    yield (
        "<h2>All figures</h2><p>Own, sibling and origin are shares of the requests. Bytes from "
        f"the origin include what plans fetch. {words.HINDSIGHT}</p>"
    )
    for layout, scores in words.by_layout([*study.results, *study.hindsight]).items():
        heading, *rows = words.table_of(scores, study)
        yield (
            f"<details{' open' * (layout == chosen)}><summary>{words.describe_layout(layout)}"
            f"</summary>{_table(heading, rows)}</details>"
        )


def _about_the_trace(study: Study) -> Iterator[str]:
    yield "<h2>What was assumed</h2><ul>"
    yield "<li>Every item may be cached and never expires. Transfers take no time and never fail."
    yield "<li>A short trace understates what large cells would save."
    yield from (f"<li>{escape(note)}" for note in study.trace.notes)
    for skipped in study.trace.skipped:
        yield (
            f"<li>{counted(skipped.lines, 'line')} skipped: {escape(skipped.reason)}. "
            f"First at {escape(skipped.place)}: <code>{escape(skipped.example)}</code>"
        )
    yield "</ul>"

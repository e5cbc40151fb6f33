"""Draws charts as inline SVG. They take their colours from the page's style."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from html import escape
from typing import NamedTuple

WIDTH, HEIGHT = 480, 300
LEFT, RIGHT, TOP, BOTTOM = 56, 30, 12, 46
LABEL_GAP = 62
COLOURS = 8


class Line(NamedTuple):
    name: str
    style: str
    """The line's CSS classes."""
    points: Sequence[tuple[float, float]]


class Axis(NamedTuple):
    title: str
    label: Callable[[float], str]


def styles_for(policies: Sequence[str]) -> dict[str, str]:
    """Gives each policy CSS classes. The first stands out, and reused colours are dashed."""
    return {
        name: f"c{place % COLOURS}{' lead' * (place == 0)}{' again' * (place >= COLOURS)}"
        for place, name in enumerate(policies)
    }


def legend(styles: Mapping[str, str]) -> str:
    entries = (
        f'<li><svg viewBox="0 0 26 8" width="26" aria-hidden="true">'
        f'<path class="line {style}" d="M0 4h26"/></svg>{escape(name)}</li>'
        for name, style in styles.items()
    )
    return f'<ul class="legend">{"".join(entries)}</ul>'


def line_chart(title: str, lines: Sequence[Line], across: Axis, up: Axis) -> str:
    """Draws a line chart. The scale across is logarithmic, and the scale up includes zero."""
    xs = sorted({x for line in lines for x, _ in line.points})
    ticks = _ticks([y for line in lines for _, y in line.points])
    low, high = math.log(max(xs[0], 1)), math.log(max(xs[-1], 1))

    def place(x: float, y: float) -> tuple[float, float]:
        along = (math.log(max(x, 1)) - low) / (high - low) if high > low else 0.5
        below = (ticks[-1] - y) / (ticks[-1] - ticks[0])
        return (
            round(LEFT + along * (WIDTH - LEFT - RIGHT), 1),
            round(TOP + below * (HEIGHT - TOP - BOTTOM), 1),
        )

    def parts() -> Iterator[str]:
        for tick in ticks:
            _, y = place(xs[0], tick)
            yield f'<path class="grid" d="M{LEFT} {y}H{WIDTH - RIGHT}"/>'
            yield _text(LEFT - 8, y + 4, "end", up.label(tick))
        last = -math.inf
        for value in xs:
            x, y = place(value, ticks[0])
            if x - last >= LABEL_GAP:
                yield _text(last := x, y + 18, "middle", across.label(value))
        yield _text((LEFT + WIDTH - RIGHT) / 2, HEIGHT - 6, "middle", across.title)
        for line in reversed(lines):
            spots = [place(*point) for point in line.points]
            path = " ".join(f"{x},{y}" for x, y in spots)
            yield f'<polyline class="line {line.style}" points="{path}"/>'
            for (x, y), (value, figure) in zip(spots, line.points, strict=True):
                tip = escape(f"{line.name}, {across.label(value)}: {up.label(figure)}")
                yield f'<circle class="{line.style}" cx="{x}" cy="{y}" r="3">'
                yield f"<title>{tip}</title></circle>"

    return (
        f"<figure><figcaption>{escape(title)}</figcaption>"
        f'<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{escape(title)}">'
        f"{''.join(parts())}</svg></figure>"
    )


def _text(x: float, y: float, anchor: str, words: str) -> str:
    return f'<text x="{x:g}" y="{y:g}" text-anchor="{anchor}">{escape(words)}</text>'


def _ticks(values: Sequence[float]) -> list[float]:
    """Returns about five round numbers that span the values."""
    low, high = min(0, *values), max(0, *values)
    rough = (high - low or 1) / 5
    unit = 10.0 ** math.floor(math.log10(rough))
    step = next(unit * each for each in (1, 2, 5, 10) if unit * each >= rough * (1 - 1e-9))
    first = math.floor(low / step)
    return [each * step for each in range(first, max(math.ceil(high / step), first + 1) + 1)]

"""The table of docs/explanation/viewers.md, the noise, and the musts that were missed."""

from collections.abc import Sequence
from math import isfinite

from bench.viewers.contenders import DIRECT, TITLES
from bench.viewers.figures import Figures, Viewing
from bench.viewers.trials import PROFILES
from bench.viewers.verdicts import BITRATE, MEASURES, ORIGIN, SEEK, STALLED, STALLS, START, Row

_LEGEND = "Each cell is first frame / seek / stalls / bitrate / origin bytes."
_UNITS = "seconds, seconds, a count (with their seconds), Mbit/s and MB"


def progress(viewing: Viewing) -> str:
    who = f"{viewing.profile} {viewing.player} {viewing.contender} {_warmth(viewing.warm)}"
    outcome = viewing.figures.error or _cell([viewing.figures])
    return f"round {viewing.round + 1} {who}: {outcome}, {viewing.figures.busy:.0%} busy"


def report(rows: Sequence[Row]) -> str:
    present = [name for name in TITLES if name in rows[0].samples]
    ratios = DIRECT in present
    legend = f"{_LEGEND} They are {_UNITS}."
    if ratios:
        legend = f"{_LEGEND} With no cache they are {_UNITS}. The rest are ratios, but for stalls."
    table = [["Link", "Player", "Cache", *(TITLES[name] for name in present), "Must"]]
    for row in rows:
        base = row.samples.get(DIRECT, ())
        cells = [_cell(row.samples[name], () if name == DIRECT else base) for name in present]
        table.append([*_heading(row), _warmth(row.warm), *cells, row.verdict()])
    parts = [legend, _markdown(table)]
    if ratios:
        parts += ["The noise with no cache, which is what the verdicts allow:", _noise(rows)]
    misses = [
        f"- Missed: {', '.join(_heading(row))}, {_warmth(row.warm)}: {miss}"
        for row in rows
        for miss in row.misses()
    ]
    return "\n\n".join(filter(None, [*parts, "\n".join(misses)]))


def _noise(rows: Sequence[Row]) -> str:
    table = [["Link", "Player", *(each.title.capitalize() for each in MEASURES)]]
    for row in rows:
        if not row.warm:
            noises = (f"{each.noise(row.samples[DIRECT]):.2f} {each.unit}" for each in MEASURES)
            table.append([*_heading(row), *map(str.strip, noises)])
    return _markdown(table)


def _cell(samples: Sequence[Figures], base: Sequence[Figures] = ()) -> str:
    if not all(isfinite(START.median(each)) for each in (samples, base) if each):
        return "failed"
    start, seek, bitrate, origin = (
        each.median(samples) / (each.median(base) if base else 1)
        for each in (START, SEEK, BITRATE, ORIGIN)
    )
    count = STALLS.median(samples)
    stalls = f"{count:g} ({STALLED.median(samples):.1f} s)" if count else "0"
    return f"{start:.2f} / {seek:.2f} / {stalls} / {bitrate:.2f} / {origin:.{2 if base else 1}f}"


def _heading(row: Row) -> list[str]:
    return [PROFILES[row.profile].title, "`<video>`" if row.player == "video" else row.player]


def _warmth(warm: bool) -> str:
    return "warm" if warm else "cold"


def _markdown(table: Sequence[Sequence[str]]) -> str:
    head, *body = (f"| {' | '.join(cells)} |" for cells in table)
    return "\n".join([head, "|---" * len(table[0]) + "|", *body])

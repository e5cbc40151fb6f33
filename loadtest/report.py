"""Sets the runs of `make loadtest` side by side, as Markdown."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from edgeproxy.admin.status.words import NOTHING, delay, percent
from edgeproxy.errors import printable
from edgeproxy.observe.outcome import SOURCES, Outcome
from edgeproxy.units import format_size

Run = dict[str, Any]
"""Locust's summary, with `policy`, and `origin_bytes` as the cells counted them."""
Row = tuple[str, Callable[[Run], str]]


def plain(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&]", r"\\\g<0>", printable(text))


def section(title: str, method: str, runs: Sequence[Run]) -> str:
    is_viewing = any("viewings" in run["counts"] for run in runs)
    rows = [*_requests(runs), *(_VIEWINGS if is_viewing else _REPLAY)]
    table = [
        ["", *(plain(run["policy"]) for run in runs)],
        *([name, *map(figure, runs)] for name, figure in rows),
    ]
    first, *others = (max(map(len, column)) for column in zip(*table, strict=True))
    table.insert(1, ["-" * first, *("-" * (width - 1) + ":" for width in others)])
    lines = [
        "| " + " | ".join([name.ljust(first), *map(str.rjust, figures, others)]) + " |"
        for name, *figures in table
    ]
    errors = [
        f"- {plain(run['policy'])}: {count:,} × {plain(error)}"
        for run in runs
        for error, count in run["errors"].items()
    ]
    return "\n\n".join(filter(None, [f"## {title}", method, "\n".join(lines), "\n".join(errors)]))


def _answers(run: Run) -> dict[str, Any]:
    return dict(run["rows"].get("TTFB", {}))


def _share(run: Run, outcomes: Sequence[str]) -> str:
    counts = {outcome: each["count"] for outcome, each in _answers(run).items()}
    return percent(sum(counts.get(each, 0) for each in outcomes), sum(counts.values()))


def _mean_first_byte(run: Run) -> str:
    answers = _answers(run).values()
    count = sum(each["count"] for each in answers)
    total = sum(each["count"] * each["mean_ms"] for each in answers)
    return delay(total / count / 1000 if count else None)


def _percentiles(run: Run, kind: str, name: str) -> str:
    row = run["rows"].get(kind, {}).get(name)
    return ", ".join(delay(row[key] / 1000) for key in ("p50_ms", "p99_ms")) if row else NOTHING


def _saved(run: Run) -> str:
    return percent(run["sent_bytes"] - run["origin_bytes"], run["sent_bytes"])


def _requests(runs: Sequence[Run]) -> Iterator[Row]:
    def share(source: str) -> Row:
        return f"Share: {source}", lambda run: _share(run, SOURCES[source])

    def first_byte(outcome: str) -> Row:
        label = f"First byte of `{outcome}`: p50, p99"
        return label, lambda run: _percentiles(run, "TTFB", outcome)

    yield "Requests", lambda run: f"{run['total']['count']:,}"
    yield "Failed, or a wrong body", lambda run: f"{run['total']['failures']:,}"
    yield from map(share, SOURCES)
    yield "Sent to viewers", lambda run: format_size(run["sent_bytes"])
    yield "Fetched from the origin", lambda run: format_size(run["origin_bytes"])
    yield "Origin traffic saved", _saved
    yield "First byte: mean", _mean_first_byte
    yield from (first_byte(each) for each in Outcome if any(each in _answers(run) for run in runs))


def _count(run: Run, name: str) -> int:
    return int(run["counts"].get(name, 0))


def _stalls(run: Run) -> str:
    stalled, played = _count(run, "stalled_ms"), _count(run, "played_ms")
    stalls = run["rows"].get("wait", {}).get("stall", {}).get("count", 0)
    return f"{stalls:,}, {stalled / ((stalled + played) or 1):.1%}"


def _bitrate(run: Run) -> str:
    return f"{_count(run, 'fetched_bits') / (_count(run, 'fetched_ms') or 1):,.0f} kbit/s"


_REPLAY: list[Row] = [
    ("Not sent in time", lambda run: f"{_count(run, 'scheduled') - _count(run, 'replayed'):,}"),
    ("Behind the trace: p50, p99", lambda run: _percentiles(run, "wait", "lateness")),
]
_VIEWINGS: list[Row] = [
    ("Viewings", lambda run: f"{_count(run, 'viewings'):,}"),
    ("Gave up waiting", lambda run: f"{_count(run, 'gave_up'):,}"),
    ("Start-up: p50, p99", lambda run: _percentiles(run, "wait", "start-up")),
    ("Stalls, and their share of the time", _stalls),
    ("Mean bitrate", _bitrate),
    ("Switches of bitrate", lambda run: f"{_count(run, 'switches'):,}"),
]

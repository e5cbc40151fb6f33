"""What is recorded in Locust's statistics, and the summary of them."""

import json
import logging
from collections import Counter
from pathlib import Path
from typing import Any

import locust.stats
from locust import events
from locust.env import Environment
from locust.stats import StatsEntry

from edgeproxy.errors import describe_os_error
from loadtest.options import leads, options_of

log = logging.getLogger(__name__)

FIRST_BYTE, WAIT = "TTFB", "wait"

counts: Counter[str] = Counter()
"""Whatever is no time. Workers hand theirs to the master."""


def _two_digits(milliseconds: float) -> float:
    return float(f"{milliseconds:.2g}")


# Locust's own rounding is to whole milliseconds, in which a hit takes no time.
locust.stats.bucket_response_time = _two_digits  # type: ignore[assignment]


def record_time(environment: Environment, kind: str, name: str, seconds: float) -> None:
    """As a row of its own, which stays out of Locust's total of requests."""
    environment.stats.get(name, kind).log(seconds * 1000, 0)  # type: ignore[arg-type]


@events.test_start.add_listener
def _forget(**_: object) -> None:
    counts.clear()


@events.reset_stats.add_listener
def _forget_all_but_progress(**_: object) -> None:
    for name in counts.keys() - {"scheduled", "replayed"}:
        del counts[name]


@events.report_to_master.add_listener
def _hand_over(data: dict[str, Any], **_: object) -> None:
    data["counts"] = dict(counts)
    counts.clear()


@events.worker_report.add_listener
def _take_over(data: dict[str, Any], **_: object) -> None:
    counts.update(data["counts"])


@events.quitting.add_listener
def _summarise(environment: Environment, **_: object) -> None:
    if not leads(environment):
        return
    if counts:
        log.info("%s", ", ".join(f"{name} {count:,}" for name, count in sorted(counts.items())))
    if path := options_of(environment).summary:
        try:
            Path(path).write_text(json.dumps(_summary(environment), indent=2) + "\n")
        except OSError as error:
            log.error("--summary: cannot write %s: %s", path, describe_os_error(error))
            environment.process_exit_code = 2


def _summary(environment: Environment) -> dict[str, Any]:
    stats = environment.stats
    rows: dict[str, dict[str, Any]] = {}
    for (name, kind), entry in sorted(stats.entries.items()):
        if entry.num_requests:
            rows.setdefault(kind, {})[name] = _figures(entry)
    errors: Counter[str] = Counter()
    for each in stats.errors.values():
        errors[each.parse_error(each.error)] += each.occurrences
    return {"total": _figures(stats.total), "rows": rows, "counts": counts, "errors": errors}


def _figures(entry: StatsEntry) -> dict[str, float]:
    return {
        "count": entry.num_requests,
        "failures": entry.num_failures,
        "bytes": entry.total_content_length,
        "mean_ms": entry.avg_response_time,
        **{f"p{at}_ms": entry.get_response_time_percentile(at / 100) for at in (50, 95, 99)},
    }

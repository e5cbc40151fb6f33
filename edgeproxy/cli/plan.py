"""`edgeproxy plan`: computes one period's placement, from a file instead of live demand."""

import argparse
import json
import logging
import sys
from collections.abc import Iterator, Mapping
from contextlib import redirect_stdout
from pathlib import Path

from edgeproxy.cli.problem_file import MAX_FILE_BYTES, read_problem
from edgeproxy.cli.tables import table
from edgeproxy.config.files import decode_text, read_text
from edgeproxy.config.sources import add_option_flag, parse_options
from edgeproxy.errors import errors_placed, printable
from edgeproxy.loader.entry_points import load_policy, require_policy
from edgeproxy.observe.logs import start_logging
from edgeproxy.placement.capabilities import policy_faults
from edgeproxy.placement.planner import checked_result
from edgeproxy.planning.state_file import StateFile
from edgeproxy.plugin import Limits, Problem, Result
from edgeproxy.units import format_size

log = logging.getLogger(__name__)

KEYS_SHOWN = 5
LONGEST_KEY_SHOWN = 40


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", metavar="PROBLEM.json", help="- for standard input")
    parser.add_argument(
        "--policy",
        default="closer",
        metavar="NAME",
        help="one that `edgeproxy policies` lists (default: %(default)s)",
    )
    add_option_flag(parser)
    parser.add_argument(
        "--state", type=Path, metavar="FILE", help="keeps what the policy learns between runs"
    )
    parser.add_argument("--json", action="store_true", help="print the whole placement as JSON")


def run(arguments: argparse.Namespace) -> int:
    start_logging("warning")
    name, flagged = arguments.policy, parse_options(arguments.set or [], "--set")
    require_policy(name)
    place, text = _read(arguments.problem)
    with errors_placed(place):
        read = read_problem(text)
    problem, options = read.problem, read.options.get(name, {})
    state_file = StateFile(arguments.state, name) if arguments.state else None
    if state_file:
        problem = problem.replaced(state=state_file.load())
    beside_file = dict.fromkeys(options.keys() - flagged, str(Path(arguments.problem).parent))
    # What a policy prints must not spoil the JSON.
    with redirect_stdout(sys.stderr):
        policy = load_policy(name, {**options, **flagged}, beside_file)
        with policy_faults(name):
            result = checked_result(policy, problem)
    if state_file:
        state_file.save(result.state)
    for warning in result.warnings:
        log.warning("the policy %r warns: %s", name, printable(warning))
    print(_as_json(problem, result) if arguments.json else "\n\n".join(_tables(problem, result)))
    return 0


def _read(path: str) -> tuple[str, str]:
    if path != "-":
        return path, read_text(Path(path), MAX_FILE_BYTES)
    raw = sys.stdin.buffer.read(MAX_FILE_BYTES + 1)
    return "standard input", decode_text(raw, "standard input", MAX_FILE_BYTES)


def _as_json(problem: Problem, result: Result) -> str:
    placement = {
        name: [problem.keys[item] for item in result.placement.items_of(cell).tolist()]
        for cell, name in enumerate(problem.cells)
    }
    return json.dumps({"placement": placement, "report": result.report})


def _tables(problem: Problem, result: Result) -> Iterator[str]:
    rows = [["cell", "items", "used", "capacity", "holds"]]
    for cell, name in enumerate(problem.cells):
        items = result.placement.items_of(cell)
        shown = [_shortened(problem.keys[item]) for item in items[:KEYS_SHOWN]]
        more = f" and {len(items) - KEYS_SHOWN:,} more" if len(items) > KEYS_SHOWN else ""
        sizes = (int(problem.size[items].sum()), int(problem.capacity[cell]))
        rows.append([name, f"{len(items):,}", *map(format_size, sizes), ", ".join(shown) + more])
    yield table(rows, right=(1, 2, 3))

    figures = [["figure", "of", "value"]]
    for name, figure in result.report.items():
        by_label = figure if isinstance(figure, Mapping) else {"": figure}
        figures += [[name, label, f"{value:.7g}"] for label, value in by_label.items()]
    if result.report:
        yield table(figures, right=(2,))
    if limits := list(_limits(problem, result.limits)):
        yield "\n".join(map(printable, limits))


def _shortened(key: str) -> str:
    return key if len(key) <= LONGEST_KEY_SHOWN else "..." + key[3 - LONGEST_KEY_SHOWN :]


def _limits(problem: Problem, limits: Limits) -> Iterator[str]:
    for quota in limits.quotas:
        yield f"Tenant {quota.tenant.name} may fill {quota.share:.1%} of each cell."
    if limits.planned_only:
        yield "Cells keep nothing else."
    if not limits.use_homes:
        yield "Cells fetch from the origin for themselves, not through homes."
    if limits.siblings is not None and not any(limits.siblings.values()):
        yield "Cells ask no sibling."
    elif limits.siblings is not None:
        for cell in problem.cells:
            yield f"Cell {cell} asks {', '.join(limits.siblings.get(cell, ())) or 'no sibling'}."

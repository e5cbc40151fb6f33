"""Turns a period's reports into a problem for the policy, and its result into a plan."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress, islice
from statistics import fmean

from edgeproxy import plugin
from edgeproxy.placement.history import DemandHistory
from edgeproxy.placement.plan import Figure, Plan, Report
from edgeproxy.plugin import (
    CellDemand,
    LimitingPolicy,
    Limits,
    Placement,
    Policy,
    Problem,
    Result,
    State,
)
from edgeproxy.rules.keys import split_resource
from edgeproxy.rules.tenants import hosts_of

MAX_FIGURES = 1000
MAX_LABEL_LENGTH = 100
ASSUMED_SIBLING_DELAY = 0.001
LEAST_ORIGIN_TO_SIBLING_RATIO = 10
"""An origin that answers quickly still costs backhaul, so a measured delay has this floor."""


class InvalidPlacement(Exception):
    pass


@dataclass(frozen=True)
class Delays:
    """Configured delays. None means measured."""

    sibling: float | None
    origin: float | None

    def resolve(self, reports: Sequence[Report]) -> tuple[float, float]:
        sibling, origin = self.sibling, self.origin
        if sibling is None:
            sibling = _mean(report.sibling_delay for report in reports) or ASSUMED_SIBLING_DELAY
        if origin is None:
            floor = LEAST_ORIGIN_TO_SIBLING_RATIO * (sibling or ASSUMED_SIBLING_DELAY)
            origin = max(_mean(report.origin_delay for report in reports), floor)
        return min(sibling, origin), origin


def first_limits(policy: Policy) -> Limits:
    limits = policy.first_limits() if isinstance(policy, LimitingPolicy) else Limits()
    if not isinstance(limits, Limits):
        raise InvalidPlacement(f"first_limits returned {type(limits).__name__}, not Limits")
    return limits


def checked_result(policy: Policy, problem: Problem) -> Result:
    """Raises InvalidPlacement, or as the policy does."""
    result = policy.plan(problem)
    if not isinstance(result, Result):
        raise InvalidPlacement(f"it returned {type(result).__name__}, not a Result")
    try:
        result.check(problem)
    except ValueError as error:
        raise InvalidPlacement(str(error)) from None
    return result


class Planner:
    def __init__(self, policy: Policy, history: DemandHistory, delays: Delays) -> None:
        self._policy = policy
        self._history = history
        self._delays = delays
        self.state: State = {}
        self.route_hosts: Mapping[bytes, str] = {}
        """By scope, the hosts that each route lists."""

    def plan(self, reports: Sequence[Report], seconds: float, in_force: Plan) -> Plan | None:
        """None if no viewer asked for anything. Raises InvalidPlacement, or as the policy does."""
        if not any(any(report.counts) for report in reports):
            return None
        reports = sorted({report.cell: report for report in reports}.values(), key=_name)
        self._history.add_period(reports, seconds, least_window=len(in_force.keys))
        version = 1 + max(in_force.version, *(report.plan_version for report in reports))
        previous = Placement.from_cells([self._held_by(report, in_force) for report in reports])
        problem = self._problem(reports, previous, seconds, version)

        result = checked_result(self._policy, problem)
        self.state = result.state

        holders, sources = _cells_by_item(result.placement), _cells_by_item(previous)
        placed = sorted(holders)
        plan = Plan(
            version=version,
            cells=list(problem.cells),
            keys=[self._history.keys[item] for item in placed],
            holders=[bytes(holders[item]) for item in placed],
            sources=[bytes(sources.get(item, b"")) for item in placed],
            figures=list(islice(_figures(result.report), MAX_FIGURES)),
            limits=result.limits,
        )
        plan.fill_in_look_ups()
        return plan

    def _held_by(self, report: Report, in_force: Plan) -> list[int]:
        """What the cell was last given, as corrected by what it says that it holds."""
        keys = set(in_force.keys_of(report.cell)).difference(report.keys)
        keys.update(compress(report.keys, report.held))
        places = self._history.places
        return sorted(places[key] for key in keys if key in places)

    def _problem(
        self, reports: Sequence[Report], previous: Placement, seconds: float, version: int
    ) -> Problem:
        history = self._history
        sibling_delay, origin_delay = self._delays.resolve(reports)
        return Problem(
            cells=[report.cell for report in reports],
            capacity=[report.capacity for report in reports],
            keys=[_as_text(key) for key in history.keys],
            size=history.sizes,
            rate=history.rates,
            sibling_delay=sibling_delay,
            origin_delay=origin_delay,
            demand=CellDemand.from_cells([history.row_of(report.cell) for report in reports]),
            previous=previous,
            state=self.state,
            period_s=seconds,
            seed=version,
            hosts=[hosts_of(split_resource(key)[0], self.route_hosts) for key in history.keys],
        )


def _name(report: Report) -> str:
    return report.cell


def _mean(values: Iterable[float | None]) -> float:
    return fmean([value for value in values if value is not None] or [0.0])


def _as_text(key: bytes) -> str:
    # Policies rely on a key beginning with its path.
    scope, rest = split_resource(key)
    if scope and rest:
        key = rest + b" route=" + scope
    # No target has a raw "#", so marking escapes with it keeps distinct keys distinct.
    if key.isascii():
        return key.decode()
    return "".join(chr(byte) if byte < 0x80 else f"#{byte:02x}" for byte in key)


def _cells_by_item(placement: Placement) -> dict[int, bytearray]:
    cells: dict[int, bytearray] = {}
    for cell in range(placement.cell_count):
        for item in placement.items_of(cell).tolist():
            cells.setdefault(item, bytearray()).append(cell)
    return cells


def _figures(report: plugin.Report) -> Iterable[Figure]:
    for name, figure in report.items():
        for of, value in figure.items() if isinstance(figure, Mapping) else [("", figure)]:
            yield Figure(name[:MAX_LABEL_LENGTH], of[:MAX_LABEL_LENGTH], value)

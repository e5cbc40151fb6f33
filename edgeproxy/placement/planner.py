"""Turns a period's reports into a problem for the policy, and its result into a plan."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import compress, islice, starmap

from edgeproxy import plugin
from edgeproxy.placement.capabilities import InvalidPlacement, check_limits
from edgeproxy.placement.delays import Delays, seconds_a_byte
from edgeproxy.placement.history import DemandHistory
from edgeproxy.placement.plan import Figure, Plan, Report
from edgeproxy.placement.prediction import Calibration, predict
from edgeproxy.plugin import CellDemand, KeepingPolicy, Placement, Policy, Problem, Result, State
from edgeproxy.rules.keys import split_resource
from edgeproxy.rules.tenants import hosts_of

MAX_FIGURES = 1000
MAX_LABEL_LENGTH = 100


def checked_result(policy: Policy, problem: Problem) -> Result:
    """Runs the policy and checks its result. Raises InvalidPlacement, or as the policy does."""
    result = policy.plan(problem)
    if not isinstance(result, Result):
        raise InvalidPlacement(f"it returned {type(result).__name__}, not a Result")
    try:
        result.check(problem)
    except ValueError as error:
        raise InvalidPlacement(str(error)) from None
    check_limits(policy, result.limits)
    return result


class Planner:
    def __init__(self, policy: Policy, history: DemandHistory, delays: Delays) -> None:
        self._policy, self._history, self._delays = policy, history, delays
        self._calibration = Calibration()
        self.state: State = {}
        self.route_hosts: Mapping[bytes, str] = {}
        """The hosts that each route lists, by scope."""

    def plan(self, reports: Sequence[Report], seconds: float, in_force: Plan) -> Plan | None:
        """The next plan, or None if nothing was asked for. Raises as `checked_result` does."""
        if not any(any(report.counts) for report in reports):
            return None
        reports = sorted({report.cell: report for report in reports}.values(), key=_name)
        self._history.add_period(reports, seconds, least_window=len(in_force.keys))
        version = 1 + max(in_force.version, *(report.plan_version for report in reports))
        previous = Placement.from_cells([self._held_by(report, in_force) for report in reports])
        problem = self._problem(reports, previous, version)

        result = checked_result(self._policy, problem)
        self.state = result.state

        holders, sources = _cells_by_item(result.placement), _cells_by_item(previous)
        placed = sorted(holders)
        reckoned = predict(
            problem,
            result,
            keeps_held=isinstance(self._policy, KeepingPolicy),
            known=self._known_share(reports),
        )
        plan = Plan(
            version=version,
            cells=list(problem.cells),
            keys=[self._history.keys[item] for item in placed],
            holders=[bytes(holders[item]) for item in placed],
            sources=[bytes(sources.get(item, b"")) for item in placed],
            sizes=problem.size[placed].tolist(),
            figures=figures_in(result.report),
            limits=result.limits,
            outlook=self._calibration.corrected(reckoned, version, reports, in_force),
            warnings=list(result.warnings),
        )
        plan.fill_in_look_ups()
        return plan

    def _known_share(self, reports: Sequence[Report]) -> float:
        """The share of the period's requests that were for items which the problem lists."""
        listed = float(self._history.latest_rates.sum()) * self._history.seconds
        return min(listed / sum(sum(each.counts) + each.unlisted for each in reports), 1)

    def _held_by(self, report: Report, in_force: Plan) -> list[int]:
        """What the cell was last given, as corrected by what it says that it holds."""
        keys = set(in_force.keys_of(report.cell)).difference(report.keys, report.lacking)
        keys.update(compress(report.keys, report.held))
        places = self._history.places
        return sorted(places[key] for key in keys if key in places)

    def _problem(self, reports: Sequence[Report], previous: Placement, version: int) -> Problem:
        history = self._history
        texts, hosts = self._described(history.keys)
        sibling_delay, origin_delay = self._delays.resolve(reports)
        by_cell = self._delays.by_cell(reports)
        return Problem(
            cells=[report.cell for report in reports],
            capacity=[report.capacity for report in reports],
            keys=texts,
            size=history.sizes,
            rate=history.rates,
            sibling_delay=sibling_delay,
            origin_delay=origin_delay + history.sizes * seconds_a_byte(reports),
            demand=CellDemand.from_cells([history.row_of(report.cell) for report in reports]),
            previous=previous,
            state=self.state,
            period_s=history.seconds,
            seed=version,
            hosts=hosts,
            latest_rate=history.latest_rates,
            latest_demand=CellDemand.from_cells(
                [history.latest_row_of(report.cell) for report in reports]
            ),
            segments=list(map(history.segments.get, history.keys)) if history.segments else None,
            cell_sibling_delay=[sibling for sibling, _ in by_cell],
            cell_origin_delay=[origin for _, origin in by_cell],
        )

    def _described(self, keys: list[bytes]) -> tuple[list[str], list[str]]:
        """Each key as text, and its hosts."""
        joined = b"\n".join([b"", *keys])
        # With no routes, no key needs a look of its own.
        if joined.isascii() and joined.count(b"\n/") == joined.count(b"\n") == len(keys):
            return joined.decode().split("\n")[1:], [hosts_of(b"", self.route_hosts)] * len(keys)
        parts = list(map(split_resource, keys))
        hosts = {
            scope: hosts_of(scope, self.route_hosts) for scope in {scope for scope, _ in parts}
        }
        return list(starmap(_as_text, parts)), [hosts[scope] for scope, _ in parts]


def _name(report: Report) -> str:
    return report.cell


def _as_text(scope: bytes, rest: bytes) -> str:
    # Policies rely on a key beginning with its path.
    key = rest + b" route=" + scope if scope and rest else scope + rest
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


def figures_in(report: plugin.Report) -> list[Figure]:
    return list(islice(_figures(report), MAX_FIGURES))


def _figures(report: plugin.Report) -> Iterable[Figure]:
    for name, figure in report.items():
        for of, value in figure.items() if isinstance(figure, Mapping) else [("", figure)]:
            yield Figure(name[:MAX_LABEL_LENGTH], of[:MAX_LABEL_LENGTH], value)

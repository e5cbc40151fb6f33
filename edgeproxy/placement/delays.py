"""What a sibling and the origin cost, as policies are told."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import fmean

from edgeproxy.placement.plan import Report

ASSUMED_SIBLING_DELAY = 0.001
LEAST_ORIGIN_TO_SIBLING_RATIO = 10
"""The floor of a measured origin delay, as one that answers quickly still costs backhaul."""


@dataclass(frozen=True)
class Delays:
    """Configured delays. None means measured."""

    sibling: float | None
    origin: float | None

    def resolve(self, reports: Sequence[Report]) -> tuple[float, float]:
        return self.given(
            _mean(report.sibling_delay for report in reports),
            _mean(report.origin_delay for report in reports),
        )

    def by_cell(self, reports: Sequence[Report]) -> list[tuple[float, float]]:
        """Each cell's own. One that has measured nothing has the mean of those that have."""
        sibling = _mean(report.sibling_delay for report in reports)
        origin = _mean(report.origin_delay for report in reports)
        return [
            self.given(report.sibling_delay or sibling, report.origin_delay or origin)
            for report in reports
        ]

    def given(
        self, measured_sibling: float | None, measured_origin: float | None
    ) -> tuple[float, float]:
        sibling, origin = self.sibling, self.origin
        if sibling is None:
            sibling = measured_sibling or ASSUMED_SIBLING_DELAY
        if origin is None:
            floor = LEAST_ORIGIN_TO_SIBLING_RATIO * (sibling or ASSUMED_SIBLING_DELAY)
            origin = max(measured_origin or 0, floor)
        return min(sibling, origin), origin


def seconds_a_byte(reports: Sequence[Report]) -> float:
    """What size costs from the origin, over the cells that know their bandwidth, or else 0."""
    return _mean(1 / each.origin_bandwidth for each in reports if each.origin_bandwidth)


def _mean(values: Iterable[float | None]) -> float:
    return fmean([value for value in values if value is not None] or [0.0])

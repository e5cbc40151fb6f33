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


def _mean(values: Iterable[float | None]) -> float:
    return fmean([value for value in values if value is not None] or [0.0])

"""Result, which a policy's `plan` returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from edgeproxy.plugin.problem import Placement, Problem
from edgeproxy.plugin.values import (
    Report,
    State,
    plain_report,
    plain_state,
    plain_warnings,
    require_type,
)
from edgeproxy.rules.limits import Limits


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """A policy's output for one period: a placement, figures to report, state and limits."""

    placement: Placement
    report: Report = field(default_factory=dict)
    state: State = field(default_factory=dict)
    limits: Limits = field(default_factory=Limits)
    warnings: Sequence[str] = ()
    """Sentences for the operator. Each is logged when it first appears, so leave figures out."""

    def __post_init__(self) -> None:
        require_type("placement", self.placement, Placement)
        require_type("limits", self.limits, Limits)
        vars(self).update(
            report=plain_report(self.report),
            state=plain_state(self.state),
            warnings=plain_warnings(self.warnings),
        )

    def check(self, problem: Problem) -> None:
        """Raise ValueError, naming the cause, unless the placement fits the cells and quotas."""
        self.placement.check(problem)
        if not self.limits.quotas:
            return
        owners = problem.owners(self.limits.tenants)
        names = [*(f"tenant {each.name!r}" for each in self.limits.tenants), "content of no tenant"]
        for cell, capacity in enumerate(problem.capacity.tolist()):
            items = self.placement.items_of(cell)
            used = np.zeros(len(names), np.int64)
            np.add.at(used, owners[items], problem.size[items])
            for name, held, quota in zip(names, used, self.limits.split(capacity), strict=True):
                if held > quota:
                    raise ValueError(
                        f"placement: in cell {problem.cells[cell]!r}, {name} has "
                        f"{held} bytes and a quota of {quota}"
                    )

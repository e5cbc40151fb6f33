"""Brings controls' values to the policy, in its process."""

from collections.abc import Sequence

import numpy as np

from edgeproxy.placement.plan import Plan, Report
from edgeproxy.placement.planner import checked_result, figures_in
from edgeproxy.plugin import (
    ControlledPolicy,
    ControlValues,
    KeepingPolicy,
    Policy,
    Problem,
    Result,
    State,
)


class WithControls:
    """A policy as the planner sees it: one that needs only the problem."""

    def __init__(self, policy: ControlledPolicy, values: ControlValues) -> None:
        self._policy, self._values = policy, values
        if isinstance(policy, KeepingPolicy):
            self.keeper = policy.keeper

    def plan(self, problem: Problem) -> Result:
        return self._policy.plan_with(problem, self._values)


def plan_for_no_demand(
    policy: Policy, reports: Sequence[Report], in_force: Plan, state: State
) -> Plan:
    """A plan of limits and figures alone, for a planner that has seen no request yet."""
    capacities = dict(sorted((each.cell, each.capacity) for each in reports))
    version = 1 + max(in_force.version, *(each.plan_version for each in reports))
    problem = Problem(
        cells=list(capacities),
        capacity=list(capacities.values()),
        keys=[],
        size=np.zeros(0, np.int64),
        rate=np.zeros(0),
        sibling_delay=np.zeros(0),
        origin_delay=np.zeros(0),
        state=state,
        seed=version,
    )
    result = checked_result(policy, problem)
    figures = figures_in(result.report)
    return Plan(version=version, cells=list(capacities), figures=figures, limits=result.limits)

"""The policy's process. It reads jobs on standard input, and ends when that closes.

Demand is smoothed here, so that the serving process passes reports on without decoding them.
"""

import os
import signal
import sys
from contextlib import suppress
from pathlib import Path
from time import perf_counter
from typing import BinaryIO, NamedTuple

import msgspec
from msgspec.msgpack import decode, encode

from edgeproxy.errors import UserError, describe_raised
from edgeproxy.loader.entry_points import load_plugin, load_policy
from edgeproxy.placement.capabilities import (
    InvalidPlacement,
    controls_of,
    demand_items,
    first_limits,
)
from edgeproxy.placement.delays import Delays
from edgeproxy.placement.history import DemandHistory
from edgeproxy.placement.plan import Figure, Plan, Report
from edgeproxy.placement.planner import Planner
from edgeproxy.planning.controlled import WithControls, plan_for_no_demand
from edgeproxy.planning.cpu_priority import NICENESS, in_short_turns
from edgeproxy.planning.state_file import StateFile
from edgeproxy.planning.worker_messages import (
    LENGTH,
    SET_PREFIX,
    CheckJob,
    JobResult,
    PlanJob,
    Setup,
)
from edgeproxy.plugin import ControlledPolicy, KeepingPolicy, Policy

GRACE_SECONDS = 5


class _Loaded(NamedTuple):
    policy: Policy
    planner: Planner
    values: dict[str, dict[str, float]]
    """The controls' values, which the policy is given with each problem."""


def main() -> None:
    # The pipes are ours alone: what a policy prints goes to the log.
    with (
        suppress(BrokenPipeError),  # The cell has been killed.
        os.fdopen(os.dup(0), "rb") as jobs,
        os.fdopen(os.dup(1), "wb") as results,
    ):
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        os.nice(NICENESS)
        if message := _receive(jobs):
            _serve(decode(message, type=Setup), jobs, results)


def _serve(setup: Setup, jobs: BinaryIO, results: BinaryIO) -> None:
    loaded = None
    while message := _receive(jobs):
        # Ends a hung policy even if the cell, which would otherwise do so, has been killed.
        signal.setitimer(signal.ITIMER_REAL, setup.timeout + GRACE_SECONDS)
        job, result = decode(message, type=PlanJob | CheckJob), JobResult()
        try:
            if isinstance(job, CheckJob):
                _try(setup, result)
            else:
                with in_short_turns():
                    loaded = loaded or _load(setup, job, result)
                    _run(loaded, setup, job, result)
        except InvalidPlacement as error:
            result.failure, result.why = "invalid", f"gave an invalid plan: {error}"
        except Exception as error:
            result.failure, result.why = "raised", describe_raised(error)
        signal.setitimer(signal.ITIMER_REAL, 0)
        sys.stdout.flush()
        answer = encode(result)
        results.write(LENGTH.pack(len(answer)) + answer)
        results.flush()


def _try(setup: Setup, result: JobResult) -> None:
    try:
        policy = load_plugin(setup.policy, setup.options, setup.option_directories)
        result.controls = controls_of(policy)
        result.first_limits = first_limits(policy)
        result.demand_items = demand_items(policy, setup.max_items)
        result.plans, result.keeps = isinstance(policy, Policy), isinstance(policy, KeepingPolicy)
    except UserError as error:
        result.why = str(error).encode(errors="backslashreplace").decode()


def _load(setup: Setup, job: PlanJob, result: JobResult) -> _Loaded:
    policy = load_policy(setup.policy, setup.options, setup.option_directories)
    max_items = demand_items(policy, setup.max_items)
    values: dict[str, dict[str, float]] = {}
    if isinstance(policy, ControlledPolicy):
        policy = WithControls(policy, values)
    planner = Planner(
        policy,
        DemandHistory(setup.smoothing, max_items),
        Delays(setup.sibling_delay, setup.origin_delay),
    )
    try:
        planner.state = _state_file(setup, job).load()
    except UserError as error:
        result.warnings.append(f"{error}; the policy starts afresh")
    return _Loaded(policy, planner, values)


def _run(loaded: _Loaded, setup: Setup, job: PlanJob, result: JobResult) -> None:
    began, planner = perf_counter(), loaded.planner
    loaded.values.clear()
    for name, of, value in job.controls:
        loaded.values.setdefault(name, {})[of] = value
    reports = []
    for raw in job.reports:
        try:
            reports.append(decode(raw, type=Report))
        except msgspec.DecodeError:
            result.malformed_reports += 1
    planner.route_hosts, had_state = job.route_hosts, bool(planner.state)
    in_force = decode(job.in_force, type=Plan)
    plan = planner.plan(reports, job.seconds, in_force)
    result.had_demand = plan is not None
    if plan is None and job.even_if_idle:
        plan = plan_for_no_demand(loaded.policy, reports, in_force, planner.state)
    if plan is None:
        return
    plan.figures += [Figure(SET_PREFIX + name, of, value) for name, of, value in job.controls]
    plan.planner, plan.policy = setup.planner, setup.policy
    plan.duration = perf_counter() - began
    result.plan = encode(plan)
    if planner.state or had_state:
        try:
            _state_file(setup, job).save(planner.state)
        except UserError as error:
            result.warnings.append(str(error))


def _state_file(setup: Setup, job: PlanJob) -> StateFile:
    return StateFile(Path(os.fsdecode(job.state_file)), setup.policy)


def _receive(jobs: BinaryIO) -> bytes | None:
    prefix = jobs.read(LENGTH.size)
    if len(prefix) < LENGTH.size:
        return None
    (size,) = LENGTH.unpack(prefix)
    message = jobs.read(size)
    return message if len(message) == size else None

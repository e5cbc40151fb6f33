"""The policy's process. It reads jobs on standard input, and ends when that closes."""

import os
import signal
import sys
from contextlib import suppress
from pathlib import Path
from time import perf_counter
from typing import BinaryIO

import msgspec
from msgspec.msgpack import decode, encode

from edgeproxy.errors import UserError, describe_raised
from edgeproxy.loader.entry_points import load_plugin, load_policy
from edgeproxy.placement.capabilities import InvalidPlacement, demand_items, first_limits
from edgeproxy.placement.delays import Delays
from edgeproxy.placement.history import DemandHistory
from edgeproxy.placement.plan import Plan, Report
from edgeproxy.placement.planner import Planner
from edgeproxy.planning.cpu_priority import NICENESS, in_short_turns
from edgeproxy.planning.state_file import StateFile
from edgeproxy.planning.worker_messages import LENGTH, CheckJob, JobResult, PlanJob, Setup
from edgeproxy.plugin import KeepingPolicy, Policy

GRACE_SECONDS = 5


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
    planner = None
    while message := _receive(jobs):
        # Ends a hung policy even if the cell, which would otherwise do so, has been killed.
        signal.setitimer(signal.ITIMER_REAL, setup.timeout + GRACE_SECONDS)
        job, result = decode(message, type=PlanJob | CheckJob), JobResult()
        try:
            if isinstance(job, CheckJob):
                _try(setup, result)
            else:
                with in_short_turns():
                    planner = planner or _make_planner(setup, job, result)
                    _run(planner, setup, job, result)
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
        result.first_limits = first_limits(policy)
        result.demand_items = demand_items(policy, setup.max_items)
        result.plans, result.keeps = isinstance(policy, Policy), isinstance(policy, KeepingPolicy)
    except UserError as error:
        result.why = str(error).encode(errors="backslashreplace").decode()


def _make_planner(setup: Setup, job: PlanJob, result: JobResult) -> Planner:
    policy = load_policy(setup.policy, setup.options, setup.option_directories)
    planner = Planner(
        policy,
        DemandHistory(setup.smoothing, demand_items(policy, setup.max_items)),
        Delays(setup.sibling_delay, setup.origin_delay),
    )
    try:
        planner.state = _state_file(setup, job).load()
    except UserError as error:
        result.warnings.append(f"{error}; the policy starts afresh")
    return planner


def _run(planner: Planner, setup: Setup, job: PlanJob, result: JobResult) -> None:
    began = perf_counter()
    reports = []
    for raw in job.reports:
        try:
            reports.append(decode(raw, type=Report))
        except msgspec.DecodeError:
            result.malformed_reports += 1
    planner.route_hosts, had_state = job.route_hosts, bool(planner.state)
    plan = planner.plan(reports, job.seconds, decode(job.in_force, type=Plan))
    if plan is None:
        return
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

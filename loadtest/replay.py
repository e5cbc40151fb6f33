"""A locustfile that replays a trace. Each user carries one request at a time.

The master gives each worker that has users a share of the trace, waits until all have read it,
starts them together, and ends the run when all have finished.
"""

import argparse
import logging
import time
from collections.abc import Iterator
from functools import partial
from time import perf_counter
from typing import Any

import gevent
from gevent.event import Event
from locust import User, events, task
from locust.env import Environment
from locust.rpc.protocol import Message
from locust.runners import STATE_MISSING, MasterRunner

from edgeproxy.errors import UserError
from edgeproxy.simulate.reading import read_trace, reading_options
from edgeproxy.simulate.trace import Trace
from loadtest.fetching import Connection
from loadtest.measuring import WAIT, counts, record_time
from loadtest.options import add_shared_flags, cells_of, end_run, leads, options_of
from loadtest.responses import Check, Witness, check_traced
from loadtest.timetable import Request, Timetable, add_replay_flags

log = logging.getLogger(__name__)

POLL_SECONDS = 0.05


class Share:
    """A worker's part of one run."""

    def __init__(self) -> None:
        self.requests: Iterator[Request] = iter(())
        self.trace: Trace | None = None
        self.is_paced = False
        self.started = Event()
        self.began = 0.0
        self.witness = Witness()


class Lead:
    """The master's part of one run."""

    def __init__(self) -> None:
        self.ready: list[dict[str, Any]] = []
        self.conducting: gevent.Greenlet | None = None


share, lead = Share(), Lead()


class Replayer(User):
    def on_start(self) -> None:
        self._connections: list[Connection] = []

    def on_stop(self) -> None:
        for connection in self._connections:
            connection.close()

    @task
    def replay(self) -> None:
        environment = self.environment
        share.started.wait()
        self._connections = [Connection(environment, cell) for cell in cells_of(environment)]
        for request in share.requests:
            if share.is_paced:
                time.sleep(max(share.began + request.due - perf_counter(), 0))
                late = max(perf_counter() - share.began - request.due, 0)
                record_time(environment, WAIT, "lateness", late)
            connection = self._connections[request.cell]
            connection.viewer = str(request.client)
            target = connection.cell.base_path + request.target
            connection.get(
                "GET", target, self._check(request), host=request.host, span=request.span
            )
            counts["replayed"] += 1
        Event().wait()

    def _check(self, request: Request) -> Check:
        options = options_of(self.environment)
        if options.real_origin:
            return partial(share.witness.check, request.host + request.target, request.span, False)
        return partial(
            check_traced, request.target, options.origin_seed, request.size, request.span
        )


@events.init_command_line_parser.add_listener
def _add_flags(parser: argparse.ArgumentParser, **_: object) -> None:
    add_replay_flags(parser)
    parser.add_argument(
        "--real-origin",
        action="store_true",
        help="the cells front the trace's own site, so send its URLs and hosts as they are",
    )
    add_shared_flags(parser)


@events.init.add_listener
def _listen(environment: Environment, **_: object) -> None:
    runner = environment.runner
    assert runner is not None
    runner.register_message("prepare", _prepare, concurrent=True)
    runner.register_message("ready", lambda msg, **_: lead.ready.append(msg.data))
    runner.register_message("go", _go)

    @events.spawning_complete.add_listener
    def conduct(user_count: int, **_: object) -> None:
        if leads(environment) and user_count and lead.conducting is None:
            lead.conducting = gevent.spawn(_conduct, environment)


@events.test_stop.add_listener
def _reset(**_: object) -> None:
    global share, lead
    if share.trace is not None:
        share.trace.spool.close()
    if lead.conducting is not None:
        lead.conducting.kill(block=False)
    share, lead = Share(), Lead()


def _conduct(environment: Environment) -> None:
    runner = environment.runner
    assert runner is not None
    workers: list[str | None] = [None]
    if isinstance(runner, MasterRunner):
        while runner.user_count < runner.target_user_count:
            time.sleep(POLL_SECONDS)
        workers = [each.id for each in runner.clients.all if each.user_count]

    def lost_a_worker() -> bool:
        time.sleep(POLL_SECONDS)
        if not isinstance(runner, MasterRunner):
            return False
        present = {each.id for each in runner.clients.all if each.state != STATE_MISSING}
        if is_lost := not present.issuperset(workers):
            end_run(environment, "a worker has gone, and its share of the trace with it", 1)
        return is_lost

    for place, worker in enumerate(workers):
        runner.send_message("prepare", {"worker": place, "workers": len(workers)}, worker)
    while len(lead.ready) < len(workers):
        if lost_a_worker():
            return
    if problem := _problem_among(lead.ready):
        end_run(environment, problem)
        return
    first = lead.ready[0]
    for note in first["notes"]:
        log.warning("%s", note)
    log.info("replaying %d requests, due over %.0f s", first["requests"], first["seconds"])
    counts["scheduled"] = first["requests"]
    runner.send_message("go")
    # The count arrives with the workers' statistics, so these are whole when it is.
    while counts["replayed"] < first["requests"]:
        if lost_a_worker():
            return
    end_run(environment)


def _problem_among(ready: list[dict[str, Any]]) -> str:
    for each in ready:
        if "problem" in each:
            return str(each["problem"])
    if len({(each["requests"], each["seconds"], each["items"]) for each in ready}) > 1:
        return "--trace: the workers have read different traces; each needs the same files"
    return ""


def _prepare(environment: Environment, msg: Message, **_: object) -> None:
    assert environment.runner is not None
    # In a thread, so that the worker's heartbeats go on.
    ready = gevent.get_hub().threadpool.apply(_read, (environment, share), msg.data)
    environment.runner.send_message("ready", ready)


def _read(environment: Environment, into: Share, worker: int, workers: int) -> dict[str, Any]:
    options = options_of(environment)
    try:
        cells = len(cells_of(environment))
        if not options.trace:
            raise UserError("--trace: name a log or a table to replay")
        if "-" in options.trace and not leads(environment):
            raise UserError("--trace: workers cannot share standard input; name a file")
        into.trace = trace = read_trace(options.trace, reading_options(options))
        timetable = Timetable(trace, options, options.real_origin)
    except UserError as error:
        return {"problem": str(error)}
    into.requests, into.is_paced = timetable.share(cells, worker, workers), timetable.is_paced
    notes = trace.remarks()
    if trace.cells and len(trace.cells) != cells:
        notes.append(f"The trace's {len(trace.cells)} cells are dealt out among the {cells} given.")
    return {
        "requests": timetable.count,
        "seconds": timetable.seconds,
        "items": len(trace.urls),
        "notes": notes,
    }


def _go(**_: object) -> None:
    share.began = perf_counter()
    share.started.set()

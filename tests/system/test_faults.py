"""Real processes that are killed and frozen."""

import re
import signal
import subprocess
import sys
import time

import pytest

from bench.chaos import judge as verdicts
from bench.chaos.site import Site, body_of
from edgeproxy.placement.homes import Homes
from tests.support.cells import until
from tests.support.origin import MIB, Halves, content
from tests.support.wire import Headers, Response

FAULTS = [signal.SIGKILL, signal.SIGSTOP]


@pytest.fixture
def clock():
    return time.time


@pytest.mark.parametrize("fault", FAULTS)
async def test_the_planner_and_home_fails_in_mid_body_and_another_takes_over(
    origin, processes, fault
):
    settings = {"plan_every": "1s", "sibling_timeout": "1s"}
    planner, *others = await processes.group(3, origin=origin.url, **settings)
    homes = Homes("cell-0")
    homes.spread_over({f"cell-{place}": 1 for place in range(3)})
    path = next(f"/{n}" for n in range(100) if homes.is_here(b"/%d" % n, 0))
    origin.add(path, Halves(video := content(3 * MIB)))
    origin.file(None)

    async def planned_by(name):
        assert [(await cell.get("/hot")).status for cell in others] == [200, 200]
        return all([(await cell.status())["plan"]["planner"] == name for cell in others])

    await until(lambda: planned_by("cell-0"))
    async with others[0].connect() as viewer:
        response = await (await viewer.begin(path)).read(at_least=MIB + 1)
        planner.process.send_signal(fault)
        assert (await response.read()).body == video
    assert "range" in [each for each in origin.requests if each.target == path][-1].headers
    await until(lambda: planned_by("cell-1"))


async def test_a_request_that_waits_at_a_frozen_cell_gets_nothing_purged(origin, processes):
    settings = {"sibling_timeout": "500ms", "purge_bound": "1h"}
    a, frozen = await processes.group(2, origin=origin.url, **settings)
    file = origin.file(None, b"old")
    await frozen.outcomes("/a", "/kept")
    async with frozen.connect() as viewer:
        assert (await viewer.request("/a")).outcome == "hit"
        frozen.process.send_signal(signal.SIGSTOP)
        file.body = b"new"
        assert await a.purge(urls=["/a"]) == {"cell-0": True, "cell-1": False}
        viewer.send("/a")
        frozen.process.send_signal(signal.SIGCONT)
        assert (await viewer.response()).body == b"new"
    assert await frozen.outcomes("/kept") == ["hit"]


async def test_the_purge_log_survives_kill_9_of_every_cell(origin, processes):
    a, b = await processes.group(2, origin=origin.url)
    file = origin.file("/a", b"old")
    await b.get("/a")
    b.process.terminate()
    await b.exit_status()
    file.body = b"new"
    await a.purge(urls=["/a"])
    a.process.kill()
    await a.exit_status()
    for cell in (a, b):
        cell.launch()
        await until(cell.is_ready)
    assert (await b.get("/a")).body == b"new"


def test_a_short_chaos_run_finds_nothing(pytestconfig):
    command = [sys.executable, "-m", "bench.chaos", "--requests", "5000", "--max-seconds", "200"]
    done = subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert re.findall(r"^ +0  (.*)$", done.stdout, re.MULTILINE) == list(verdicts.MUST_BE_ZERO)


@pytest.mark.parametrize(
    ("status", "version", "mangle", "cut", "verdict"),
    [
        (200, 2, bytes, False, verdicts.GOOD),
        (200, 2, lambda body: body[::-1], False, verdicts.WRONG),
        (200, 2, lambda body: body[:-1], False, verdicts.SHORT),
        (200, 2, lambda body: body + b"x", False, verdicts.WRONG),
        (200, 2, lambda body: body[:-1], True, verdicts.FAILED),
        (502, 2, bytes, False, verdicts.FAILED),
        (200, 1, bytes, False, verdicts.PURGED),
    ],
)
def test_the_judge_of_chaos_notices(status, version, mangle, cut, verdict):
    asset, judge = Site(0).assets[0], verdicts.Judge(cells=1)
    asset.version = 2
    judge.note_purge(verdicts.Purged(1, True, [1], {asset: 2}))
    fields = [("X-Version", str(version)), ("Cache-Status", "edgeproxy; detail=hit")]
    response = Response(status, Headers(fields), None)
    response._received, response.cut = mangle(body_of(asset, version, "a")), cut
    judge.judge(verdicts.Asked(0, asset, "a", None, None, at=2), response)
    assert judge.verdicts == {verdict: 1}

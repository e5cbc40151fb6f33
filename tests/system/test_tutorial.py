"""The tutorial's own files, installed by pip and run as it says."""

import json
import re
import sys
import time

import pytest

from tests.support.cells import until
from tests.support.processes import EDGEPROXY, clean_environment
from tests.support.programs import output_of


@pytest.fixture
def clock():
    return time.time


async def test_the_tutorials_policy_installs_and_steers_a_cell(
    origin, processes, tmp_path, pytestconfig, monkeypatch
):
    tutorial = (pytestconfig.rootpath / "docs/first-run/policy.md").read_text()
    files = re.findall(r"^`(halves/\S+)`\n\n```\w+\n(.*?)^```", tutorial, re.MULTILINE | re.DOTALL)
    assert len(files) == 3
    (tmp_path / "halves").mkdir()
    for name, text in files:
        (tmp_path / name).write_text(text)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"))

    def run(*command):
        return output_of(*command, cwd=tmp_path, env=clean_environment())

    run(sys.executable, "-m", "pip", "install", "--target", "site", "./halves")
    assert " passed" in run(sys.executable, "-m", "pytest", "halves")
    assert "local: number = 0.5" in run(*EDGEPROXY, "policies", "halves")
    problem = pytestconfig.rootpath / "examples" / "problem.json"
    plan = run(*EDGEPROXY, "plan", problem, "--policy", "halves", "--set", "local=0.3", "--json")
    assert all("/news/today/1.mp4" in keys for keys in json.loads(plan)["placement"].values())

    cell = await processes.serve(origin=origin.url, policy="halves", plan_every="200ms")
    origin.file("/a")
    await cell.get("/a")
    await until(lambda: cell.metric("plan_items"))
    assert await cell.metric("plan_figure", figure="distinct_items") == 1

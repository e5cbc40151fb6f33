"""A built wheel and an install from git each work outside the checkout."""

import sys
import time

import pytest

from tests.support.cells import until
from tests.support.programs import output_of, require
from tests.support.wheel import built_wheel


@pytest.fixture
def clock():
    return time.time


@pytest.mark.parametrize("source", ["wheel", "git"])
async def test_an_installed_copy_serves_and_plans(
    origin, processes, tmp_path, tmp_path_factory, pytestconfig, source
):
    checkout = pytestconfig.rootpath
    if source == "wheel":
        requirement = built_wheel(checkout, tmp_path_factory)
    else:
        require("git")
        if not (checkout / ".git").exists():
            pytest.skip("this copy of the source is not a git checkout")
        requirement = f"git+{checkout.as_uri()}"
    output_of(sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv")
    pip = [sys.executable, "-m", "pip", "--python", tmp_path / "venv" / "bin" / "python"]
    output_of(*pip, "install", "--no-compile", "-c", checkout / "constraints.txt", requirement)

    edgeproxy = [tmp_path / "venv" / "bin" / "edgeproxy"]
    cell = await processes.serve(command=edgeproxy, origin=origin.url, plan_every="200ms")
    origin.file("/a")
    assert [(await cell.get("/a")).outcome for _ in range(2)] == ["origin", "hit"]
    await until(lambda: cell.metric("plan_version"))
    problem = checkout / "examples" / "problem.json"
    assert "mean_delay_s" in str(output_of(*edgeproxy, "plan", problem, cwd=tmp_path))
    output_of(*edgeproxy, "demo", "--duration", "1", cwd=tmp_path)

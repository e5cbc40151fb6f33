"""The benchmarks keep working. Their figures are not judged here."""

import re
import subprocess
import sys

import pytest

from tests.support.programs import require
from tests.support.traces import generated, write_trace


@pytest.mark.parametrize(
    ("works", "rows"),
    [
        ("small-hits large-hits ranges disk --link-rate 200MB --link-round-trip 0.001", 8),
        ("deployed http2 --seconds 1.5", 4),
        ("misses passes sibling", 5),
        ("plan more-items viewers items", 7),
    ],
)
def test_the_benchmark_gives_each_row_a_verdict(pytestconfig, works, rows):
    for name in ("nginx", "varnishd", "wrk", "h2load", "openssl", "taskset"):
        require(name)
    words = f"--rounds 1 --seconds 0.2 --scale 0.01 --only {works}"
    command = [sys.executable, "-m", "bench.speed", *words.split()]
    output = subprocess.check_output(command, cwd=pytestconfig.rootpath, text=True, timeout=280)
    assert len(re.findall(r" \| (aim met|met|\*\*missed\*\*) \|$", output, re.MULTILINE)) == rows


def test_the_store_benchmark_runs(pytestconfig):
    command = [sys.executable, "-m", "bench.store", "--items", "2000"]
    output = subprocess.check_output(command, cwd=pytestconfig.rootpath, text=True, timeout=120)
    assert "purge by prefix: 33 items deleted" in output


def test_the_policy_benchmark_runs(pytestconfig):
    command = [sys.executable, "-m", "bench.policies", "--items", "300", "qlearning", "stackelberg"]
    output = subprocess.check_output(command, cwd=pytestconfig.rootpath, text=True, timeout=120)
    assert len(re.findall(r"^\| `\w+` .* \d+ MB \|$", output, re.MULTILINE)) == 3


def test_the_scale_benchmark_runs(pytestconfig):
    require("redis-server")
    words = "--cells 2 --policies adaptive --requests 50 --idle 0.2 --items 200 --fleet 70"
    command = [sys.executable, "-m", "bench.scale", *words.split()]
    output = subprocess.check_output(command, cwd=pytestconfig.rootpath, text=True, timeout=120)
    assert re.search(r"^\| 2 \| `adaptive` \| ", output, re.MULTILINE)
    assert "70 cells in 2 groups" in output


def test_the_soak_runs(pytestconfig):
    command = [sys.executable, "-m", "bench.soak", "--urls", "300", "--samples", "1"]
    done = subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, text=True)
    assert re.search(r"^\| 300 \| \d+ \| \d+ \| \d+ \|$", done.stdout, re.MULTILINE), done.stderr


def test_each_papers_experiment_is_drawn(pytestconfig, tmp_path):
    command = [sys.executable, "-m", "reproduce", "--into", tmp_path]
    subprocess.run(command, cwd=pytestconfig.rootpath, check=True, timeout=280)
    pages = (pytestconfig.rootpath / "docs/explanation/policies").glob("*.md")
    plots = {plot.stem: plot.read_bytes() for plot in tmp_path.glob("*.png")}
    assert plots.keys() == {page.stem for page in pages if f"{page.stem}.png" in page.read_text()}
    assert len(plots) == 5
    assert all(plot.startswith(b"\x89PNG") for plot in plots.values())


@pytest.mark.parametrize(
    ("words", "row"),
    [
        ("simulate --requests 2000 --rounds 1 lru", r"`lru` .* \d+ MB"),
        ("replay TRACE lru-sharded --cells 2 --share 0.2", r"`lru-sharded` .* 0\.\d points"),
        ("compare TRACE", r"`stackelberg` \| [\d.*]+ \| [\d.*]+"),
    ],
)
def test_the_simulators_benchmarks_run(pytestconfig, tmp_path, words, row):
    rows = generated(requests=300, titles=50, min_size=1000, max_size=50_000)
    words = words.replace("TRACE", str(write_trace(tmp_path / "trace.csv", rows)))
    command = [sys.executable, "-m", *f"bench.{words}".split()]
    output = subprocess.check_output(command, cwd=pytestconfig.rootpath, text=True, timeout=120)
    assert re.search(rf"^\| {row} \|$", output, re.MULTILINE)

"""The benchmarks keep working. Their figures are not judged here."""

import re
import subprocess
import sys

from tests.support.programs import require


def test_the_benchmark_runs_and_prints_a_ratio(pytestconfig):
    for name in ("nginx", "wrk", "taskset"):
        require(name)
    command = [sys.executable, "-m", "bench.hits", "--rounds", "1", "--seconds", "1"]
    output = subprocess.check_output(command, cwd=pytestconfig.rootpath, text=True, timeout=120)
    assert re.search(r"^edgeproxy / nginx: \d+\.\d\d$", output, re.MULTILINE)


def test_the_store_benchmark_runs(pytestconfig):
    command = [sys.executable, "-m", "bench.store", "--items", "2000"]
    output = subprocess.check_output(command, cwd=pytestconfig.rootpath, text=True, timeout=120)
    assert "purge by prefix: 20 items deleted" in output

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from edgeproxy.plugin import Placement
from edgeproxy_policies import jit
from edgeproxy_policies.closer import Closer
from tests.policies.problems import contents, random_problem

PLAN = """
import sys
import numpy as np
from edgeproxy.loader.entry_points import load_policy
from edgeproxy.plugin import Problem

def plan(items):
    problem = Problem(
        cells=list("abcd"), capacity=[items // 8] * 4, keys=[str(item) for item in range(items)],
        size=[1] * items, rate=1 / np.arange(1, items + 1), sibling_delay=0.5, origin_delay=5,
    )
    placement = load_policy("closer", {}).plan(problem).placement
    placement.check(problem)
    assert len(placement.items_of(0)) == items // 8
"""


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_compiled_and_uncompiled_kernels_agree(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    cells = [1, 3, 9, 70][seed % 4]
    problem = random_problem(rng, items=400, cells=cells, sizes=(0, 20), capacities=(900, 1800))
    rows = [rng.choice(400, 150, replace=False) for _ in range(cells)]
    problem = replace(problem, previous=Placement.from_cells(rows))
    uncompiled = Closer().plan(problem)
    monkeypatch.setattr(jit, "COMPILE_ABOVE", 0)
    assert contents(Closer().plan(problem).placement) == contents(uncompiled.placement)


def test_a_small_group_never_loads_numba():
    script = PLAN + "plan(5_000); assert 'numba' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
def test_a_large_group_is_planned_with_nowhere_to_cache_compiled_code():
    # Permissions do not stop root, so the write that numba probes each directory with is refused.
    script = """
import tempfile
refusals = []
def refuse(*arguments, **keywords):
    refusals.append(keywords)
    raise PermissionError
tempfile.TemporaryFile = refuse
plan(50_000)
assert refusals
"""
    environment = {name: value for name, value in os.environ.items() if "NUMBA" not in name}
    subprocess.run([sys.executable, "-c", PLAN + script], check=True, env=environment)

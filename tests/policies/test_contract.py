"""Every built-in policy keeps the contract, and the contract catches a policy that does not."""

import numpy as np
import pytest

from edgeproxy.loader.entry_points import installed_policies, load_policy, policy_class
from edgeproxy.plugin import Limits, Placement, Quota, Result, Tenant
from edgeproxy.testing import PolicyContract, check_plan, sample_problem

SITES = {f"cell-{cell}": {"x": 500 * cell, "y": 300 * (cell % 2)} for cell in range(6)}
LAYERS = {"sites": SITES, "pattern": "/*/{title}/{layer}.m4s"}
TENANTS = {"tenants": {"a": "/a", "b": {"path": "/b", "optimiser": "rate"}}}
CASES = [
    *((name, {}) for name in ("closer", "kelly", "qlearning", "robr", "stackelberg")),
    ("adaptive", {}),
    ("lfu", {}),
    ("closer", {"sharing": False, "levels": [{"path": "*/4.m4s", "scale": 3}]}),
    ("kelly", TENANTS | {"price": 0.5, "solver": "best-response"}),
    ("kelly", TENANTS | {"price": "revenue", "within": "qlearning"}),
    ("kelly", TENANTS | {"within": "stackelberg"}),
    ("qlearning", {"sharing": False, "table_rows": 20, "auction": {"guesses": {}}}),
    ("robr", LAYERS),
    ("robr", LAYERS | {"quality": "linear"}),
    ("robr", LAYERS | {"coding": "mdc"}),
    ("robr", LAYERS | {"coding": "mdc", "quality": "inverse", "needed": [1, 3]}),
    ("stackelberg", {"cooperative": False}),
    ("stackelberg", {"strategy": "random", "price": 0.1}),
    ("stackelberg", {"rho": 0.5}),
]


def as_parameter(case):
    name, options = case
    marks = [pytest.mark.slow] if options else []
    return pytest.param(case, id=f"{name}({','.join(options)})", marks=marks)


@pytest.mark.filterwarnings("error")
class TestBuiltInPolicies(PolicyContract):
    @pytest.fixture(autouse=True, params=list(map(as_parameter, CASES)))
    def choose(self, request):
        self.case = request.param

    def policy(self):
        return load_policy(*self.case)

    def test_it_places_something(self):
        placement = self.policy().plan(sample_problem()).placement
        assert any(len(placement.items_of(cell)) for cell in range(4))


def test_no_installed_policy_is_left_out():
    planning = {name for name in installed_policies() if hasattr(policy_class(name)[0], "plan")}
    assert {name for name, _ in CASES} == planning


def first_item(problem, **fields):
    return Result(placement=Placement.from_cells([[0]] * len(problem.cells)), **fields)


def overfills(policy, problem):
    return Result(placement=Placement.from_cells([range(len(problem.keys))] * len(problem.cells)))


def ignores_its_quota(policy, problem):
    quota = Quota(tenant=Tenant(name="a", paths=["/a"]), share=0)
    return first_item(problem, limits=Limits(quotas=[quota]))


def ignores_the_seed(policy, problem):
    return first_item(problem, report={"luck": np.random.default_rng().random()})


def remembers_on_itself(policy, problem):
    policy.calls = getattr(policy, "calls", 0) + 1
    return first_item(problem, state={"calls": np.array(policy.calls)})


def writes_to_its_input(policy, problem):
    problem.rate.flags.writeable = True
    problem.rate.sort()
    return first_item(problem)


@pytest.mark.parametrize(
    ("plan", "complaint"),
    [
        (overfills, "overfilled"),
        (ignores_its_quota, "tenant 'a' has .* a quota of 0"),
        (ignores_the_seed, "different results"),
        (remembers_on_itself, "different results"),
        (writes_to_its_input, "changed its problem"),
    ],
)
def test_a_breach_is_named(plan, complaint):
    with pytest.raises(AssertionError, match=complaint):
        check_plan(type("Faulty", (), {"plan": plan}), sample_problem())

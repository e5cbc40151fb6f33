import subprocess
import sys
from pathlib import Path

import pytest

from edgeproxy.errors import UserError
from edgeproxy.loader.entry_points import installed_policies, load_policy, require_policy

TUNABLE = """
from __future__ import annotations
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal
import msgspec

@dataclass(frozen=True, kw_only=True)
class Tunable:
    rounds: Annotated[int, msgspec.Meta(ge=1)] = 3
    price: float | None = None
    sharing: bool = True
    coding: Literal["layered", "mdc"] = "layered"
    label: str = ""
    sites: Path | None = None
    budgets: dict[str, float] = field(default_factory=dict)

    def __post_init__(self):
        if self.price is not None and self.price < 0:
            raise ValueError("price must not\\nbe negative")

    def plan(self, problem): ...
"""


@pytest.fixture
def tunable(install):
    install("tunable_policy", TUNABLE, name="tunable", target="Tunable")


def refusal(function, *arguments):
    with pytest.raises(UserError) as caught:
        function(*arguments)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def test_built_in_and_third_party_policies_are_listed(tunable):
    assert {"closer", "tunable"} <= set(installed_policies())


def test_an_unknown_name_gets_a_suggestion_and_the_list(tunable):
    message = refusal(require_policy, "CLoSR")
    assert "did you mean 'closer'?" in message
    assert "tunable" in message


def test_a_name_from_two_packages_is_refused(install):
    install("rival", TUNABLE, name="closer", target="Tunable")
    assert "edgeproxy and rival" in refusal(require_policy, "closer")
    assert "edgeproxy and rival" in refusal(load_policy, "closer", {})


def test_checking_a_name_imports_no_policy_and_no_numpy():
    script = """
import sys
from edgeproxy.loader.entry_points import installed_policies, require_policy
installed_policies(), require_policy("closer")
assert not {"numpy", "edgeproxy_policies"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("option", "given", "expected"),
    [
        ("rounds", 5, 5),
        ("rounds", "5", 5),
        ("price", 2, 2.0),
        ("price", "2.5", 2.5),
        ("sharing", "false", False),
        ("coding", "mdc", "mdc"),
        ("label", "12", "12"),
        ("sites", "sites.csv", Path("sites.csv")),
        ("budgets", {"news": 1}, {"news": 1.0}),
        ("budgets", "{news = 1}", {"news": 1.0}),
    ],
)
def test_options_come_as_toml_values_or_as_text(tunable, option, given, expected):
    value = getattr(load_policy("tunable", {option: given}), option)
    assert (value, type(value)) == (expected, type(expected))


@pytest.mark.parametrize(
    ("option", "given"),
    [
        ("rounds", "many\nmore"),
        ("rounds", 0),
        ("rounds", "1.5"),
        ("price", -1),
        ("sharing", "perhaps"),
        ("coding", "other"),
        ("sites", 3),
        ("budgets", "{news = 'all'}"),
    ],
)
def test_a_bad_option_is_named(tunable, option, given):
    assert option in refusal(load_policy, "tunable", {option: given})


def test_an_unknown_option_gets_a_suggestion(tunable):
    assert "no option 'round' (did you mean 'rounds'?)" in refusal(
        load_policy, "tunable", {"round": 1}
    )


def test_a_plain_class_takes_its_keyword_arguments_as_options(install):
    source = "class P:\n def __init__(self, n: int, **rest): self.n = n\n def plan(self, p): ..."
    install("plain_policy", source, name="plain", target="P")
    assert load_policy("plain", {"n": "2"}).n == 2
    assert "needs the option 'n'" in refusal(load_policy, "plain", {})
    assert "no option 'm'" in refusal(load_policy, "plain", {"n": 2, "m": 1})


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("import not_installed", "No module named 'not_installed'"),
        ("", "has no attribute 'P'"),
        ("class P: ...", "not a class with a plan method"),
        ("class P:\n def __init__(self): 1 / 0\n def plan(self, p): ...", "ZeroDivisionError"),
    ],
)
def test_a_broken_package_is_reported_when_it_is_loaded(install, source, cause):
    install("broken_policy", source, name="broken", target="P")
    require_policy("broken")
    assert cause in refusal(load_policy, "broken", {})

"""`edgeproxy plan` and `edgeproxy policies`."""

import json
import re
import subprocess

import pytest

from edgeproxy.loader.entry_points import installed_policies
from tests.support.processes import EDGEPROXY, refusal

POLICIES = ["closer", "kelly", "qlearning", "robr", "stackelberg"]
CELL, ITEM = {"name": "a", "capacity": 10}, {"key": "/x", "size": 4, "rate": 1}
PROBLEM = {"cells": [CELL], "items": [ITEM], "sibling_delay": 0.5, "origin_delay": 5}


@pytest.fixture
def plan(run, tmp_path):
    def command(problem, *flags):
        text = problem if isinstance(problem, str) else json.dumps(PROBLEM | problem)
        (tmp_path / "problem.json").write_text(text)
        return run("plan", tmp_path / "problem.json", *flags)

    return command


@pytest.mark.parametrize("policy", POLICIES)
def test_the_example_as_json_and_as_a_table(run, pytestconfig, policy):
    command = ("plan", pytestconfig.rootpath / "examples" / "problem.json", "--policy", policy)
    status, output, errors = run(*command, "--json")
    answer = json.loads(output)
    assert (status, errors, list(answer)) == (0, "", ["placement", "report"])
    assert list(answer["placement"]) == ["roof", "hall", "gate"]
    assert any("/news/today/1.mp4" in keys for keys in answer["placement"].values())
    table = run(*command)[1]
    assert re.search(rf"^roof +{len(answer['placement']['roof'])} .* 12.0 MB", table, re.MULTILINE)
    page = (pytestconfig.rootpath / "docs/explanation/policies" / f"{policy}.md").read_text()
    for figure in answer["report"]:
        assert f"\n{figure} " in table
        assert f"`{figure}`" in page


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize(
    ("items", "held"),
    [([], []), ([ITEM | {"rate": 0}], []), ([ITEM, ITEM | {"key": "/big", "size": 11}], ["/x"])],
)
def test_no_demand_and_oversized_items_give_a_plan(plan, policy, items, held):
    _, output, _ = plan({"items": items}, "--policy", policy, "--json")
    assert json.loads(output)["placement"] == {"a": held}


def test_the_further_fields_reach_the_policy(plan):
    cells = [{"name": "a", "capacity": "1kB"}, {"name": "b", "capacity": 1e3, "holds": ["/y"]}]
    items = [{"key": key, "size": "1kB", "rate": 1} for key in ("/x", "/y", "/z")]
    items[2] |= {"origin_delay": "1m"}
    answer = json.loads(plan({"cells": cells, "items": items}, "--json")[1])
    assert answer["placement"] == {"a": ["/z"], "b": ["/y"]}

    items[0] |= {"rates": {"b": 3}, "rate": 3}
    items[2] |= {"rates": {"a": 1}}
    options = {"qlearning": {"sharing": False}}
    problem = {"cells": cells, "items": items, "options": options}
    answer = json.loads(plan(problem, "--policy", "qlearning", "--json")[1])
    assert answer["placement"] == {"a": ["/z"], "b": ["/x"]}


@pytest.mark.parametrize(
    ("problem", "complaint"),
    [
        ("", "line 1, column 1: not valid JSON"),
        ('{"cells": [\n{"name": "a",}]}', "line 2"),
        ("[" * 100_000, "nests too deeply"),
        ("[]", "the problem: must be an object"),
        ('{"cells": [], "cells": []}', "'cells' stands twice"),
        ('{"cells": []}', "items: the field is missing"),
        (json.dumps({"cells": [CELL], "items": [ITEM]}), "sibling_delay: the field is missing"),
        ({"cells": []}, "cells: at least one"),
        ({"cells": {"a": 1}}, "cells: must be a list"),
        ({"cells": [CELL] * 251}, "at most 250"),
        ({"cells": [CELL, CELL]}, "cells[1].name: 'a' is a duplicate of cells[0]"),
        ({"cells": [CELL | {"name": ""}]}, "cells[0].name: must not be empty"),
        ({"cells": [{"name": "a"}]}, "cells[0].capacity: the field is missing"),
        ({"cells": [CELL | {"capacity": -1}]}, "cells[0].capacity: must be from 0"),
        ({"cells": [CELL | {"capacity": "lots"}]}, "cells[0].capacity: 'lots' is not a size"),
        ({"cells": [CELL | {"holds": ["/y"]}]}, "cells[0].holds: no item has the key '/y'"),
        ({"items": [ITEM, 3]}, "items[1]: must be an object"),
        ({"items": [ITEM, ITEM]}, "items[1].key: '/x' is a duplicate"),
        ({"items": [ITEM | {"key": 7}]}, "items[0].key: must be a string"),
        ({"items": [ITEM | {"key": "\ud800"}]}, "items[0].key: has half of a surrogate"),
        ({"items": [ITEM | {"size": 1.5}]}, "items[0].size: must be a whole number"),
        ({"items": [ITEM | {"size": 10**400}]}, "items[0].size: must be from 0"),
        ({"items": [ITEM | {"rate": True}]}, "items[0].rate: must be a number, not true"),
        ({"items": [ITEM | {"rate": float("nan")}]}, "items[0].rate: must be from 0"),
        ({"items": [ITEM | {"rates": {"b": 1}}]}, "items[0].rates: there is no cell 'b'"),
        ({"items": [ITEM | {"rates": {"a": 2}}]}, "items[0].rate: is 1, but rates add up to 2"),
        ({"origin_delay": None}, "origin_delay: must be a number, not null"),
        ({"period_s": 0}, "period_s: must be above zero"),
        ({"seed": -1}, "seed: must be a whole number"),
        ({"options": {"closer": 1}}, "options.closer: must be an object"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_fault_in_the_file_names_the_field(plan, problem, complaint):
    message = refusal(*plan(problem))
    assert "problem.json: " in message
    assert complaint in message


@pytest.mark.parametrize(
    ("policy", "option", "complaint"),
    [
        ("closer", "levels=[{path='hd'}]", "path must begin with / or *"),
        ("kelly", "price=dear", "option 'price' cannot be 'dear'"),
        ("kelly", "reserve=0", "reserve must be above 0"),
        ("kelly", "tenants.a.paht=/a", "unknown field `paht` - at `tenants.a`"),
        ("kelly", "tenants.a=/a/*", "tenant 'a': '/a/*' is not the beginning of a path"),
        ("kelly", "tenants.a=https://a.test", "'https:' is not a host name"),
        ("kelly", "tenants.a.min_bid=101", "min_bid (101) is above max_bid (100)"),
        ("kelly", "within=closest", "unknown policy 'closest' (did you mean 'closer'?)"),
        ("kelly", "within={name='closer', gain=1}", "policy 'closer' has no option 'gain'"),
        ("kelly", "within={name='kelly', tenants={a='/a'}}", "sets quotas of its own"),
        ("qlearning", "discount=1", "discount must be from 0 to 0.999"),
        ("qlearning", "auction.gamma=2", "gamma must be from 0 to 1"),
        ("robr", "sites_file=nowhere.csv", "cannot read nowhere.csv"),
        ("robr", "sites.b={x=1, y=2}", "the cell 'a' has no site"),
        ("robr", "sites.a.x=1", "either x and y, or lat and lon"),
        ("robr", "pattern=/{title}", "have {layer} once"),
        ("robr", "pattern=['/{layer}', '/b']", "pattern '/b' must"),
        ("robr", "layers=['low']", "need a pattern"),
        ("stackelberg", "price=nan", "price must be from 0"),
        ("stackelberg", "unit=1 parsec", "is not a size"),
    ],
)
def test_a_fault_in_an_option_names_it(plan, policy, option, complaint):
    assert complaint in refusal(*plan({}, "--policy", policy, "--set", option))


def test_standard_input_a_misspelt_field_and_keys_that_would_drive_the_terminal():
    problem = PROBLEM | {"items": [ITEM | {"key": "/\x1b[2J", "orign_delay": 1}]}
    text = json.dumps(problem).encode("utf-16")
    done = subprocess.run([*EDGEPROXY, "plan", "-"], input=text, capture_output=True, check=True)
    assert rb"/\x1b[2J" in done.stdout
    assert b"'items[0].orign_delay' is ignored (did you mean 'origin_delay'?)" in done.stderr


def test_a_state_file_carries_learning_and_no_other_file_is_overwritten(plan, tmp_path):
    flags = ("--policy", "qlearning", "--json", "--state")
    for periods in (1, 2):
        assert json.loads(plan({}, *flags, tmp_path / "q")[1])["report"]["iterations"] == periods
    (tmp_path / "notes").write_text("mine")
    assert "is not a policy's state" in refusal(*plan({}, *flags, tmp_path / "notes"))
    assert (tmp_path / "notes").read_text() == "mine"


def test_every_policy_and_option_is_listed_and_documented(run, pytestconfig):
    listed, text = json.loads(run("policies", "--json")[1])["policies"], run("policies")[1]
    assert [each["name"] for each in listed] == installed_policies()
    assert {each["name"] for each in listed if each["plans"]} == {*POLICIES, "adaptive", "lfu"}
    assert {each["name"] for each in listed if not each["keeps"]} == {*POLICIES, "lfu"}
    docs = pytestconfig.rootpath / "docs/explanation"
    for policy in listed:
        assert f"`{policy['name']}`" in (docs / "policies.md").read_text()
        assert policy["summary"] in text
        for option in policy["options"]:
            assert option["meaning"]
            assert f"    {option['name']}: {option['type']}" in text
            page = (docs / "policies" / f"{policy['name']}.md").read_text()
            assert f"`{option['name'].rpartition('.')[2]}`" in page
    assert "unknown policy 'x'" in refusal(*run("policies", "x"))


def test_a_policys_warning_is_logged_and_leaves_the_json_alone(plan, caplog):
    status, output, errors = plan({}, "--policy", "stackelberg", "--set", "price=100", "--json")
    assert (status, list(json.loads(output))) == (0, ["placement", "report"])
    assert "Lower the option price" in errors + caplog.text


def test_a_cell_may_have_delays_of_its_own(plan):
    cells = [CELL, {"name": "far", "capacity": 10, "origin_delay": "50s"}]
    options = ("--set", "cooperative=false", "--set", "price=2")
    output = plan({"cells": cells}, "--policy", "stackelberg", *options, "--json")[1]
    assert json.loads(output)["placement"] == {"a": [], "far": ["/x"]}


def test_an_item_may_say_which_segment_it_is(plan):
    items = [
        ITEM | {"key": f"/{each}", "segment": {"title": 1, "rendition": each, "position": 0}}
        for each in range(3)
    ]
    output = plan({"items": items}, "--policy", "robr", "--set", "coding=mdc", "--json")[1]
    assert json.loads(output)["report"]["layers"] == 3
    status, _, errors = plan({"items": [ITEM | {"segment": {"title": 1}}]})
    assert status == 2
    assert "items[0].segment: must be an object of title, rendition and position" in errors

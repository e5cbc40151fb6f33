"""The dashboards and alerts, against real cells and a real Prometheus."""

import asyncio
import json
import math
import random
import re
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import aiohttp
import pytest
import yaml

from tests.support.cells import until
from tests.support.origin import content
from tests.support.ports import free_ports
from tests.support.programs import output_of, require

GRAFANA = Path(__file__).parents[2] / "grafana"
BOARDS = {path.stem: json.loads(path.read_text()) for path in GRAFANA.glob("dashboards/*.json")}
ALERTS = yaml.safe_load((GRAFANA / "prometheus/alerts.yml").read_text())["groups"][0]["rules"]
TENANTS = ["tenants.films.path=/films", "tenants.news.path=/news"]
POLICIES = {"adaptive": [], "stackelberg": [], "qlearning": [], "kelly": TENANTS}


@pytest.fixture
def clock():
    return time.time


def panels():
    """Each with the policy that its row is for."""
    for board in BOARDS.values():
        for panel in board["panels"]:
            if panel["type"] == "row":
                named = re.match(r"Under (\w+):", panel["title"])
            else:
                yield panel, named[1] if named else "adaptive"


def test_the_dashboards_are_what_the_code_writes(tmp_path):
    output_of(sys.executable, "-m", "grafana", tmp_path, cwd=GRAFANA.parent)
    written = {path.stem: json.loads(path.read_text()) for path in tmp_path.glob("*.json")}
    assert written == BOARDS, "run make dashboards"
    assert written.keys() == {"group", "cell", "placement"}


def test_every_panel_has_a_unit_a_description_and_the_chosen_source():
    for panel, _ in panels():
        assert panel["fieldConfig"]["defaults"]["unit"] and panel["description"], panel["title"]
        assert {each["datasource"]["uid"] for each in (panel, *panel["targets"])} == {
            "${datasource}"
        }
        assert all("$group" in each["expr"] for each in panel["targets"]), panel["title"]
    for name, board in BOARDS.items():
        variables = [each["name"] for each in board["templating"]["list"]]
        assert variables == ["datasource", "group", *["cell"] * (name == "cell")]
        places = [each["gridPos"] for each in board["panels"]]
        squares = [
            (at["x"] + x, at["y"] + y)
            for at in places
            for x in range(at["w"])
            for y in range(at["h"])
        ]
        assert len(set(squares)) == len(squares) == 24 * (max(y for _, y in squares) + 1)


@pytest.mark.parametrize("board", BOARDS.values(), ids=BOARDS)
def test_a_dashboard_opens_on_the_default_source_and_with_bytes_saved(board):
    chosen = board["templating"]["list"][0]["current"]
    assert (chosen["text"], chosen["value"]) == ("default", "default")
    first_row = [each for each in board["panels"] if each["gridPos"]["y"] == 1]
    assert first_row[0]["title"].startswith("Origin traffic saved")
    assert not any("hits" in each["title"].lower() for each in first_row)


def check_answer(tmp_path, query, series, expected):
    """Has promtool ask at the 20th minute of some series, as a dashboard of 30 minutes would."""
    for name, value in {"$group": "roof", "$__range": "30m", "$__rate_interval": "5m"}.items():
        query = query.replace(name, value)
    samples = [{"labels": labels, "value": value} for labels, value in expected.items()]
    case = {
        "interval": "1m",
        "input_series": [{"series": f"edgeproxy_{name}", "values": each} for name, each in series],
        "promql_expr_test": [{"expr": query, "eval_time": "20m", "exp_samples": samples}],
    }
    (tmp_path / "test.yml").write_text(yaml.safe_dump({"tests": [case]}))
    output_of(require("promtool"), "test", "rules", tmp_path / "test.yml")


def test_a_cell_that_has_died_can_still_be_chosen(tmp_path):
    cells = ("alive", "roof", "1x20"), ("dead", "roof", "1x10 stale"), ("other", "cellar", "1x20")
    series = []
    for name, group, values in cells:
        series.append((f'cell_info{{instance="{name}", name="{name}"}}', values))
        series.append((f'group_info{{instance="{name}", group="{group}"}}', values))
    chooser = BOARDS["cell"]["templating"]["list"][-1]["query"].removeprefix("query_result")
    check_answer(tmp_path, chooser, series, {'{name="alive"}': 1, '{name="dead"}': 1})


def test_bytes_that_were_fetched_earlier_in_the_range_are_no_saving(tmp_path):
    series = [
        ('group_info{group="roof"}', "1x20"),
        ("origin_bytes_total", "0x4 0+100x4 400x10"),
        ('response_bytes_total{outcome="hit"}', "0x15 0+100x4"),
    ]
    [panel] = (each for each, _ in panels() if each["title"] == "Saved in this time range")
    check_answer(tmp_path, panel["targets"][0]["expr"], series, {"{}": 0})


def test_the_alerts_pass_their_unit_tests_and_each_has_one():
    tests = GRAFANA / "prometheus/alerts.test.yml"
    output_of(require("promtool"), "test", "rules", tests)
    output_of(require("promtool"), "check", "config", GRAFANA / "prometheus/prometheus.yml")
    names = {rule["alert"] for rule in ALERTS if "alert" in rule}
    assert set(re.findall(r"- alertname: (\w+)", tests.read_text())) == names
    manual = (GRAFANA.parent / "docs/recipes/monitoring.md").read_text()
    assert set(re.findall(r"`(Edgeproxy\w+)`", manual)) == names


async def test_the_alerts_name_only_metrics_that_a_cell_has(cell):
    exposed = re.findall(r"^# TYPE (\w+)", (await cell.admin("/metrics")).body.decode(), re.M)
    used = re.findall(r"(?<!:)edgeproxy_\w+", " ".join(rule["expr"] for rule in ALERTS))
    assert {name.removesuffix("_bucket") for name in used} <= set(exposed)


class Prometheus:
    def __init__(self, directory, cells):
        targets = [{"targets": [str(cell.admin_address) for cell in cells]}]
        settings = {
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": [str(GRAFANA / "prometheus/alerts.yml")],
            "scrape_configs": [{"job_name": "any name", "static_configs": targets}],
        }
        (directory / "prometheus.yml").write_text(yaml.safe_dump(settings))
        self._address = f"127.0.0.1:{free_ports(1)[0]}"
        command = [require("prometheus"), f"--web.listen-address={self._address}"]
        command += [f"--config.file={directory}/prometheus.yml", f"--storage.tsdb.path={directory}"]
        self.process = subprocess.Popen(command, stderr=subprocess.DEVNULL)

    async def api(self, route, **parameters):
        url = f"http://{self._address}/api/v1/{route}"
        async with aiohttp.request("GET", url, params=parameters) as response:
            answer = await response.json()
        assert answer["status"] == "success", (parameters, answer)
        return answer["data"]

    async def query(self, expression, group):
        """As Grafana would ask, less the series that have no number."""
        values = {"$group": group, "$cell": "a", "$__rate_interval": "1m", "$__range": "30m"}
        for name, value in values.items():
            expression = expression.replace(name, value)
        series = (await self.api("query", query=expression))["result"]
        return [each for each in series if math.isfinite(float(each["value"][1]))]

    async def is_listening(self):
        assert self.process.poll() is None
        with suppress(aiohttp.ClientError):
            return await self.api("status/runtimeinfo")


async def watch_and_plan(group):
    chance, paths = (
        random.Random(0),
        [f"/{site}/{n}" for n in range(20) for site in ("films", "news")],
    )
    while True:
        for path in chance.choices(paths, [1 / rank for rank in range(1, 41)], k=40):
            assert (await chance.choice(group).get(path)).status == 200
        await group[0].rounds.plan_now()
        await asyncio.sleep(0.5)


async def test_every_panel_has_an_answer_for_a_loaded_group(origin, cells, tmp_path):
    require("prometheus")
    origin.file(None, content(10_000))
    # The files are too small to measure a link by.
    settings = {"capacity": "120kB", "origin_bandwidth": "1Gbit"}
    groups = {
        policy: await cells.group(2, group=policy, policy=policy, set=options, **settings)
        for policy, options in POLICIES.items()
    }
    prometheus = Prometheus(tmp_path, [cell for group in groups.values() for cell in group])
    unanswered = [
        (each, panel["title"], policy) for panel, policy in panels() for each in panel["targets"]
    ]

    async def all_are_answered():
        for entry in list(unanswered):
            target, _, group = entry
            if series := await prometheus.query(target["expr"], group):
                labels = set(re.findall(r"{{(\w+)}}", target["legendFormat"])) - {"of"}
                assert all(labels <= each["metric"].keys() for each in series), entry
                assert len(series) == 1 or "{{" in target["legendFormat"], entry
                unanswered.remove(entry)
        await asyncio.sleep(0.5)
        return not unanswered

    try:
        async with asyncio.TaskGroup() as tasks:
            loads = [tasks.create_task(watch_and_plan(group)) for group in groups.values()]
            await until(prometheus.is_listening)
            with suppress(TimeoutError):
                await until(all_are_answered, 90)
            for load in loads:
                load.cancel()
        assert [(title, target["legendFormat"]) for target, title, _ in unanswered] == []

        assert await prometheus.api("label/group/values") == sorted(POLICIES)
        chooser = BOARDS["cell"]["templating"]["list"][-1]["query"]
        offered = await prometheus.query(chooser.removeprefix("query_result"), "kelly")
        assert sorted(each["metric"]["name"] for each in offered) == ["a", "b"]
        [scraped] = (panel for panel, _ in panels() if panel["title"] == "Cells in touch")
        [count] = await prometheus.query(scraped["targets"][0]["expr"], "kelly")
        assert count["value"][1] == "2"
        [rules] = (await prometheus.api("rules"))["groups"]
        assert {(each["health"], each.get("state")) for each in rules["rules"]} <= {
            ("ok", state) for state in ("inactive", "pending", None)
        }
    finally:
        prometheus.process.kill()
        prometheus.process.wait()

"""The Compose file: its schema, and its services run as it says, all but Grafana."""

import json
import re
from urllib.parse import urlencode, urlsplit

import pytest
import yaml

from tests.support.deployed import check_group, new_secrets, tool
from tests.support.images import DOCKERFILE, this_machine
from tests.support.programs import output_of, require

COMPOSE = DOCKERFILE.with_name("compose.yaml")
CELLS = ["cell-1", "cell-2", "cell-3", "cell-4"]


def services(variables):
    def value_of(match):
        name, operator, otherwise = match.groups()
        assert variables.get(name) or operator == "-", f"{name} is not set"
        return variables.get(name) or otherwise

    listed = json.dumps(yaml.safe_load(COMPOSE.read_text())["services"])
    return json.loads(re.sub(r"\${(\w+):([-?])(.*?)}", value_of, listed))


def mounts_of(service):
    pairs = (each.split(":")[:2] for each in service.get("volumes", []))
    return {inside: COMPOSE.parent / name if "/" in name else name for name, inside in pairs}


def test_it_is_valid_confined_and_open_only_to_this_machine():
    output_of(tool("check-jsonschema"), "--builtin-schema=compose-spec", COMPOSE)
    listed = services(new_secrets())
    assert listed.keys() == {"origin", *CELLS, "prometheus", "grafana", "locust"}
    assert [name for name, each in listed.items() if "profiles" in each] == ["locust"]
    ports = [port for each in listed.values() for port in each.get("ports", [])]
    assert all(port.startswith("127.0.0.1:") for port in ports)
    assert len({port.split(":")[1] for port in ports}) == len(ports)
    assert all(each["read_only"] for each in listed.values())


@pytest.mark.parametrize("name", ["EDGEPROXY_SECRET", "EDGEPROXY_ADMIN_TOKEN", "GRAFANA_PASSWORD"])
def test_no_secret_has_a_default(name):
    assert new_secrets()[name] != new_secrets()[name]
    with pytest.raises(AssertionError, match=f"{name} is not set"):
        services(new_secrets() | {name: ""})


def test_one_variable_names_the_users_origin():
    listed = services(new_secrets() | {"EDGEPROXY_ORIGIN": "https://own.test"})
    assert {listed[name]["environment"]["EDGEPROXY_ORIGIN"] for name in CELLS} == {
        "https://own.test"
    }


def test_grafana_is_given_the_dashboards_and_their_source():
    listed = services(new_secrets())
    mounts, provisioning = mounts_of(listed["grafana"]), "/etc/grafana/provisioning"

    def provisioned(kind):
        [path] = mounts[f"{provisioning}/{kind}"].iterdir()
        return yaml.safe_load(path.read_text())

    [provider] = provisioned("dashboards")["providers"]
    home = listed["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    directory, _, name = home.rpartition("/")
    assert (directory, (mounts[directory] / name).exists()) == (provider["options"]["path"], True)
    [source] = provisioned("datasources")["datasources"]
    url = urlsplit(source["url"])
    assert listed[url.hostname]["ports"][0].endswith(f":{url.port}")
    scraping = mounts_of(listed[url.hostname])["/etc/prometheus"] / "prometheus.yml"
    interval = yaml.safe_load(scraping.read_text())["global"]["scrape_interval"]
    assert source["jsonData"]["timeInterval"] == interval


def test_its_services_make_a_group_that_locust_loads_and_prometheus_scrapes(network, images):
    secrets = new_secrets()
    listed = services(secrets)
    del listed["grafana"]
    up = {name: network.add(name) for name in listed}
    for name, service in listed.items():
        built = service.get("build")
        image = images[built.get("target", "cell")] if built else this_machine(require(name))
        up[name].create(
            image,
            args=service["command"],
            env=service.get("environment", {}),
            mounts=mounts_of(service),
            tmpfs=service.get("tmpfs", []),
        ).start()
    probe = listed["origin"]["healthcheck"]["test"][1:]
    network.wait_for(lambda: up["origin"].execute(*probe).returncode == 0)
    check_group(network, [up[name] for name in CELLS], secrets["EDGEPROXY_ADMIN_TOKEN"])
    assert up["cell-1"].execute(*images["cell"].healthcheck).returncode == 0
    assert "cell-4" in up["cell-1"].execute("edgeproxy", "status").stdout

    network.wait_for(lambda: up["locust"].get(8089, "/")[0])
    form = {"Content-Type": "application/x-www-form-urlencoded"}
    assert up["locust"].get(8089, "/swarm", form, "user_count=4&spawn_rate=4")[0] == 200

    def cells_with_viewers():
        query = urlencode({"query": "count(sum by (instance) (edgeproxy_requests_total) > 5)"})
        answer = up["prometheus"].json(9090, f"/api/v1/query?{query}")
        return [each["value"][1] for each in answer["data"]["result"]] if answer else []

    network.wait_for(lambda: cells_with_viewers() == ["4"])
    total = up["locust"].json(8089, "/stats/requests")["stats"][-1]
    assert (total["num_requests"] > 20, total["num_failures"]) == (True, 0)

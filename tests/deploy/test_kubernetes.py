"""The manifests: as Kustomize builds them: their schemas, and their pods run as they say."""

import shutil

import kubernetes_validate
import pytest
import yaml

from edgeproxy import __version__
from edgeproxy.config import Config
from edgeproxy.group.discovery import LOOK_EVERY_SECONDS
from edgeproxy.units import parse_size
from tests.support.deployed import check_group, new_secrets, tool
from tests.support.images import DOCKERFILE, this_machine
from tests.support.programs import output_of, require

RELEASES = ("1.29", "1.37")
DNS_CACHE_SECONDS = 30
"""CoreDNS's, as the Kubernetes manual gives it under "Stable Network ID"."""


@pytest.fixture(params=["as it is", "with redis"])
def manifests(request, tmp_path):
    example = (
        shutil.copytree(DOCKERFILE.with_name("kubernetes"), tmp_path / "kubernetes") / "example"
    )
    if request.param == "with redis":
        file = example / "kustomization.yaml"
        file.write_text(
            file.read_text().replace("# - ../components/redis", "- ../components/redis")
        )
    built = list(yaml.safe_load_all(output_of(tool("kubectl"), "kustomize", example)))
    assert ("EDGEPROXY_REGISTRY" in one(built, "ConfigMap")["data"]) == ("redis" in request.param)
    return built


def of_kind(manifests, *kinds):
    return [each for each in manifests if each["kind"] in kinds]


def one(manifests, kind):
    [found] = of_kind(manifests, kind)
    return found


def services_of(manifests, template):
    labels = template["metadata"]["labels"].items()
    services = of_kind(manifests, "Service")
    return [each for each in services if each["spec"]["selector"].items() <= labels]


def test_they_are_valid_and_agree_with_each_other(manifests):
    for each in manifests:
        for release in RELEASES:
            kubernetes_validate.validate(each, release, strict=True)
    for workload in of_kind(manifests, "StatefulSet", "Deployment"):
        template = workload["spec"]["template"]
        [container] = template["spec"]["containers"]
        assert container["securityContext"]["readOnlyRootFilesystem"]
        assert container["resources"]["limits"].keys() == {"cpu", "memory"}
        ports = {each["name"]: each["containerPort"] for each in container["ports"]}
        offered = [
            port for each in services_of(manifests, template) for port in each["spec"]["ports"]
        ]
        assert {port["targetPort"] for port in offered} == ports.keys()
        assert all(port["port"] in (80, ports[port["targetPort"]]) for port in offered)

    cells, settings = one(manifests, "StatefulSet")["spec"], one(manifests, "ConfigMap")["data"]
    pod = cells["template"]["spec"]
    [headless] = (each for each in of_kind(manifests, "Service") if each["spec"].get("clusterIP"))
    assert headless["metadata"]["name"] == cells["serviceName"]
    assert headless["spec"]["publishNotReadyAddresses"]
    assert one(manifests, "PodDisruptionBudget")["spec"]["selector"] == cells["selector"]
    assert one(manifests, "NetworkPolicy")["spec"]["podSelector"] == cells["selector"]
    [container], [claim] = pod["containers"], cells["volumeClaimTemplates"]
    pause = int(container["lifecycle"]["preStop"]["exec"]["command"][-1])
    assert pod["terminationGracePeriodSeconds"] > pause + Config.drain_timeout
    storage = parse_size(claim["spec"]["resources"]["requests"]["storage"] + "B")
    assert parse_size(settings["EDGEPROXY_CAPACITY"]) < 0.9 * storage
    assert container["image"].endswith(f":{__version__}")


def test_an_upgrade_waits_until_siblings_have_found_the_new_pod(manifests):
    """The wait must be the probe's: under Parallel, minReadySeconds may be ignored."""
    [container] = one(manifests, "StatefulSet")["spec"]["template"]["spec"]["containers"]
    found_within = DNS_CACHE_SECONDS + LOOK_EVERY_SECONDS + Config.sibling_timeout
    assert container["readinessProbe"]["initialDelaySeconds"] > found_within


def environment_of(container, manifests, metadata, secrets):
    maps = {each["metadata"]["name"]: each["data"] for each in of_kind(manifests, "ConfigMap")}
    environment = {}
    for source in container.get("envFrom", []):
        environment |= maps[source["configMapRef"]["name"]]
    for each in container.get("env", []):
        match each["valueFrom"]:
            case {"fieldRef": {"fieldPath": path}}:
                environment[each["name"]] = metadata[path.removeprefix("metadata.")]
            case {"secretKeyRef": {"name": "edgeproxy", "key": key} as reference}:
                if key in secrets or not reference.get("optional"):
                    environment[each["name"]] = secrets[key]
    return environment


def create_pods(network, manifests, workload, images, secrets):
    spec, template = workload["spec"], workload["spec"]["template"]
    [container], security = template["spec"]["containers"], template["spec"]["securityContext"]
    is_ours = "/edgeproxy:" in container["image"]
    image = images["cell"] if is_ours else this_machine(require("redis-server"))
    user = "{runAsUser}:{runAsGroup}".format_map(security) if "runAsUser" in security else None
    aliases = [each["metadata"]["name"] for each in services_of(manifests, template)]
    for ordinal in range(spec["replicas"]):
        name = f"{workload['metadata']['name']}-{ordinal}"
        volumes = container.get("volumeMounts", [])
        yield network.add(name, *aliases).create(
            image,
            command=container.get("command"),
            args=container.get("args"),
            env=environment_of(
                container, manifests, workload["metadata"] | {"name": name}, secrets
            ),
            user=user,
            mounts={each["mountPath"]: f"{each['name']}-{name}" for each in volumes},
        )


def test_their_pods_make_a_group(manifests, network, images):
    secrets, stateful = new_secrets(), one(manifests, "StatefulSet")
    for workload in of_kind(manifests, "Deployment"):
        for pod in create_pods(network, manifests, workload, images, secrets):
            pod.start()
    network.wait_for(lambda: network.containers["edgeproxy-origin-0"].get(8000, "/")[0])
    cells = [pod.start() for pod in create_pods(network, manifests, stateful, images, secrets)]
    check_group(network, cells, token := secrets["EDGEPROXY_ADMIN_TOKEN"])

    [container] = stateful["spec"]["template"]["spec"]["containers"]
    ports = {each["name"]: each["containerPort"] for each in container["ports"]}
    for kind in ("startup", "readiness", "liveness"):
        probe = container[f"{kind}Probe"]["httpGet"]
        assert cells[0].get(ports[probe["port"]], probe["path"])[0] == 200
    assert (
        cells[0].execute(container["lifecycle"]["preStop"]["exec"]["command"][0], "0").returncode
        == 0
    )

    def fleet():
        return cells[0].json(9180, "/api/v1/fleet", {"Authorization": f"Bearer {token}"})

    shown = network.wait_for(lambda: (each := fleet()) and len(each["cells"]) == 4 and each)
    assert {each["group"] for each in shown["cells"]} == {stateful["metadata"]["namespace"]}
    assert bool(shown["registry"]) == ("edgeproxy-registry-0" in network.containers)
    assert cells[-1].stop() == 0

"""The Dockerfile. `make image-test` runs all of this directory's containers from the real image."""

import json
import os

import pytest

from edgeproxy import __version__
from tests.support.deployed import fetch_video, tool
from tests.support.images import DOCKERFILE
from tests.support.programs import output_of

VOLUME = "/var/cache/edgeproxy"


def test_hadolint_finds_nothing():
    assert output_of(tool("hadolint"), DOCKERFILE) == ""


def test_locust_comes_from_the_extra_that_lists_all_that_the_locustfiles_need():
    stage = DOCKERFILE.read_text().partition(" AS loadtest\n")[2].partition("\nFROM ")[0]
    assert "'.[loadtest]'" in stage


def test_an_origin_is_all_that_a_cell_needs(network, images):
    image = images["cell"]
    origin = network.add("origin").create(image, args=["origin", "--listen=0.0.0.0:8000"]).start()
    cell = network.add("cell").create(
        image, env={"EDGEPROXY_ORIGIN": "http://origin:8000"}, mounts={VOLUME: "store"}
    )
    assert cell.execute(*image.healthcheck).returncode == 1
    assert cell.execute("id", "-u").stdout == "10001\n"
    assert "Read-only" in cell.execute("touch", "/opt/edgeproxy/x").stderr
    network.wait_for(lambda: origin.get(8000, "/")[0])
    for outcomes in (["origin", "hit"], ["hit"]):
        cell.start()
        network.wait_for(lambda: cell.execute(*image.healthcheck).returncode == 0)
        assert [fetch_video(cell) for _ in outcomes] == outcomes
        assert cell.get(9180, "/metrics")[0] is None
        assert cell.stop() == 0, cell.log


def test_compiled_policies_are_cached_on_the_volume(network, images, tmp_path):
    cell = network.add("cell").create(images["cell"], mounts={VOLUME: "store"})
    problem = {
        "cells": [{"name": f"c{n}", "capacity": 1000} for n in range(64)],
        "items": [{"key": f"/{n}", "size": 1 + n % 9, "rate": 1 / (n + 1)} for n in range(2000)],
        "sibling_delay": 0.1,
        "origin_delay": 1,
    }
    volume = tmp_path / "volumes" / "store"
    (volume / "problem.json").write_text(json.dumps(problem))
    done = cell.execute("edgeproxy", "plan", f"{VOLUME}/problem.json", "--policy=closer")
    assert done.returncode == 0, done.stderr
    assert list(volume.glob("numba/*/*.nbc"))


def test_buildah_runs_it_and_a_new_volume_would_be_the_users(buildah, images):
    if buildah is None:
        pytest.skip("only make image-test builds the image")
    printed = buildah("run", "--isolation=chroot", "cell", "edgeproxy", "--version")
    assert printed == f"edgeproxy {__version__}"
    assert os.stat(images["cell"].files["/var"] / "cache/edgeproxy").st_uid == 10001
    config = json.loads(buildah("inspect", "--type=image", "cell"))["Docker"]["config"]
    assert list(config["Volumes"]) == [VOLUME]
    assert "/source" not in images["cell"].files

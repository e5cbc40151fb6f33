"""What must hold of a group, however it was deployed."""

import json
import sys
from pathlib import Path

from edgeproxy.demo.catalogue import Catalogue, mp4_path
from tests.support.images import DOCKERFILE
from tests.support.programs import output_of

VIDEO = mp4_path(1)


def tool(name):
    """One that the test extra has installed."""
    return Path(sys.executable).with_name(name)


def new_secrets():
    return dict(line.split("=") for line in output_of(DOCKERFILE.with_name("new-secrets")).split())


def fetch_video(cell):
    """Checks all 12 MB of it, and gives the outcome."""
    video = Catalogue(titles=100, seconds=60, seed=0).find(VIDEO)
    status, headers, body = cell.get(8080, VIDEO)
    assert (status, body == b"".join(video.read(0, video.size))) == (200, True), cell.log
    return headers["Cache-Status"].rpartition("=")[2]


def check_group(network, cells, token):
    """They join, share a video, guard the admin port, and pass a purge on."""
    bearer = {"Authorization": f"Bearer {token}"}

    def has_joined(cell):
        status = cell.json(9180, "/api/v1/status", bearer)
        ups = status and status["ready"] and [each["up"] for each in status["siblings"]]
        return ups == [True] * (len(cells) - 1)

    network.wait_for(lambda: all(map(has_joined, cells)))
    assert [fetch_video(cell) for cell in cells[:2]] in (["origin", "sibling"], ["origin", "hit"])
    assert {cell.get(9180, "/")[0] for cell in cells} == {401}
    _, _, job = cells[-1].get(9180, "/api/v1/purge", bearer, json.dumps({"urls": [VIDEO]}))
    reached = {each["name"] for each in json.loads(job)["cells"] if each["reached"]}
    assert reached == {cell.name for cell in cells}
    assert fetch_video(cells[0]) == "origin"
    assert not any("Traceback" in cell.log or "is ignored" in cell.log for cell in cells)

"""Real processes in front of a private bucket. moto plays S3, and checks every signature."""

import os
import re
import signal
from pathlib import Path
from urllib.parse import quote

import pytest

from tests.support.buckets import KEYS, Moto, shows_a_key, use_variables
from tests.support.cells import until
from tests.support.origin import MIB, content
from tests.support.programs import require
from tests.support.recipes import Terminal, blocks, steps

PAGE = (Path(__file__).parents[2] / "docs/recipes/private-bucket.md").read_text()
FILM = content(10 * MIB + 17)


def example(language):
    return blocks(PAGE, language)[0]


@pytest.fixture
async def moto(monkeypatch, tmp_path):
    use_variables(monkeypatch, tmp_path, KEYS)
    with Moto.started() as server:
        await server.make_bucket("films")
        server.s3.put_object(Bucket="films", Key="vod/a.mp4", Body=FILM)
        yield server


async def test_the_manuals_recipe_and_a_change_of_keys(moto, processes, tmp_path):
    require("curl")
    toml, count = re.subn(r"https://[\w.-]+", f"{moto.url}/films", example("toml"))
    assert count == 1
    (tmp_path / "cell.toml").write_text(toml)
    keys = example("ini").replace("YOUR_KEY_ID", moto.key_id)
    (tmp_path / "credentials").write_text(keys)
    cell = await processes.serve(config="cell.toml", log_level="debug", access_log="access.log")

    refused = await cell.get("/vod/a.mp4")
    assert (refused.status, refused.body) == (403, b"")
    assert "answered 403 (SignatureDoesNotMatch) to a request signed for eu-west-1" in cell.log
    (tmp_path / "credentials").write_text(keys.replace("YOUR_SECRET_KEY", moto.secret))
    cell.process.send_signal(signal.SIGHUP)
    await until(lambda: "reloaded 1 routes" in cell.log)

    moto.s3.put_object(Bucket="films", Key="vod/b.mp4", Body=b"film")
    places = {"http://127.0.0.1:8080/vod/a.mp4": f"{cell.url}/vod/b.mp4"}
    await Terminal(tmp_path).follow(*steps(PAGE, places))

    seek = await cell.get("/vod/a.mp4", {"Range": f"bytes={5 * MIB - 9}-{6 * MIB}"})
    assert (seek.status, seek.body == FILM[5 * MIB - 9 : 6 * MIB + 1]) == (206, True)
    assert (await cell.get("/vod/a.mp4")).body == FILM
    assert await cell.outcomes("/vod/a.mp4") == ["hit"]
    for name in ("a b", "a+b", "100%", "é日本", "~a*b:c=d", "a//b", "a?b&c#d"):
        moto.s3.put_object(Bucket="films", Key=name, Body=name.encode())
        assert (await cell.get("/" + quote(name, safe="/+*:=&"))).body == name.encode()
    assert (await cell.get("/absent")).status == 404
    for target, method in (("/", "GET"), ("/vod/a.mp4?acl", "GET"), ("/vod/a.mp4", "DELETE")):
        assert (await cell.get(target, method=method)).status == 403

    cell.process.terminate()
    assert await cell.exit_status() == 0
    logs = cell.log + (tmp_path / "access.log").read_text()
    assert not (moto.key_id in logs or moto.secret in logs or shows_a_key(logs))


async def test_a_group_fetches_a_film_from_the_bucket_once(moto, processes):
    environment = {
        "AWS_ACCESS_KEY_ID": moto.key_id,
        "AWS_SECRET_ACCESS_KEY": moto.secret,
        "AWS_SESSION_TOKEN": "",
        "EDGEPROXY_ROUTES": '[{path = "/films", s3 = {}, lifetime = [{default = "1d"}]}]',
    }
    a, b = await processes.group(2, origin=moto.url, environment=environment)
    for start in range(0, len(FILM), 4 * MIB):
        part = await a.get("/films/vod/a.mp4", {"Range": f"bytes={start}-{start + 4 * MIB - 1}"})
        assert part.body == FILM[start : start + 4 * MIB]
    assert (await b.get("/films/vod/a.mp4")).body == FILM
    assert sum([await each.metric("origin_bytes_total") for each in (a, b)]) == len(FILM)
    assert (await b.get("/films")).status == 403


async def test_the_policys_process_is_not_given_the_keys(processes, install, monkeypatch, tmp_path):
    use_variables(monkeypatch, tmp_path, KEYS)
    source = (
        "import os, pathlib\n"
        "from edgeproxy_policies.closer import Closer\n"
        f"pathlib.Path({str(tmp_path)!r}, f'seen-{{os.getpid()}}').write_text(str(os.environ))\n"
    )
    search_path = os.environ.get("PYTHONPATH", "")
    install("nosy", source, name="nosy", target="Closer")
    monkeypatch.setenv("PYTHONPATH", search_path, prepend=os.pathsep)
    route = {"EDGEPROXY_ROUTES": '[{origin = "http://127.0.0.1:9/films", s3 = {}}]'}
    cell = await processes.serve(policy="nosy", environment=route)
    seen = [each for each in tmp_path.glob("seen-*") if each.name != f"seen-{cell.process.pid}"]
    assert seen
    assert [each.name for each in seen if shows_a_key(each.read_text())] == []

"""The access log."""

import json
import os
import re
from datetime import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeproxy.errors import UserError
from edgeproxy.observe.redaction import Redactor
from tests.support.cells import until
from tests.support.origin import MIB, File, Gate, Halves, content


@pytest.fixture
def path(tmp_path):
    return tmp_path / "access.log"


def entries(path):
    return [json.loads(line) for line in path.read_bytes().splitlines()]


async def test_json_lines_have_what_a_replay_needs(origin, cells, path, clock):
    cell = await cells.start(name="roof", access_log=path)
    size = 2 * MIB + 5
    origin.file("/v", content(size))
    origin.file("/s", b"small")
    origin.file("/p", b"private", {"Cache-Control": "private"})
    origin.file("/c", b"chunked", chunked=True)
    asked = [("/v", {"Range": "bytes=5-9"}), ("/v", {"Range": "bytes=0-0"}), ("/v", {}), ("/s", {})]
    asked += [("/s?CMCD=1", {}), ("/p", {"Range": "bytes=-2"}), ("/c", {}), ("/s", {"Host": "a b"})]
    for each in asked:
        await cell.get(*each)
    await cell.stop()
    lines = entries(path)
    assert [
        [line[k] for k in ("status", "outcome", "range", "size", "bytes")] for line in lines[:-1]
    ] == [
        [206, "origin", [5, 9], size, 5],
        [206, "hit", [0, 0], size, 1],
        [200, "hit", None, size, size],
        [200, "origin", None, 5, 5],
        [200, "hit", None, 5, 5],
        [206, "pass", [5, 6], 7, 2],
        [200, "origin", None, 7, 7],
    ]
    assert (lines[-1]["status"], lines[-1]["outcome"], lines[-1]["target"]) == (400, "error", None)
    assert lines[2]["key"] != lines[3]["key"] == lines[4]["key"]
    for line in lines:
        assert (line["cell"], line["client"], line["complete"]) == ("roof", "127.0.0.1", True)
        assert 0 <= line["delay_s"] <= line["duration_s"]
        began = datetime.fromisoformat(line["time"]).timestamp()
        assert began + line["duration_s"] == pytest.approx(clock.now, abs=0.01)


async def test_a_viewer_that_leaves_and_a_cut_are_logged(origin, cells, path):
    cell = await cells.start(access_log=path)
    gate = origin.add("/slow", Gate(File(b"late")))
    halves = origin.add("/cut", Halves(b"1234"))
    async with cell.connect() as viewer:
        viewer.send("/slow")
        await gate.reached.wait()
    await until(lambda: entries(path))
    halves.breaks = halves.changes = True
    halves.go_on.set()
    await cell.get("/cut")
    await cell.stop()
    logged = [[line[k] for k in ("status", "bytes", "size", "complete")] for line in entries(path)]
    assert logged == [[499, 0, None, False], [200, 2, 4, False]]


async def test_the_combined_format_keeps_hostile_text_as_text(origin, cells, path):
    cell = await cells.start(access_log=path, access_log_format="combined", access_log_redact="u")
    origin.file(None, b"12345")
    headers = {"User-Agent": 'a" \\\t\xe9', "Referer": "http://p.test/?token=t"}
    await cell.get('/"a?u=me&v=1', headers)
    await cell.get("/a", {"Host": "a b"})
    await cell.stop()
    lines = re.sub(
        r"\[\d\d/\w{3}/\d{4}:\d\d:\d\d:\d\d \+0000\]", "T", path.read_text()
    ).splitlines()
    assert lines[0] == (
        r'127.0.0.1 - - T "GET /\x22a?u=REDACTED&v=1 HTTP/1.1" 200 5 '
        r'"http://p.test/?token=REDACTED" "a\x22 \x5C\x09\xE9"'
    )
    assert re.fullmatch(r'127.0.0.1 - - T "-" 400 \d+ "-" "-"', lines[1])


async def test_json_holds_no_credential_and_any_bytes(origin, cells, path):
    cell = await cells.start(access_log=path)
    headers = {"Authorization": "hush", "Cookie": "a=hush", "User-Agent": '"\xff'}
    for token in ("hush1", "hush2"):
        await cell.get(f"/a?Signature={token}", headers)
    await cell.stop()
    first, second = entries(path)
    assert "hush" not in path.read_text()
    assert (first["user_agent"], first["key"] == second["key"]) == ('"\\xff', False)


@pytest.mark.parametrize(
    ("url", "logged"),
    [
        ("/a?lang=en&expires=5&stream=1", "/a?lang=en&expires=5&stream=1"),
        ("/a?X-Amz-Credential=s&b&X-Amz-Signature=s", "/a?X-Amz-Credential=R&b&X-Amz-Signature=R"),
        ("/a?%74oken=s", "/a?%74oken=R"),
        ("/a?next=%2Fb%3Ftoken%3Ds&v=1", "/a?next=R&v=1"),
        ("/exp=1~acl=x~hmac=s/a.ts", "/exp=R/a.ts"),
        ("/a;jsessionid=s", "/a;jsessionid=R"),
        ("/eyJhbGciOiJI.eyJzdWIi.c2ln/a?t=eyJhbGciOiJI.e30.x", "/R/a?t=R"),
    ],
)
def test_tokens_are_redacted_wherever_they_stand(url, logged):
    assert Redactor(())(url.encode()).decode() == logged.replace("R", "REDACTED")


@given(st.binary(max_size=30), st.sampled_from([b"?", b"?x&"]), st.binary(max_size=30))
def test_no_surroundings_uncover_a_token(before, joint, after):
    url = before.replace(b"?", b"") + joint + b"token=0123456789&" + after
    assert b"0123456789" not in Redactor(())(url)


async def test_reopening_follows_a_rotation_and_survives_a_failure(origin, cells, path, caplog):
    cell = await cells.start(access_log=path)
    await cell.get("/1")
    await until(lambda: entries(path))
    rotated = path.rename(path.with_suffix(".1"))
    path.mkdir()
    cell.reopen_access_log()
    await cell.get("/2")
    await until(lambda: len(entries(rotated)) == 2)
    path.rmdir()
    cell.reopen_access_log()
    await cell.get("/3")
    await cell.stop()
    assert [line["target"] for line in entries(path)] == ["/3"]
    assert "cannot reopen" in caplog.text


async def test_a_log_that_blocks_costs_lines_and_no_response(origin, cells, path, monkeypatch):
    monkeypatch.setattr("edgeproxy.observe.access_log.MAX_QUEUED_BYTES", 100_000)
    os.mkfifo(path)
    reader = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    cell = await cells.start(access_log=path)
    origin.file("/a")
    async with cell.connect() as viewer:
        for _ in range(200):
            assert (await viewer.request("/a", {"User-Agent": "x" * 5000})).body == b"content"
    assert await cell.metric("access_log_dropped_total") > 100
    os.close(reader)


async def test_a_log_that_cannot_be_opened_stops_the_start(cells, path):
    with pytest.raises(UserError, match="access_log: cannot open"):
        await cells.start(access_log=path / "below")

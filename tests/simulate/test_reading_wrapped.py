"""Lines inside what collectors and container runtimes put round them."""

import json
import time

import pytest

from edgeproxy.errors import UserError
from edgeproxy.simulate.reading import source
from edgeproxy.simulate.reading.findings import Reason
from tests.simulate import test_reading_formats as formats
from tests.simulate.test_reading import read_fixture  # noqa: F401
from tests.simulate.test_reading_formats import NOON, common, log

AT = "2024-03-01T12:00:09.123456789Z"
MESSAGES = [
    "/docker-entrypoint.sh: Configuration complete; ready for start up",
    '2024/03/01 12:00:00 [error] 7#7: *1 open() failed, request: "GET /gone HTTP/1.1"',
    "[Fri Mar 01 12:00:00.1 2024] [mpm_event:notice] [pid 1] AH00489: resuming",
    "I0301 12:00:00.000000       7 controller.go:190] reloading",
]


def docker(line, ending="\n"):
    return json.dumps({"log": line + ending, "stream": "stdout", "time": AT})


def quoted(line):
    return '"' + line.replace('"', '""') + '"'


PREFIXES = [
    *("Mar  1 12:00:00 edge1 nginx: ", "<190>Mar 11 12:00:00 edge1.example.com nginx[12]: "),
    *("<190>Mar  1 12:00:00 nginx: ", "Mar 01 12:00:00 192.0.2.99 docker/5f3a[9]: ", "<190>"),
    *("2024-03-01T12:00:00.5+01:00 edge1 nginx[12]: ", "2024-03-01T12:00:00+0100 edge1 web: "),
    *("Fri 2024-03-01 12:00:00 UTC edge1 nginx[1]: ", "[  12.500000] edge1 nginx[1]: "),
    *(f"<190>1 {AT} edge1 nginx 12 - - ", f'99 <190>1 {AT} e n - ID [a b="c\\"]"][d e="f"] '),
    *("web-1  | ", "\x1b[36mweb_1  |\x1b[0m ", f"web.1.x9@node    | {AT} ", f"{AT} "),
    *(f"[pod/web-5f/nginx] {AT} ", f"{AT} stdout F ", f'{AT} {{app="web", pod="a"}}   '),
    *("access.log:", "/var/log/nginx/access.log.2.gz:17:", "syslog:Mar  1 12:00:00 e nginx: "),
]
WRAPPERS = [
    *(prefix.__add__ for prefix in PREFIXES),
    docker,
    "mär 01 12:00:00 edge1 nginx[1]: ".__add__,
    lambda line: docker(f"Mar  1 12:00:00 edge1 nginx: {line}"),
    lambda line: json.dumps({"__REALTIME_TIMESTAMP": "1", "_HOSTNAME": "e", "MESSAGE": line}),
    lambda line: json.dumps({"MESSAGE": list(f"\x1b[0m{line}".encode())}),
    lambda line: json.dumps({"date": 1.5, "log": f"{AT} stdout F {line}", "kubernetes": {"a": 1}}),
    lambda line: f"{AT}\tnginx.access\t{json.dumps({'message': line})}",
    lambda line: f"nginx: [1.5, {json.dumps({'log': line})}]",
    lambda line: json.dumps({"file": "/a.log", "host": "e", "message": line}),
    lambda line: json.dumps({"log": {"file": {"path": "/a.log"}}, "event": {"original": line}}),
    lambda line: json.dumps({"labels": {}, "line": line, "timestamp": AT}),
    lambda line: json.dumps({"streams": [{"stream": {}, "values": [["1", line]]}]}),
    lambda line: json.dumps({"logEvents": [{"id": "1", "timestamp": 1, "message": line}]}),
]
WRITERS = [common, formats.virtual_host, formats.squid, formats.own_json, formats.elb]
WRITERS += [formats.lancache, formats.envoy]


@pytest.mark.parametrize("wrap", WRAPPERS, ids=range(len(WRAPPERS)))
def test_wrapping_changes_nothing_and_messages_are_counted(read, wrap):
    for write in WRITERS:
        plain = read(log(write))
        got = read("\n".join(map(wrap, [*MESSAGES * 2, *log(write).splitlines(), *MESSAGES])))
        assert got.rows == plain.rows
        assert got.skipped == plain.skipped | {Reason.MESSAGE: 12}
        assert "was taken off (6 lines)" in got.notes


@pytest.mark.parametrize("prefix", ["", "Mar  1 12:00:00 edge1 cron[1]: "])
def test_messages_may_come_first_and_outnumber_requests(read, monkeypatch, prefix):
    monkeypatch.setattr(source, "CHUNK_BYTES", 1000)
    got = read("".join(f"{prefix}{line}\n" for line in MESSAGES * 100) + log(common))
    assert (got.rows, got.skipped[Reason.MESSAGE]) == (read(log(common)).rows, 400)


def test_wrapping_may_begin_in_the_middle(read):
    got = read(log(common) + log(lambda *request: f"{AT} {common(*request)}"))
    assert got.rows == read(log(common) * 2).rows


def test_a_log_services_table(read):
    got = read(
        log(lambda *request: f"{AT},{quoted(common(*request))},e", "@timestamp,@message,a\n")
    )
    assert got.rows == read(log(common)).rows


@pytest.mark.parametrize("chunk_bytes", [50, 1 << 18])
def test_lines_that_come_in_parts_are_joined(read, monkeypatch, chunk_bytes):
    monkeypatch.setattr(source, "CHUNK_BYTES", chunk_bytes)
    target = "/" + "a" * 17_000
    line = common(1, "c", "GET", target, 200, 5)
    cri = [f"stdout P {line[:9]}", f"stderr F {MESSAGES[1]}", f"stdout P {line[9:70]}"]
    cri += [f"stdout F {line[70:]}", "stdout P cut"]
    in_docker = f"{docker(line[:16_384], '')}\n{docker(line[16_384:])}"
    got = read("\n".join(f"{AT} {each}" for each in cri), in_docker)
    assert (got.urls, got.skipped) == ([target] * 2, {Reason.MESSAGE: 1, Reason.UNFINISHED: 1})


def test_several_records_in_a_line_keep_its_number(read):
    events = [{"message": line} for line in log(common).splitlines()]
    got = read("\n" + json.dumps({"logEvents": events}))
    assert got.rows == read(log(common)).rows
    assert [each.place[-6:] for each in got.trace.skipped] == ["line 2"] * 2


def test_json_with_no_time_takes_its_wrappers(read):
    assert read('2024-03-01T13:00:00+01:00\ttag\t{"path":"/a","size":5}').times == [NOON]


@pytest.mark.parametrize(
    "wrap",
    [
        lambda line: json.dumps({"payload": line}),
        *(each.__add__ for each in ("web-5f nginx ", f"{AT} e nginx 12 - - ", f"{AT} ecs/web/5 ")),
    ],
)
def test_a_combined_line_is_found_in_a_wrapper_that_is_not_known(read, wrap):
    line = common(1, "192.0.2.1", "GET", "/a", 200, 5)
    assert read(wrap(line)).rows == read(line).rows


def test_a_requests_own_field_is_not_opened(read):
    line = {"url": "/a", "bytes": 9, "status": 200, "body": '{"file": "b", "size": 1}'}
    assert read(json.dumps(line)).urls == ["/a"]


def test_chosen_columns_are_looked_for_in_the_envelope_first(read):
    line = json.dumps({"clip": "x", "size": 9, "message": '{"clip": "y", "size": 1}'})
    assert read(line, columns={"key": "clip"}).sizes == [9]
    assert read(docker('{"clip": "y", "size": 1}'), columns={"key": "clip"}).sizes == [1]


@pytest.mark.parametrize(
    "piece",
    [
        *("a ", "[a] ", '"', '\\"', "a:", "a: ", "1", " ", "{", '{"a":', "<1>", "\x1b[", ", ", "."),
        *(f"{AT} ", '" "', "bytes=1", "a-", "a.", '[a] "', "|", "a=", "-"),
    ],
)
def test_a_hostile_line_takes_no_longer_than_its_length_warrants(read, piece):
    junk = piece * (60_000 // len(piece))
    started = time.process_time()
    for write in (common, formats.squid, formats.envoy, formats.haproxy, formats.lancache):
        good = write(1, "192.0.2.1", "GET", "/a", 206, 5)
        cuts = (0, len(good) // 3, len(good) * 2 // 3, len(good))
        lines = [good] * 5 + [f"{good[:cut]} {junk}" for cut in cuts]
        assert read("\n".join(lines)).trace.request_count >= 5
    with pytest.raises(UserError):
        read(junk)
    assert time.process_time() - started < 5

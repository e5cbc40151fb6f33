"""Other servers' and CDNs' names for fields, and layouts that the user pastes."""

import json
import re

import pytest

from edgeproxy.errors import UserError
from edgeproxy.simulate.reading import source
from edgeproxy.simulate.reading.findings import Reason
from tests.simulate.test_reading import MIB, crc, read_fixture  # noqa: F401
from tests.simulate.test_reading_formats import NOON

ISO, LATER, LOCAL = "2024-03-01T12:00:00Z", "2024-03-01T12:00:09Z", "01/Mar/2024:13:00:00 +0100"
IP, URL = "192.0.2.1", "https://h.example:443/a.ts?v=1"
EXPECTED = [(NOON, crc(IP), "h.example/a.ts?v=1", 700)]
# Each has METHOD and STATUS where those go.
OBJECTS = {
    "traefik": f"""{{"ClientAddr":"{IP}:5","ClientHost":"{IP}","DownstreamContentSize":700,
        "DownstreamStatus":STATUS,"OriginStatus":0,"RequestContentSize":0,"RequestHost":"h.example",
        "RequestMethod":"METHOD","RequestPath":"/a.ts?v=1","StartUTC":"{ISO}","level":"info",
        "msg":"","time":"{LATER}"}}""",
    "caddy": f"""{{"level":"info","ts":{NOON}.0,"logger":"http.log.access","msg":"handled request",
        "request":{{"remote_ip":"{IP}","proto":"HTTP/2.0","method":"METHOD","host":"h.example",
        "uri":"/a.ts?v=1","headers":{{"Accept":["*/*"]}}}},"bytes_read":0,"user_id":"","size":700,
        "status":STATUS,"resp_headers":{{"Server":["Caddy"]}}}}""",
    "envoy": f"""{{"start_time":"{ISO}","method":"METHOD","path":"/a.ts?v=1","bytes_received":0,
        "response_code":STATUS,"bytes_sent":700,"authority":"h.example","x_forwarded_for":null,
        "upstream_host":"10.0.0.1:80","downstream_remote_address":"{IP}:5"}}""",
    "nginx": f"""{{"time_local":"{LOCAL}","remote_addr":"{IP}","host":"h.example","uri":"/a.ts",
        "args":"v=1","request":"METHOD /a.ts?v=1 HTTP/1.1","status":"STATUS","hostname":"edge1",
        "body_bytes_sent":"700","request_time":"0.1","upstream_status":"200"}}""",
    "ingress-nginx": f"""{{"time":"{ISO}","remote_addr":"{IP}","bytes_sent":700,"status":STATUS,
        "vhost":"h.example","path":"/a.ts","request_query":"v=1","method":"METHOD"}}""",
    "fastly": f"""{{"timestamp":"2024-03-01T12:00:00+0000","client_ip":"{IP}","host":"h.example",
        "url":"/a.ts?v=1","request_method":"METHOD","response_state":"HIT",
        "response_status":STATUS,"response_body_size":700,"fastly_is_edge":true}}""",
    "akamai": f"""{{"reqTimeSec":"{NOON}.000","cliIP":"{IP}","reqHost":"h.example","range":"-",
        "reqMethod":"METHOD","reqPath":"a.ts","queryStr":"v=1","statusCode":"STATUS","bytes":"300",
        "objSize":"700","totalBytes":"999","cacheStatus":"1"}}""",
    "google": f"""{{"httpRequest":{{"requestMethod":"METHOD","requestUrl":"{URL}","status":STATUS,
        "requestSize":"9","responseSize":"700","remoteIp":"{IP}"}},"timestamp":"{ISO}",
        "resource":{{"type":"http_load_balancer"}},"receiveTimestamp":"{LATER}"}}""",
    "azure": f"""{{"records":[{{"time":"2024-03-01T12:00:00.0000000Z","resourceId":"/X",
        "properties":{{"httpMethod":"METHOD","requestUri":"{URL}","requestBytes":"9",
        "responseBytes":"700","clientIp":"{IP}","httpStatusCode":"STATUS"}}}}]}}""",
    "cloudfront": f"""{{"timestamp(ms)":"{NOON}000","c-ip":"{IP}","cs-method":"METHOD",
        "cs(Host)":"d1.example","x-host-header":"h.example","cs-uri-stem":"/a.ts",
        "cs-uri-query":"v=1","sc-status":"STATUS","sc-bytes":"999","sc-content-len":"700"}}""",
    "ecs": f"""{{"@timestamp":"{ISO}","source":{{"ip":"{IP}"}},"host":{{"name":"edge1"}},
        "url":{{"domain":"h.example","path":"/a.ts","query":"v=1"}},"log":{{"file":{{"path":"/l"}}}},
        "http":{{"request":{{"method":"METHOD"}},
        "response":{{"status_code":STATUS,"body":{{"bytes":700}}}}}}}}""",
    "filebeat": f"""{{"@timestamp":"{ISO}","nginx":{{"access":{{"remote_ip":"{IP}","url":"{URL}",
        "method":"METHOD","response_code":STATUS,"body_sent":{{"bytes":700}}}}}}}}""",
    "traffic server": f"""{{"cqtq":"{NOON}.000","chi":"{IP}","cqhm":"METHOD","pquc":"{URL}",
        "pssc":"STATUS","pscl":"700","psql":"999"}}""",
    "fluentd": f"""{{"time":"{ISO}","host":"{IP}","user":"ann","method":"METHOD","path":"{URL}",
        "code":STATUS,"size":700}}""",
    "logstash": f"""{{"@timestamp":"{LATER}","timestamp":"{LOCAL}","host":"edge1","path":"/l.log",
        "clientip":"{IP}","verb":"METHOD","request":"{URL}","response":"STATUS","bytes":"700"}}""",
    "merged": f"""{{"time":"{ISO}","host":"edge1","file":"/l.log","parsed":{{"client":"{IP}",
        "method":"METHOD","url":"{URL}","status":STATUS,"bytes":700}}}}""",
}


def three_lines(template):
    asked = (("GET", "404"), ("GET", "200"), ("POST", "200"))
    return "".join(template.replace("METHOD", m).replace("STATUS", s) + "\n" for m, s in asked)


@pytest.mark.parametrize("chunk_bytes", [100, 1 << 18])
@pytest.mark.parametrize("name", OBJECTS)
def test_each_writers_names_are_known(read, monkeypatch, chunk_bytes, name):
    monkeypatch.setattr(source, "CHUNK_BYTES", chunk_bytes)
    message = json.dumps({"level": "info", "msg": "using config", "path": "/etc/a"}) + "\n"
    got = read(message + three_lines(re.sub(r"\n *", "", OBJECTS[name])) + message)
    assert got.rows == EXPECTED
    assert got.skipped == {Reason.MESSAGE: 2, Reason.ERROR: 1, Reason.METHOD: 1}


def test_caddys_size_is_what_was_sent(read):
    request = {"uri": "/a", "proto": "HTTP/2.0", "headers": {"Range": [f"bytes={MIB}-"]}}
    line = {"request": request, "status": 206, "size": 5}
    line["resp_headers"] = {"Content-Range": [f"bytes {MIB}-{MIB + 4}/{MIB + 9}"]}
    got = read(json.dumps(line), slice=True)
    assert (got.slices, got.sizes) == ([1], [9])


def test_a_lone_host_key_is_the_client_if_it_holds_an_address(read):
    got = read(*(json.dumps({"host": host, "url": "/a", "bytes": 1}) for host in (IP, "h.example")))
    assert (got.urls, got.viewers[0]) == (["/a", "h.example/a"], crc(IP))
    assert "add --column host= (1 line)" in got.notes


def test_a_shields_lines_are_not_viewers(read):
    got = read("url,bytes,fastly_is_edge\n/a,1,true\n/a,1,false\n")
    assert (got.urls, got.skipped) == (["/a"], {Reason.NOT_A_VIEWER: 1})


ASKED = "METHOD /a.ts?v=1 HTTP/1.1"
LAYOUTS = [
    (
        '$host|$remote_addr|$msec|"$request"|$status|$body_bytes_sent',
        f'h.example|{IP}|{NOON}.000|"{ASKED}"|STATUS|700',
    ),
    (
        """log_format timed escape=default '$remote_addr:$remote_port $remote_user [$time_local] '
            # the user's own; a comment
            "\\"$request\\" $upstream_addr $status ${body_bytes_sent}B "
            '"$http_user_agent" $hostname $http_host';""",
        f'{IP}:5 Ann Lee [{LOCAL}] "{ASKED}" a:80, b:80 : c:80 STATUS 700B "\\x22" e h.example',
    ),
    (
        r"$time_iso8601\t$remote_addr\t$request_method\t$scheme://$host$uri$is_args$args"
        r"\t$status\t$bytes_sent",
        f"{ISO}\t{IP}\tMETHOD\t{URL}\tSTATUS\t700",
    ),
    (
        "$time_local $http_x_forwarded_for $request $http_user_agent $status $bytes_sent $host",
        f"{LOCAL} {IP}, 10.0.0.1 {ASKED} TV 4 (a b) STATUS 700 h.example",
    ),
    (
        """log_format j escape=json '{"t":"$msec","a":"$http_user_agent","c":"$remote_addr",'
        '"r":"$request","h":"$host","s":$status,"b":$body_bytes_sent}';""",
        f'{{"t":"{NOON}","a":"\\",","c":"{IP}","r":"{ASKED}","h":"h.example","s":STATUS,"b":700}}',
    ),
    (
        """main escape=none '"$http_user_agent" $msec $remote_addr $host "$request" '
        '$status $bytes_sent'""",
        f'"a "b"c\\" {NOON} {IP} h.example "{ASKED}" STATUS 700',
    ),
    (
        r'LogFormat "%{Host}i %a %{%Y-%m-%d %H:%M:%S}t %D \"%m %U%q\" %>s %B %{X}e" mine',
        f'h.example {IP} 2024-03-01 12:00:00 9 "METHOD /a.ts?v=1" STATUS 700 -',
    ),
    (r'%t %v %h "%r" %>s %b', f'[{LOCAL}] h.example {IP} "{ASKED}" STATUS 700'),
]


@pytest.mark.parametrize("prefix", ["", f"{LATER} stdout F "])
@pytest.mark.parametrize(("layout", "line"), LAYOUTS, ids=range(len(LAYOUTS)))
def test_a_pasted_layout_is_read(read, layout, line, prefix):
    got = read(three_lines(prefix + line), log_format=layout)
    assert (got.rows, got.skipped) == (EXPECTED, {Reason.ERROR: 1, Reason.METHOD: 1})


def test_a_variable_of_ones_own_can_be_given_a_role(read):
    chosen = {"key": "$clip", "cell": "hostname"}
    got = read("a x 5\nb y 6", log_format="$hostname $clip $bytes_sent", columns=chosen)
    assert (got.urls, got.sizes, got.trace.cells) == (["x", "y"], [5, 6], ["a", "b"])


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        (' - [] "" ', "--log-format: it must have .* single quotes"),
        ("$request $status", r"no \$body_bytes_sent .* --column size=NAME"),
        ("$status $bytes_sent", r"no \$request or"),
        ("log_format a '$request $bytes_sent", r"quote \('\) is not closed"),
        ("$a$b $request $bytes_sent", r"where \$a ends"),
        (r"'$request\n$bytes_sent'", "several lines"),
        ("$bytes_sent $request", "line 1: `GET /a 5` does not fit --log-format"),
    ],
)
def test_a_layout_that_cannot_work_is_explained(read, layout, message):
    with pytest.raises(UserError, match=message):
        read("GET /a 5\n", log_format=layout)

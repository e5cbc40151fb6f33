"""Each log format, as its server writes it."""

import json

import pytest
from msgspec.structs import replace

from edgeproxy.errors import UserError
from edgeproxy.observe.access_lines import Access, CombinedLines, JsonLines
from edgeproxy.observe.outcome import Outcome
from edgeproxy.observe.redaction import Redactor
from edgeproxy.rules.ranges import Span
from edgeproxy.server.parsing import HTTP_1_1, parse_headers
from edgeproxy.simulate.reading import source
from tests.simulate.test_reading import MIB, crc, read_fixture  # noqa: F401

NOON = 1_709_294_400
"""1 March 2024."""
TRAFFIC = [
    (2, "198.51.100.4", "GET", "/film/a%2Cb.m4s?lang=fr&CMCD=br%3D300", 200, 7000),
    (1, "2001:db8::5", "GET", "/film/main.mpd", 200, 300),
    (3, "198.51.100.4", "HEAD", "/film/main.mpd", 200, 0),
    (3, "198.51.100.9", "GET", "/gone", 404, 20),
    (3, "198.51.100.9", "GET", "/film/main.mpd", 304, 0),
    (3, "198.51.100.4", "GET", "/film/a%2Cb.m4s?lang=fr", 200, 7000),
]
CLOUDFRONT_HEADER = (
    "#Version: 1.0\n#Fields: date time x-edge-location sc-bytes c-ip cs-method cs(Host) "
    "cs-uri-stem sc-status cs-uri-query x-host-header time-taken sc-content-len sc-range-start "
    "sc-range-end\n"
)
CLOUDFLARE_NAMES = [
    *("EdgeStartTimestamp", "ClientIP", "ClientRequestMethod", "ClientRequestURI"),
    *("EdgeResponseStatus", "EdgeResponseBodyBytes", "ClientRequestHost", "EdgeColoCode"),
]


def own_access(second, client, method, target, status, size, /, **changes):
    sender = parse_headers(b"\r\nHost: Video.test:8080\r\n\r\n", HTTP_1_1, b"", None)
    resource = target.partition("&CMCD")[0].encode()
    asked = (sender, method.encode(), target.encode(), "vod", resource)
    access = Access(NOON + second, client.encode(), status, Outcome.HIT, size, *asked)
    return replace(access, **{"size": size or None} | changes)


def own_json(*request, cell="only", **changes):
    return JsonLines(cell, Redactor(()))([own_access(*request, **changes)]).decode().rstrip()


def own_combined(*request):
    return CombinedLines("only", Redactor(()))([own_access(*request)]).decode().rstrip()


def common(second, client, method, target, status, size):
    when = f"[01/Mar/2024:07:00:0{second} -0500]"
    return f'{client} - Ann Lee {when} "{method} {target} HTTP/2.0" {status} {size or "-"}'


def virtual_host(*request):
    return f'video.test:443 {common(*request)} "-" "TV"'


def varnish(second, client, method, target, status, size):
    line = common(second, client, method, f"http://video.test{target}", status, size)
    return line + r' "-" "TV \"4K\""'


def squid(second, client, method, target, status, size):
    asked = f"{method} http://video.test{target} - HIER_NONE/- video/mp4"
    return f"{NOON + second + 2}.250   2250 {client} TCP_HIT/{status} {size} {asked}"


def cloudfront(second, client, method, target, status, size, span=("-", "-")):
    path, _, query = target.replace("%", "%25").partition("?")
    asked = (client, method, "d1.cloudfront.test", path, status, query or "-", "video.test")
    fields = ("2024-03-01", f"12:00:0{second + 1}", f"POP{second}", size + 400, *asked)
    return "\t".join(map(str, (*fields, "1.204", size or "-", *span, "")))


def cloudflare(second, *rest, **more):
    values = ((NOON + second) * 10**9, *rest, "video.test", f"POP{second}")
    return json.dumps(dict(zip(CLOUDFLARE_NAMES, values, strict=True)) | more)


def cloudflare_csv(second, *rest):
    return ",".join(map(str, (f"2024-03-01T12:00:0{second}Z", *rest, "video.test", "POP")))


def plain_json(*request):
    names = ("ts", "ip", "method", "url", "status", "bytes")
    return json.dumps(dict(zip(names, (NOON + request[0], *request[1:]), strict=True)))


def log(write, header=""):
    return header + "".join(write(*request) + "\n" for request in TRAFFIC)


@pytest.mark.parametrize("chunk_bytes", [200, 1 << 18])
@pytest.mark.parametrize(
    ("name", "content", "host"),
    [
        ("edgeproxy", log(own_json), "video.test"),
        ("combined", log(own_combined), ""),
        ("combined", log(common), ""),
        ("combined", log(virtual_host), "video.test"),
        ("combined", log(varnish), "video.test"),
        ("squid", log(squid), "video.test"),
        ("cloudfront", log(cloudfront, CLOUDFRONT_HEADER), "video.test"),
        ("cloudflare", log(cloudflare), "video.test"),
        ("cloudflare", log(cloudflare_csv, ",".join(CLOUDFLARE_NAMES) + "\n"), "video.test"),
        ("jsonl", log(plain_json), ""),
    ],
    ids=range(10),
)
def test_the_same_traffic_gives_the_same_trace(read, monkeypatch, chunk_bytes, name, content, host):
    monkeypatch.setattr(source, "CHUNK_BYTES", chunk_bytes)
    manifest, segment = (f"{host}/film/main.mpd", 300), (f"{host}/film/a%2Cb.m4s?lang=fr", 7000)
    for got in (read(content), read(content, format=name)):
        assert got.rows == [
            (NOON + 1, crc("2001:db8::5"), *manifest),
            (NOON + 2, crc("198.51.100.4"), *segment),
            (NOON + 3, crc("198.51.100.9"), *manifest),
            (NOON + 3, crc("198.51.100.4"), *segment),
        ]
        assert got.skipped == {"the method is not GET": 1, "the answer was an error": 1}
        assert (got.trace.formats, got.trace.cells) == ([name], [])
    assert read(content, ignore_query=True).urls[1] == f"{host}/film/a%2Cb.m4s"


def test_files_of_different_formats_share_objects(read):
    got = read(log(own_json), log(squid))
    assert (got.trace.formats, got.trace.sizes) == (["edgeproxy", "squid"], [300, 7000])


def test_our_key_decides_identity_and_our_cells_and_ranges_are_used(read):
    request = (1, "c", "GET", "/a?token=1", 206, 10)
    part = {"part": Span(MIB, MIB + 10, 2 * MIB), "size": 2 * MIB}
    lines = [
        own_json(*request, cell="b", **part),
        own_json(*request, cell="a", resource=b"another", **part),
        own_json(1, "c", "GET", "/alias", 200, 10, resource=b"/a?token=1", size=2 * MIB, cell="a"),
        own_json(*request, outcome=Outcome.PASS),
        JsonLines("a", Redactor(()))([Access(NOON, b"c", 400, Outcome.ERROR)]).decode(),
    ]
    got = read("\n".join(lines), slice=True)
    assert got.urls[0] == got.urls[2] == "video.test/a?token=REDACTED"
    assert got.urls[1].startswith("video.test/a?token=REDACTED&#")
    assert (got.slices, got.viewers, got.trace.cells) == ([1, 1, 0], [1, 0, 0], ["a", "b"])
    assert got.skipped == {"the log marks it as uncacheable": 1, "the method is not GET": 1}


def test_combined_escapes_junk_and_broken_lines(read):
    good = common(1, "c, 10.0.0.1", "GET", r"/caf\xC3\xA9\x22 \"\\", 200, 5)
    junk = r'c - - [01/Mar/2024:12:00:00 +0000] "\x16\x03" 400 0 "-" "-"'
    got = read("\n".join(["cut off] 200 5", good, junk, "", good[:40], good]))
    assert got.rows == [(NOON + 1, crc("c"), '/café" "\\', 5)] * 2
    assert [(each.lines, each.place[-6:]) for each in got.trace.skipped] == [
        (2, "line 1"),
        (1, "line 3"),
    ]


def test_what_a_log_cannot_tell_is_noted(read):
    assert "start at the first slice" in read(common(1, "c", "GET", "/a", 206, 5), slice=True).notes
    line = squid(1, "c", "GET", "/a?", 200, 5)
    got = read(f"{line}\n{line.replace('TCP_HIT/200', 'UDP_HIT/000')}")
    assert got.skipped == {"it did not come from a viewer": 1}
    assert "left out the queries" in got.notes
    assert "include headers" in got.notes


def test_cloudfront_ranges_edges_and_changing_fields(read):
    first = cloudfront(1, "c", "GET", "/a", 206, 10, span=(MIB, MIB + 9))
    fewer = "#Version: 1.0\n#Fields: x-edge-location cs-uri-stem sc-bytes date time\n"
    content = f"{CLOUDFRONT_HEADER}{first}\n{fewer}POP2\t/b\t8\t2024-03-01\t12:00:05\n"
    got = read(content, slice=True, columns={"cell": "x-edge-location"})
    assert got.rows == [(NOON + 1, 0, "video.test/a", 10), (NOON + 5, 1, "/b", 8)]
    assert (got.slices, got.trace.cells) == ([1, 0], ["POP1", "POP2"])


def test_cloudflare_sources_outcomes_and_keys_that_come_late(read, monkeypatch):
    monkeypatch.setattr(source, "CHUNK_BYTES", 100)
    request = (1, "c", "GET", "/a", 206, 5)
    lines = [
        *[cloudflare(*request)] * 2,
        cloudflare(*request, ClientRequestSource="purge"),
        cloudflare(*request, CacheCacheStatus="dynamic"),
        cloudflare(*request, ResponseHeaders={"content-range": "bytes 0-4/900"}),
        "[1]",
    ]
    got = read("\n".join(lines))
    assert (got.sizes, list(got.skipped.values())) == ([900] * 3, [1, 1, 1])


def test_a_container_is_no_key(read):
    got = read('{"key": "/a", "size": 1}\n{"key": [["/b"]], "size": 1}')
    assert (got.urls, got.skipped) == (["/a"], {"the key or URL is missing": 1})


def test_json_with_nginxs_escapes_and_request_line(read):
    line = r'{"request": "%s /a HTTP/1.1", "body_bytes_sent": "5", "agent": "\x22TV\\x"}'
    got = read(f"{line % 'GET'}\n{line % 'PUT'}")
    assert (got.urls, got.sizes, got.skipped) == (["/a"], [5], {"the method is not GET": 1})


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (log(common), {"format": "squid"}, "line 1: .* is not in the squid format"),
        (log(lambda *request: "Mar  1 12:00:00 web nginx: " + common(*request)), {}, "not a known"),
        ("1,c,/a,5\n", {}, "a table needs a header"),
        ('{"level": "info"}\n', {}, "line 1: found no column for the key, among `level`"),
        ('[{"key": "/a", "size": 1}]', {}, "is a JSON array"),
        ('{\n "key": "/a",\n "size": 1\n}\n', {}, "spread over several lines"),
    ],
    ids=range(6),
)
def test_an_unknown_format_is_explained(read, content, options, message):
    with pytest.raises(UserError, match=message):
        read(content, **options)

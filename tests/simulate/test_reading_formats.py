"""Each log format, as its server writes it."""

import json
import re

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
IIS_HEADER = (
    "#Software: Microsoft Internet Information Services 10.0\n#Fields: date time cs-method "
    "cs-uri-stem cs-uri-query c-ip cs(Cookie) cs-host sc-status sc-bytes time-taken\n"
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


def lancache(second, client, method, target, status, size, span="-"):
    asked = f'[01/Mar/2024:12:00:0{second} +0000] "{method} {target} HTTP/1.1"'
    return f'[steam] {client} / - - - {asked} {status} {size} "-" "p" "HIT" "video.test" "{span}"'


def elb(second, client, method, target, status, size):
    ends = f"app/lb/50dc {client}:{4000 + second} 10.0.0.1:80 0.000 0.001 -1"
    asked = f'"{method} https://video.test:443{target} HTTP/1.1" "TV" - -'
    return f"2024-03-01T12:00:0{second}.000000Z {ends} {status} - 34 {size} {asked}"


def alb(*request):
    return f'h2 {elb(*request)} arn:aws:x "Root=1-58" "video.test" "-" 0'


def haproxy(second, client, method, target, status, size, captures="{TV 4K|video.test} {a.test} "):
    front = f"{client}:{4000 + second} [01/Mar/2024:12:00:0{second}.000] web~ cells/a 0/0/-1/2/3"
    return (
        f"Mar  1 12:00:09 lb haproxy[7]: {front} {status} {size} - - ---- 1/1/0/0/0 0/0 "
        f'{captures}"{method} {target} HTTP/1.1"'
    )


def envoy(second, client, method, target, status, size, details=""):
    asked = f'[2024-03-01T12:00:0{second}.000Z] "{method} {target} HTTP/2" {status} - {details}'
    return f'{asked}0 {size} 12 - "{client}" "TV "4K"" "c0-ffee" "video.test" "10.0.0.1:80"'


def istio(second, client, *rest):
    peer = f"[{client}]" if ":" in client else client
    line = envoy(second, "-", *rest, details='via_upstream - "-" ')
    return f"{line} outbound|80||web 10.0.0.2:5 10.0.0.3:80 {peer}:{4000 + second} - default"


def iis(second, client, method, target, status, size):
    path, _, query = target.partition("?")
    cookie = ("-", '"a=1; b=""x y"""', 'a="stray', '"a b"')[second]
    asked = f'{method} {path} {query or "-"} {client} {cookie} "video.test"'
    return f"2024-03-01 12:00:0{second} {asked} {status} {size} 4500"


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
        ("lancache", log(lancache), "video.test"),
        ("alb", log(alb), "video.test"),
        ("elb", log(elb), "video.test"),
        ("haproxy", log(haproxy), "video.test"),
        ("envoy", log(envoy), "video.test"),
        ("envoy", log(istio), "video.test"),
        ("w3c", log(iis, IIS_HEADER), "video.test"),
    ],
    ids=range(17),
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


@pytest.mark.parametrize(
    ("sliced", "notes"),
    [
        (False, ["held was charged as the whole object; .* .2 lines", "for a range .* .1 line"]),
        (True, ["start at the first slice, which overstates hits .4 lines"]),
    ],
)
def test_assumptions_are_counted_over_the_lines_that_were_kept(read, sliced, notes):
    spans = ["-", "bytes=-5", f"bytes={MIB}-"] + ["-"] * 2 * sliced
    lines = [lancache(1, "c", "GET", "/a", 206, 5, span) for span in spans]
    got = read("\n".join([*lines, lancache(1, "c", "POST", "/a", 206, 5)]), slice=sliced)
    assert got.slices[2] == sliced
    for note in notes:
        assert any(re.search(note, each) for each in got.trace.notes)


@pytest.mark.parametrize(("has", "lacks"), [("method", "status"), ("status", "method")])
def test_a_missing_status_or_method_is_noted(read, has, lacks):
    value = {"method": "GET", "status": 200}[has]
    assert f"no {lacks} column" in read(f"key,size,{has}\nx,1,{value}\n").notes


def test_whole_numbers_in_time_taken_are_not_cloudfronts_seconds(read):
    got = read(log(iis, IIS_HEADER.partition("\n")[2]))
    assert got.times == [NOON + 1, NOON + 2, NOON + 3, NOON + 3]


def test_s3_gives_whole_sizes_and_only_objects(read):
    def line(bucket, operation, key, answer):
        front = f"79a5 {bucket} [01/Mar/2024:12:00:00 +0000] 192.0.2.3 - 3E57 {operation} {key}"
        return f'{front} "GET /{bucket}/x?X-Amz-Signature=1 HTTP/1.1" {answer} 7 6 "-" "TV" -\n'

    got = read(
        line("films", "REST.GET.OBJECT", "a%2520b.mp4", "206 - 100 9000")
        + line("clips", "WEBSITE.GET.OBJECT", "a.ts", "304 - - 70")
        + line("films", "REST.GET.BUCKET", "-", "200 - 242 -")
        + line("films", "REST.PUT.OBJECT", "b.ts", "200 - - 5")
        + line("films", "REST.GET.OBJECT", "c.ts", "404 NoSuchKey 243 -")
    )
    viewer = crc("192.0.2.3")
    assert got.rows == [(NOON, viewer, "films/a%20b.mp4", 9000), (NOON, viewer, "clips/a.ts", 70)]
    assert (list(got.skipped.values()), got.trace.formats) == ([1, 1, 1], ["s3"])


def test_bunny_and_traffic_server(read):
    url = "https://video.test/a.ts"
    bunny = f"HIT|200|{NOON}000|412|390|192.0.2.0|-|{url}|WA|TV|322b|DE"
    traffic_server = f"{NOON}.000 0 192.0.2.0 TCP_MEM_HIT/200 412 GET {url} - NONE/- video/mp2t"
    got = read(bunny, traffic_server)
    assert got.rows == [(NOON, crc("192.0.2.0"), "video.test/a.ts", 412)] * 2
    assert "no method column, so every request was taken for a GET (1 line)" in got.notes


def test_haproxy_with_a_captured_range_or_no_captures(read):
    part = haproxy(1, "192.0.2.1", "GET", "/a", 206, 5, f"{{bytes={MIB}-}} ")
    got = read(f"{part}\n{haproxy(2, '192.0.2.1', 'GET', '/b', 200, 5, '')}", slice=True)
    assert (got.urls, got.slices) == (["/a", "/b"], [1, 0])


@pytest.mark.parametrize(
    ("front", "tail", "host"),
    [
        *(
            (front, "", "a.example")
            for front in (
                *("192.0.2.1 a.example -", "192.0.2.1 A.example:8080 ann", "a.example 192.0.2.1 -"),
                *(
                    "192.0.2.1 a.example - -",
                    "192.0.2.1 - - a.example",
                    "a.example:80 192.0.2.1 - -",
                ),
            )
        ),
        *(
            ("192.0.2.1 - -", tail, "a.example")
            for tail in (
                *(' "a.example"', ' "-" "TV" "a.example"', ' "b.example" "TV" 0.003 a.example HIT'),
                *(
                    ' "-" "TV" "10.0.0.1, 10.0.0.2" "a.example"',
                    ' "-" "TV" rt=0.1 host="a.example"',
                ),
            )
        ),
        *(
            (front, "", "")
            for front in (
                *("192.0.2.1 ann -", "192.0.2.1 ann.lee -", "192.0.2.1 - ann.example.com"),
                *("192.0.2.1 - ann@a.example", "192.0.2.1 10.0.0.1 - -", "192.0.2.1 - - -"),
                *("192.0.2.1:5678 - -", "192.0.2.1", "- 192.0.2.1 - -"),
            )
        ),
        *(
            ("192.0.2.1 - -", tail, "")
            for tail in (
                *(' "a.example" "b.example"', ' "-" "TV" "10.0.0.1"', ' "-" "TV" up=a.example'),
                ' "-" "TV" 90 0.003 [default-web-80] [] 10.0.0.1:80 5 0.003 200 5f3a',
                ' "-" "TV" 7 "web@docker" "http://10.0.0.1:80" 3ms',
            )
        ),
    ],
)
def test_a_host_is_found_wherever_it_stands_and_nothing_else_is_one(read, front, tail, host):
    got = read(f'{front} [01/Mar/2024:12:00:00 +0000] "GET /x.ts HTTP/1.1" 200 1000{tail}')
    assert got.rows == [(NOON, crc("192.0.2.1"), f"{host}/x.ts", 1000)]
    assert ("as the URL's host (1 line)" if host else "No host was found") in got.notes


@pytest.mark.parametrize(("word", "host"), [('"a.example"', "a.example"), ("HIT", "")])
def test_a_host_may_follow_the_time(read, word, host):
    got = read(f'c - - [01/Mar/2024:12:00:00 +0000] {word} "GET /x.ts HTTP/1.1" 200 1000')
    assert got.urls == [f"{host}/x.ts"]


def test_a_range_among_added_fields_is_used(read):
    line = common(1, "c", "GET", "/a?bytes=0-1", 206, 5) + ' "-" "TV" '
    got = read(f'{line}"bytes={MIB}-" "bytes {MIB}-{MIB + 4}/{MIB + 9}"\n{line}"-"', slice=True)
    assert (got.slices, got.sizes) == ([1, 0], [9, MIB])


def test_an_unknown_table_shows_every_column_and_the_flags(read):
    names = [f"Measure number {number}" for number in range(60)]
    with pytest.raises(UserError) as raised:
        read(f"An export\n{';'.join(names)}\n{';'.join(['1'] * 60)}\n")
    assert f"line 2: found no column for the key, among `{', '.join(names)}`" in str(raised.value)
    assert "--column key=NAME --column size=NAME" in str(raised.value)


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
        ("web[1]: up\nweb[1]: c GET /a 200 5\n", {}, "line 2: .*c GET /a .* --log-format"),
        ("2024/03/01 12:00:00 [error] 7#7: no\n", {}, "is a message, .* give an access log"),
        ("1,c,/a,5\n", {}, "a table needs a header"),
        ('{"level": "info"}\n', {}, "line 1: found no column for the key, among `level`"),
        ('[{"key": "/a", "size": 1}]', {}, "is a JSON array"),
        ('{\n "key": "/a",\n "size": 1\n}\n', {}, "spread over several lines"),
    ],
    ids=range(7),
)
def test_an_unknown_format_is_explained(read, content, options, message):
    with pytest.raises(UserError, match=message):
        read(content, **options)

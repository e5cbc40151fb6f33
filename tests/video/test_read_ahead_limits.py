"""Reading ahead fetches only what the viewer could have asked for, and others could be given."""

import gzip
from itertools import pairwise
from urllib.parse import quote

import pytest

from edgeproxy.rules.signing import signature_of
from edgeproxy.video import learning
from tests.support.origin import FRESH, MIB, File, content
from tests.support.viewing import asked_of, at_rest, make_slow, names, playlist, publish, watch

INDEX = "/t/index.m3u8"
SECRET = "sixteen characters or more"


@pytest.fixture
def start(cells):
    async def with_a_slow_link(toml=None, **settings):
        make_slow(cell := await cells.start(toml=toml, **settings))
        return cell

    return with_a_slow_link


def token(clock, prefix=None, target=None):
    expires, subject = int(clock() + 100), target or f"prefix {prefix}"
    signature = signature_of(SECRET.encode(), b"%d" % expires, subject.encode()).decode()
    return f"{f'signed_prefix={prefix}&' if prefix else ''}expires={expires}&signature={signature}"


def naming(reference):
    return {"CMCD-Request": f'bl=100,nor="{quote(reference, safe="")}",su'}


async def test_the_viewers_fields_are_sent_less_those_for_its_own_request(start, origin):
    cell, segments = await start(), publish(origin, headers=FRESH | {"Vary": "Origin"})
    usual = {"Origin": "https://site.test", "User-Agent": "player"}
    own = {"Range": "bytes=0-", "If-None-Match": '"0"', "CMCD-Object": "br=1", "Pragma": "x"}
    await watch(cell, INDEX, f"{segments[0]}?CMCD=br%3D1", headers=usual | own)
    sent = next(each for each in origin.requests if each.target == segments[1]).headers
    assert all(sent[name.lower()] == value for name, value in usual.items())
    assert not {name.lower() for name in own} & sent.keys()
    assert await watch(cell, segments[1], headers=usual) == ["hit"]


@pytest.mark.parametrize(
    ("served", "asked", "is_read_ahead"),
    [
        ({"Cache-Control": "private"}, {}, False),
        ({"Cache-Control": "no-store"}, {}, False),
        (FRESH | {"Vary": "Cookie"}, {"Cookie": "me"}, False),
        (FRESH, {"Cache-Control": "no-store"}, False),
        (FRESH, {"Authorization": "Bearer me"}, False),
        ({"Cache-Control": "public, max-age=60"}, {"Authorization": "Bearer me"}, True),
    ],
)
async def test_only_what_can_be_shared(start, origin, served, asked, is_read_ahead):
    cell, segments = await start(), publish(origin, headers=served)
    await watch(cell, INDEX, *segments[:2], headers=asked)
    assert (asked_of(origin) != segments[:2]) == is_read_ahead


async def test_it_stops_where_a_rendition_turns_private(start, origin):
    cell, segments = (
        await start(read_ahead=1),
        publish(origin, headers={"Cache-Control": "private"}),
    )
    origin.file(segments[0])
    await watch(cell, INDEX, *segments)
    assert len(asked_of(origin)) <= len(segments) + 2


async def test_a_segment_that_was_missing_is_asked_for_again(start, origin):
    cell, segments = await start(), publish(origin)
    origin.fixed(segments[1], headers=FRESH, status=404)
    await watch(cell, INDEX, segments[0])
    origin.file(segments[1])
    assert (await cell.get(segments[1])).status == 200


async def test_a_manifest_cannot_lead_to_another_host_or_route(start, origin, other):
    routes = (
        f"[[route]]\npath = '/b'\norigin = '{other.url}'\n[[route]]\npath = '/p'\nbypass = true"
    )
    cell = await start(routes)
    origin.add(None, File(b"segment"))
    origin.file(INDEX, playlist(["0.ts", f"{other.url}/t/1.ts", "/b/2.ts", "/p/3.ts", "4.ts"]))
    await watch(cell, INDEX, "/t/0.ts")
    assert asked_of(origin) == ["/t/0.ts", "/t/4.ts"] and not other.requests


async def test_parameters_outside_the_key_are_the_viewers_own(start, origin):
    cell, segments = await start("[[route]]\nignore_query = ['session']"), publish(origin)
    origin.file(INDEX, playlist(f"{each}?q=1&session=first" for each in segments))
    await watch(cell, INDEX, f"{segments[0]}?q=1&session=second")
    assert f"{segments[1]}?q=1&session=second" in [each.target for each in origin.requests]


async def test_a_signed_prefix_confines_manifests_and_hints(start, origin, clock):
    cell, own = await start(f"[[route]]\nsigning_secret = '{SECRET}'"), token(clock, "/t/")
    origin.add(None, File(b"segment"))
    origin.file(INDEX, playlist(["0.ts", "1.ts", f"/u/2.ts?{token(clock, '/u/')}"]))
    await watch(cell, *(f"/t/{name}?{own}" for name in ("index.m3u8", "0.ts", "1.ts")))
    await watch(cell, f"/t/a.ts?{own}", headers=naming("/u/3.ts"))
    await watch(cell, f"/t/b.ts?{own}", headers=naming("c.ts"))
    assert [each.target for each in origin.requests[1:]] == [f"/t/{name}.ts" for name in "01abc"]
    assert cell.stats.read_ahead_bytes["used"]


async def test_a_token_for_one_url_or_none_sets_nothing_off(start, origin, clock):
    cell, segments = await start(f"[[route]]\nsigning_secret = '{SECRET}'"), publish(origin)
    await watch(cell, *(f"{each}?{token(clock, target=each)}" for each in (INDEX, segments[0])))
    assert (await cell.get(segments[0], naming(segments[1]))).status == 403
    await at_rest(cell)
    assert asked_of(origin) == segments[:1]


@pytest.mark.parametrize("in_query", [False, True])
async def test_cmcd_names_the_next_object_with_no_manifest(start, origin, in_query):
    cell, listed, outcomes = await start(), [f"a%20{name}" for name in names(12)], []
    origin.add(None, File(b"segment"))
    await watch(cell, f"/t/{listed[0]}")
    for name, following in pairwise(listed):
        hint = naming(following)
        query = f"?CMCD={quote(hint['CMCD-Request'], safe='')}" if in_query else ""
        outcomes += await watch(cell, f"/t/{name}{query}", headers=() if in_query else hint)
    assert set(outcomes) == {"hit"} and len(asked_of(origin)) == 12


async def test_cmcd_names_the_next_range(start, origin):
    cell, span = await start(), f"{5 * MIB + 10}-{5 * MIB + 99}"
    origin.file("/film.mp4", content(8 * MIB))
    await watch(cell, "/film.mp4", headers={"Range": "bytes=0-9", "CMCD-Request": f'nrr="{span}"'})
    assert await watch(cell, "/film.mp4", headers={"Range": f"bytes={span}"}) == ["hit"]


@pytest.mark.parametrize(
    "hint",
    [
        *map(naming, ["../x", "a/../../x", "%2e%2e/x", "..\\x", "/p/x", "x\r\nA: b"]),
        *map(naming, ["//other.test/x", "http://other.test/x", " //other.test/x", "\\\\other/x"]),
        *({"CMCD-Request": each} for each in ("nor", "nor=x", 'nor="%ff"', 'nor="x",nrr="9-1"')),
        {"CMCD-Request": f'nor="x",nrr="0-{10**14}"'},
    ],
)
async def test_cmcd_cannot_lead_elsewhere(start, origin, hint):
    cell = await start("[[route]]\npath = '/p'\nbypass = true")
    origin.add(None, File(b"segment"))
    await watch(cell, "/t/a.ts", headers=hint)
    assert asked_of(origin) == ["/t/a.ts"]


ENDLESS = (
    b'<MPD mediaPresentationDuration="P9999D"><Period><AdaptationSet><Representation>'
    b'<SegmentTemplate media="$Number$%b" duration="1"/></Representation></AdaptationSet>'
    b"</Period></MPD>" % (b"x" * 10_000)
)


@pytest.mark.parametrize(
    ("body", "coding"),
    [
        (playlist(names(2)) + b"#" * learning.MAX_LEARNT_BYTES, "identity"),
        (gzip.compress(playlist(names(2)) + b"#" * 10**7), "gzip"),
        (gzip.compress(playlist(names(2)))[:-9], "gzip"),
        (b"\x1b\x00not to be decoded", "br"),
        (b"<html>", "identity"),
        (ENDLESS, "identity"),
    ],
    ids=["long", "bomb", "cut", "brotli", "page", "endless"],
)
async def test_a_manifest_that_cannot_be_used_is_served_all_the_same(start, origin, body, coding):
    cell = await start()
    origin.file(INDEX, body, FRESH | {"Content-Encoding": coding})
    assert (await cell.get(INDEX)).body == body
    await at_rest(cell)
    assert not cell.read_ahead.segments


async def test_the_table_keeps_the_titles_that_are_being_played(start, origin):
    cell, played = await start(), publish(origin, count=30)
    titles = cell.read_ahead.titles
    titles.limit = 100_000
    await watch(cell, INDEX, played[0])
    for number, segment in enumerate(played[1:20]):
        origin.file(f"/{number}/index.m3u8", playlist(names(50)))
        assert await watch(cell, f"/{number}/index.m3u8", segment) == ["origin", "hit"]
    assert titles.used <= titles.limit and len(titles.files) < 300

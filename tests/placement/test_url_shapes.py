"""Titles, renditions and positions are found in URLs, with no configuration."""

import random
from zlib import crc32

import pytest

from edgeproxy.placement import sightings, url_shapes
from edgeproxy.placement.sightings import MAX_UNTOLD, Outbox, Sighting, Viewings
from edgeproxy.placement.url_shapes import UrlShapes
from edgeproxy.plugin import Segment
from tests.support.traces import generated

SHAPES = {
    "folders": "/vod/{title}/{rung}p/seg-{n}.ts",
    "rendition first": "/{rung}/{slug}/{n:04}.m4s",
    "one folder": "/media/{slug}_{rung}k_{n:05}.ts",
    "nginx-vod": "/hls/{slug}.mp4/seg-{n}-v{index}-a1.ts",
    "wowza": "/vod/mp4:{title}.mp4/media_b{rung}000_{n}.ts",
    "one word": "/v/{title}/{name}{n}.ts",
    "smooth": "/{slug}.ism/QualityLevels({rung}000)/Fragments(video={ticks})",
    "query": "/videoplayback?id={title}&sq={n}&itag={rung}",
    "version": "/t/{title}/{name}/{n}.m4s?v={digest}",
    "host": "scope#cdn.example.com/{digest}/r{index}/{n}",
}


def url(shape, title, index, n):
    return shape.format(
        title=title,
        slug="-".join([*["the", "long", "night"][: title % 3], f"film{title}"]),
        digest=f"{crc32(b'%d' % title):x}",
        rung=(240, 480, 1080)[index],
        name=("low", "middle", "high")[index],
        index=index,
        n=n,
        ticks=n * 20_000_000,
    ).encode()


def taught(shape, viewings=40):
    shapes, chance = UrlShapes(), random.Random(1)
    for _ in range(viewings):
        client, title, index = chance.randrange(5), chance.randrange(30), 0
        for n in range(1, chance.randrange(3, 15)):
            shapes.note_request(client, url(shape, title, index, n))
            index = chance.randrange(3) if chance.random() < 0.3 else index
    return shapes


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_what_is_learnt_of_some_titles_holds_for_others(shape):
    shapes = taught(shape)
    found = {
        (title, index, n): shapes.segment_of(url(shape, title, index, n))
        for title in (100, 101, 102)
        for index in range(3)
        for n in (1, 99, 100)
    }
    for part, name in enumerate(("title", "rendition", "position")):
        pairs = {(key[part], getattr(segment, name)) for key, segment in found.items()}
        assert len(pairs) == len({value for _, value in pairs}) == 3, name
    assert found[100, 0, 99].position == 99


@pytest.mark.parametrize("name", sorted(SHAPES.keys() - {"smooth"}))
def test_a_neighbour_has_the_url_that_the_packager_would_give_it(name):
    shapes, shape = taught(SHAPES[name]), SHAPES[name]
    assert shapes.moved(url(shape, 7, 1, 3), 120) == url(shape, 7, 1, 120)


def test_a_clock_is_not_guessed_from():
    assert taught(SHAPES["smooth"]).moved(url(SHAPES["smooth"], 7, 1, 3), 4) is None


@pytest.mark.parametrize("kind", ["sessions", "clips", "lectures", "episodes", "days"])
def test_the_generated_workloads_are_recognised(kind):
    shapes, rows = UrlShapes(), generated(kind, requests=4000, viewers=20, titles=10, drift=0)
    found = [shapes.note_request(crc32(row.client.encode()), row.key.encode()) for row in rows]
    late = [each for each in found[2000:] if each]
    assert len(late) > 1700
    assert len({each.title for each in late}) <= (20 if kind == "episodes" else 10)
    assert len({each.rendition for each in late}) in (5, 6)


@pytest.mark.parametrize("path", [b"/product/%d", b"/live/index%d.m3u8", b"/%d.html"])
def test_ids_that_are_asked_for_in_order_are_no_video(path):
    shapes = UrlShapes()
    assert not any(shapes.note_request(1, path % number) for number in range(300))


def test_random_choices_are_no_video():
    shapes, rows = UrlShapes(), generated("zipf", requests=3000, viewers=5, titles=50)
    assert not any(shapes.note_request(hash(row.client), row.key.encode()) for row in rows)


def test_any_urls_keep_the_tables_within_their_bounds(monkeypatch):
    for name in ("MAX_SHAPES", "MAX_CLIENTS", "MAX_TRACKS"):
        monkeypatch.setattr(url_shapes, name, 8)
    shapes, chance = taught(SHAPES["folders"]), random.Random(2)
    pieces = [b"/", b"?", b"&", b"-", b".", b"1", b"9" * 25, b"\xff", b"a", b".ts", b"/vod/"]
    for number in range(5000):
        noise = b"".join(chance.choices(pieces, k=chance.randrange(12)))
        for resource in (
            noise,
            b"/vod/%b/1p/seg-%d.ts" % (noise, number),
            b"/vod/%d/1p/.ts" % number,
        ):
            segment = shapes.note_request(number // 50, resource)
            assert segment is None or 0 <= segment.position < 1 << 63
    assert max(map(len, (shapes._shapes, shapes._tracks))) <= 8
    assert shapes.note_request(1, b"/" * 5000) is None


def segment(rendition, position):
    return Segment(title=1, rendition=rendition, position=position)


def test_sound_and_pictures_are_two_viewers_and_a_switch_is_none(monkeypatch):
    monkeypatch.setattr(sightings, "MAX_VIEWINGS", 4)
    viewings = Viewings()
    asked = [(1, 0), (9, 0), (2, 1), (9, 1), (2, 50), (9, 50)]
    viewers = [viewings.sighting(5, segment(*each)).viewer for each in asked]
    assert viewers == viewers[:2] * 3 and viewers[0] != viewers[1]
    assert viewings.sighting(5, segment(2, 50)) is None
    assert len({viewings.sighting(client, segment(1, 0)).viewer for client in range(6, 99)}) == 93
    assert len(viewings._tracks) == 4


def test_each_sibling_is_told_once_and_in_order():
    outbox, seen = Outbox(), [Sighting(1, segment(1, n)) for n in range(MAX_UNTOLD + 10)]
    for each in seen[:3]:
        outbox.add(each)
    assert (outbox.take_for("a"), outbox.take_for("a")) == (seen[:3], [])
    assert outbox.due(["a", "b"]) == ["b"]
    for each in seen[3:]:
        outbox.add(each)
    assert outbox.due(["a", "b"]) == ["b", "a"]
    assert outbox.take_for("b") == seen[10:]

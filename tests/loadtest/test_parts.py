"""The parts of the load tests that need no Locust."""

import argparse
import zlib
from http.client import HTTPMessage
from math import inf

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeproxy.demo.traced import read_file, target_of
from edgeproxy.rules.keys import resource_key
from edgeproxy.simulate import trace as traces
from edgeproxy.simulate.reading import read_trace, reading_options
from loadtest.player import Buffer, Ladder
from loadtest.playlists import parse_playlist
from loadtest.report import plain
from loadtest.responses import BadResponse, outcome_of
from loadtest.timetable import Timetable, add_replay_flags
from tests.support.origin import MIB


@pytest.fixture
def timetable(tmp_path, monkeypatch):
    monkeypatch.setattr(traces, "BATCH_REQUESTS", 7)

    def make(rows, *flags, real_origin=False):
        (tmp_path / "trace.csv").write_text("\n".join(rows))
        parser = argparse.ArgumentParser()
        add_replay_flags(parser)
        options = parser.parse_args(flags)
        trace = read_trace([str(tmp_path / "trace.csv")], reading_options(options))
        return Timetable(trace, options, real_origin)

    return make


BY_CLIENT = ["time,client,key,size", *(f"{100 + n},c{n % 11},/{n},9" for n in range(60))]
BY_CELL = ["time,cell,key,size", *(f"{100 + n},site-{n % 12},/{n},9" for n in range(60))]


@pytest.mark.parametrize("workers", [1, 2, 4, 5])
def test_workers_send_each_request_once_and_to_its_cell(timetable, workers):
    def sent(table):
        return sorted(
            (each.due, each.target, each.cell, worker)
            for worker in range(workers)
            for each in table.share(4, worker, workers)
        )

    by_client = sent(timetable(BY_CLIENT, "--speed=2"))
    cells = [zlib.crc32(b"c%d" % (n % 11)) % 4 for n in range(60)]
    assert [each[:3] for each in by_client] == [(n / 2, f"/{n}", cells[n]) for n in range(60)]
    assert all(by_client[n][3] == by_client[n % 11][3] for n in range(60))
    by_cell = sent(timetable(BY_CELL, "--requests=21", "--rate=4"))
    assert by_cell == [(n / 4, f"/{n}", n % 12 % 4, n % workers) for n in range(21)]


def test_slices_become_ranges_and_a_real_origin_gets_its_own_urls(timetable):
    rows = ["time,key,size", f"1,a.test/big?x=é,{MIB + 5}", "2,/small,5", "3,7,5"]
    requests = timetable(rows, "--slice", "--speed=0", real_origin=True).share(1)
    assert [(each.due, each.host, each.target, each.span) for each in requests] == [
        (0, "a.test", "/big?x=%C3%A9", range(MIB)),
        (0, "a.test", "/big?x=%C3%A9", range(MIB, MIB + 5)),
        (0, "", "/small", None),
        (0, "", "/7", None),
    ]


@given(st.sets(st.lists(st.sampled_from([*"/.?%a é#\\;", "%20", "_trace", "CMCD="])).map("".join)))
def test_every_key_has_a_target_of_its_own(keys):
    targets = {resource_key(target_of(key).encode("ascii")) for key in keys}
    assert len(targets) == len(keys)
    assert all(each.startswith(b"/") and b" " not in each and b"#" not in each for each in targets)


def test_a_files_bytes_depend_on_its_name_and_place_alone():
    whole = b"".join(read_file("/a", 0, 0, 200_000))
    assert b"".join(read_file("/a", 0, 65_000, 140_001)) == whole[65_000:140_001]
    others = [("/b", 0, 0, 8), ("/a", 1, 0, 8), ("/a", 0, 65_536, 65_544)]
    assert whole[:8] not in [b"".join(read_file(*each)) for each in others]
    assert (len(whole), target_of("/v/a.ts?x=1")) == (200_000, "/v/a.ts?x=1")


def test_a_buffer_starts_stalls_and_resumes():
    buffer = Buffer(now=10, speed=2)
    assert (buffer.add(11, 2, False), buffer.gives_up_at(5)) == (None, 15)
    assert buffer.add(12, 2, False) == 2
    assert (buffer.has_seen_at(3), buffer.has_seen_at(5), buffer.time_at(0)) == (13.5, inf, 14)
    assert (buffer.add(15, 2, False), buffer.played) == (None, 4)
    assert buffer.add(17, 1, True) == 3
    assert buffer.gives_up_at(5) == 17 + 1.5 + 2


def test_a_player_climbs_by_rungs_and_falls_at_once():
    ladder, buffer, rungs = Ladder([400, 800, 1600]), Buffer(0, 1), []
    buffer.add(0, 10, False)
    for bits_a_second in (9000, 9000, 9000, 200, 9000):
        rungs.append(ladder.choose(buffer))
        ladder.note(bits_a_second // 8, 1)
    assert [*rungs, ladder.choose(buffer)] == [0, 1, 2, 2, 0, 0]


def media(seconds, count, *lines):
    segments = (f"#EXTINF:{seconds},\n{number}.ts" for number in range(count))
    return parse_playlist("\r\n".join(["\ufeff#EXTM3U", *lines, *segments]).encode(), "http://c/v/")


def test_variants_line_up_by_time_or_when_live_by_sequence():
    short, long = (media(length, 6, "#EXT-X-PLAYLIST-TYPE:VOD") for length in (2.002, 4))
    assert long.after(short.segments[3], False).part.url == "http://c/v/2.ts"
    earlier, later = (media(2, 6, f"#EXT-X-MEDIA-SEQUENCE:{first}") for first in (10, 14))
    assert earlier.after(None, True).sequence == 13
    assert later.after(earlier.segments[-1], True).sequence == 16
    assert earlier.after(later.segments[1], True) is None


@pytest.mark.parametrize(
    "body", [b"<html>", b"#EXTM3U\n#EXTINF:x,\na.ts", b"#EXTM3U\n#EXT-X-ENDLIST"]
)
def test_what_is_no_playlist_is_a_failure(body):
    with pytest.raises(BadResponse, match="playlist"):
        parse_playlist(body, "http://c/")


@pytest.mark.parametrize(
    ("name", "value", "outcome"),
    [
        ("Cache-Status", "cdn; hit, edgeproxy; fwd=miss; detail=sibling", "sibling"),
        ("Cache-Status", "edgeproxy; hit; detail=hit, hit-cache; fwd=uri-miss", "miss"),
        ("X-Cache-Status", "HIT", "hit"),
        ("X-Cache", "<b>", "miss"),
        ("Age", "1", "unknown"),
    ],
)
def test_the_nearest_cache_names_the_outcome(name, value, outcome):
    headers = HTTPMessage()
    headers[name] = value
    assert outcome_of(headers) == outcome


def test_names_stay_text_in_the_report():
    assert plain("<b>|[a](b)\n") == r"\<b\>\|\[a\](b)\\n"

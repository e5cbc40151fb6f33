"""The demo's flags, viewers and arithmetic, without processes."""

from collections import Counter

import pytest

from edgeproxy.cli.main import main
from edgeproxy.demo import report
from edgeproxy.demo.audience import ViewerModel
from edgeproxy.demo.catalogue import Catalogue
from edgeproxy.demo.scenarios import GeneratedVideos, parse_server_or_file
from edgeproxy.demo.tally import SOURCES, Tally
from edgeproxy.observe.outcome import Outcome


@pytest.mark.parametrize(
    ("flag", "complaint"),
    [
        ("--duration=soon", "not a duration"),
        ("--duration=0", "more than 0"),
        ("--origin=localhost/a.m3u8", "not an http:// or https:// URL"),
        ("--origin=ftp://localhost/a.m3u8", "not an http:// or https:// URL"),
        ("--origin=http://me:hunter2@localhost/a.m3u8", "user name or password"),
        ("--origin=http://localhost --viewers=3", "needs --fetch"),
        ("--fetch=/a.mp4", "needs --origin"),
        ("--fetch=a.mp4", "starts with /"),
        ("--port=65535", "from 1 to 65532"),
        ("--plan-every=0", "not a period"),
    ],
)
def test_a_bad_flag_is_one_line(flag, complaint, capsys):
    assert main(["demo", *flag.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert complaint in line
    assert "hunter2" not in line


@pytest.mark.parametrize(
    ("url", "origin", "path"),
    [
        ("https://video.example", "https://video.example", "/"),
        ("http://video.example:81/vod/", "http://video.example:81/vod", "/"),
        ("http://video.example/v1.2", "http://video.example/v1.2", "/"),
        ("http://video.example/a/b.m3u8", "http://video.example", "/a/b.m3u8"),
        ("http://video.example/my film.mp4#t=5", "http://video.example", "/my%20film.mp4"),
        ("http://video.example/play?id=a%2Fb", "http://video.example", "/play?id=a%2Fb"),
    ],
)
def test_a_url_names_a_server_or_a_file(url, origin, path):
    assert tuple(map(str, parse_server_or_file(url))) == (origin, path)


def test_viewers_ask_for_real_files_leave_early_and_follow_a_shift():
    catalogue = Catalogue(titles=20, seconds=20, seed=0)
    model = ViewerModel(catalogue)

    def favourite():
        titles = Counter(int(model.viewing()[0].split("/")[2]) for _ in range(1000))
        return titles.most_common(1)[0][0]

    viewings = [model.viewing() for _ in range(200)]
    assert all(catalogue.find(path) for viewing in viewings for path in viewing)
    assert {len(viewing) - 2 for viewing in viewings} == set(range(1, catalogue.segments + 1))
    assert favourite() == 1
    risen = model.shift()
    assert favourite() == risen[0] != 1


def test_popularity_shifts_now_and_then():
    scenario = GeneratedVideos(capacity=None, viewers=None)
    shifts = [change for second in range(0, 100, 2) if (change := scenario.advance(second))]
    assert 2 <= len(set(shifts)) == len(shifts) <= 5


def test_every_outcome_but_an_error_has_a_column():
    counted = [outcome for outcomes in SOURCES.values() for outcome in outcomes]
    assert sorted([*counted, "error"]) == sorted(outcome.value for outcome in Outcome)


def test_a_row_shows_what_happened_since_the_last():
    before = Tally(Counter(hit=100), first_byte_seconds=1)
    now = Tally(Counter(hit=110, sibling=5, origin=3, collapsed=1, error=1), first_byte_seconds=2)
    line = report.row("4s", now - before, ["plan 2"])
    assert " ".join(line.split()) == "4s 20 50% 25% 20% 50 ms ##########+++++.... plan 2, 1 failed"

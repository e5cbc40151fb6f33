"""The viewers' benchmark plays through each contender, and judges figures as the manual says."""

import asyncio
import json
import subprocess
import sys
from urllib.request import urlopen

import pytest

from bench.viewers import contenders, programs
from bench.viewers.contenders import CONTENDERS, DIRECT, NGINX, OURS, Place
from bench.viewers.figures import Figures, Frame, Viewing, figures_of
from bench.viewers.report import report
from bench.viewers.site import TARGETS, running_site
from bench.viewers.trials import PROFILES, Options, Trial, run_trials, schedule
from bench.viewers.verdicts import rows_of
from tests.support.cells import until
from tests.support.programs import require_that

USUAL = {"start": 4, "seek": 2, "stalls": 0, "stalled": 0, "bitrate": 3, "origin": 20}


@pytest.fixture
def installed():
    lacking = programs.missing(TARGETS, traffic_server=True)
    require_that(not lacking, f"not installed: {'; '.join(lacking)}")


@pytest.fixture
def origin(installed, tmp_path):
    with running_site(tmp_path) as site:
        yield site


@pytest.mark.slow
def test_each_contender_plays_and_each_cache_spares_the_origin(installed, pytestconfig, tmp_path):
    words = "--profile fibre --player video --rounds 1 --play 1.5 --calm 0 --json"
    command = [sys.executable, "-m", "bench.viewers", *words.split(), tmp_path / "run.json"]
    done = subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, text=True)
    assert "| Good fibre | `<video>` | warm |" in done.stdout, done.stderr
    assert done.returncode == ("**missed**" in done.stdout)
    viewings = json.loads((tmp_path / "run.json").read_text())["viewings"]
    assert [each["figures"]["error"] for each in viewings] == [""] * 2 * len(CONTENDERS)
    carried = {(each["contender"], each["warm"]): each["figures"]["origin"] for each in viewings}
    assert carried[DIRECT, True] > 0
    assert all(carried[name, True] < carried[name, False] for name in CONTENDERS if name != DIRECT)


@pytest.mark.slow
async def test_both_ladders_play(origin):
    viewings = []
    trials = [Trial("fibre", "hls.js", NGINX, 0), Trial("fibre", "dash.js", OURS, 0)]
    await run_trials(origin, trials, viewings.append, Options(at_once=2, play=1, calm=0))
    assert [each.figures.error for each in viewings] == [""] * 4


@pytest.mark.slow
async def test_traffic_server_prefetches_and_serves_what_it_prefetched(origin, tmp_path):
    def segments(*numbers):
        return [f"/track1-{number}.m4s" for number in numbers]

    (directory := tmp_path / "proxy").mkdir()
    with contenders.traffic_server(Place(directory, origin.origin_port, 1e6)) as port:
        for path, fetched in zip(segments(8, 9), [(8, 9), (8, 9, 10)], strict=True):
            with await asyncio.to_thread(urlopen, f"http://127.0.0.1:{port}{path}") as response:
                response.read()
            await until(lambda fetched=fetched: len(origin.asked()) >= len(fetched))
            assert sorted(origin.asked()) == sorted(segments(*fetched))


def test_it_says_what_to_install(monkeypatch):
    monkeypatch.setattr(programs, "find", lambda name: name != "nginx")
    assert programs.missing([], traffic_server=False) == ["nginx: apt-get install nginx-light"]


def test_every_trial_is_scheduled_once():
    trials = schedule(list(PROFILES), list(TARGETS), list(CONTENDERS), 2)
    assert len(set(trials)) == len(trials) == 3 * 3 * 4 * 2


def test_figures_come_from_the_frames():
    started = [Frame(2.1, 0.1, 36, 2), Frame(2.2, 0.2, 54, 3), Frame(3.8, 0.3, 54, 4)]
    # The page missed five frames, which were shown on time.
    sought = [Frame(0.6, 180.6, 90, 9), Frame(1.2, 181.2, 90, 15)]
    figures = figures_of(started, sought)
    assert (figures.start, figures.seek) == pytest.approx((2, 0.5))
    assert (figures.stalls, figures.stalled) == pytest.approx((1, 1.5))
    assert figures.bitrate == pytest.approx((0.4 + 1 + 6 * 8) / 8)


def viewing(contender, *, profile="mobile", warm=False, **figures):
    return Viewing(profile, "hls.js", contender, 0, warm, Figures(**USUAL | figures))


def misses(*viewings):
    return [miss for row in rows_of(viewings) for miss in row.misses()]


@pytest.mark.parametrize(
    ("ours", "missed"),
    [
        ({}, None),
        ({"start": 4.15, "seek": 2.05, "bitrate": 2.9}, None),
        ({"start": 1, "bitrate": 8}, None),
        ({"origin": 60}, None),
        ({"origin": 60, "warm": True}, "origin bytes"),
        ({"start": 4.3}, "first frame 4.30 against 4.00 ± 0.20 s (No cache)"),
        ({"seek": 2.2}, "seek"),
        ({"stalls": 1}, "stalls"),
        ({"stalled": 0.3}, "time stalled"),
        ({"bitrate": 2.8}, "bitrate"),
        ({"error": "stuck"}, "a viewing failed"),
    ],
)
def test_no_worse_than_no_cache(ours, missed):
    found = misses(viewing(DIRECT), viewing(OURS, **ours))
    assert [miss.startswith(missed) for miss in found] == ([True] if missed else [])


def test_noise_is_how_far_all_viewings_with_no_cache_lie_apart():
    direct = viewing(DIRECT, seek=1.5), viewing(DIRECT, seek=2.5, warm=True)
    assert not misses(*direct, viewing(OURS, seek=2.9))
    assert misses(*direct, viewing(OURS, seek=3.1))


@pytest.mark.parametrize(("busy", "verdict"), [(0.5, "met"), (0.95, "unsure")])
def test_a_pass_on_an_overloaded_machine_is_unsure(busy, verdict):
    assert rows_of([viewing(DIRECT, busy=busy), viewing(OURS)])[0].verdict() == verdict


def test_the_median_is_judged():
    assert not misses(viewing(DIRECT), *(viewing(OURS, seek=seek) for seek in (2, 9, 2)))
    assert misses(viewing(DIRECT), *(viewing(OURS, seek=seek) for seek in (9, 2, 9)))


@pytest.mark.parametrize(
    ("row", "ours", "met"),
    [
        ({"profile": "satellite"}, {}, False),
        ({"profile": "satellite"}, {"start": 3.9, "origin": 1}, False),
        ({"profile": "satellite"}, {"start": 3}, True),
        ({"profile": "satellite"}, {"start": 3, "seek": 3}, False),
        ({"profile": "satellite", "warm": True}, {}, True),
        ({"profile": "fibre"}, {"seek": 3}, True),
    ],
)
def test_ahead_of_nginx_on_the_cold_satellite_rows(row, ours, met):
    assert (not misses(viewing(NGINX, **row), viewing(OURS, **row, **ours))) == met


def test_a_rival_that_failed_is_not_beaten():
    failed = Viewing("mobile", "hls.js", DIRECT, 0, False, Figures(error="stuck"))
    assert "nothing to compare with" in misses(failed, viewing(OURS))[0]
    assert "| failed | failed | **missed** |" in report(rows_of([failed, viewing(OURS)])[:1])


def test_the_table_has_ratios_beside_the_figures_of_no_cache():
    ours = viewing(OURS, start=2, stalls=1, stalled=0.8, bitrate=6, origin=5)
    cells = "4.00 / 2.00 / 0 / 3.00 / 20.0 | 0.50 / 1.00 / 1 (0.8 s) / 2.00 / 0.25"
    table = report(rows_of([viewing(DIRECT), ours])[:1])
    assert f"| Weak mobile | hls.js | cold | {cells} | **missed** |" in table

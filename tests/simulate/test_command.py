"""`edgeproxy simulate`."""

import gzip
import json
import os
import pty
import re
import subprocess
from html.parser import HTMLParser

import pytest

from tests.support.processes import EDGEPROXY, refusal
from tests.support.traces import BASELINES, generated, write_trace

ROWS = generated(requests=1500, titles=200, min_size=1000, max_size=9000)


@pytest.fixture
def trace(tmp_path):
    return write_trace(tmp_path / "trace.csv", ROWS)


@pytest.fixture
def study(run, trace):
    def command(*flags):
        status, output, errors = run("simulate", trace, "--json", "--jobs=1", *flags)
        assert status == 0, errors
        return json.loads(output)

    return command


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


@pytest.mark.slow
def test_a_sweep_gives_a_result_for_each_policy_and_layout(study, run, trace, pytestconfig):
    flags = ["--cells=2,4", "--capacity=20kB,10%", "--policy=adaptive,lru"]
    found = study(*flags)
    tenth = found["trace"]["distinct_bytes"] // 10
    assert [
        (each["cells"], each["capacity_bytes"], each["policy"]) for each in found["results"]
    ] == [
        (cells, capacity, policy)
        for cells in (2, 4)
        for capacity in (20_000, tenth)
        for policy in ("adaptive", "lru")
    ]
    assert (len(found["hindsight"]), found["trace"]["counted_requests"]) == (8, 1200)
    assert found["trace"]["counted_bytes"] == sum(row.size for row in ROWS[300:])
    for each in found["results"]:
        shares = [each[name] for name in ("local_hit_ratio", "sibling_hit_ratio", "origin_ratio")]
        assert sum(shares) == pytest.approx(1)
        assert each["mean_delay_s"] == pytest.approx(0.5 * shares[1] + 5 * shares[2])
        assert f"{each['mean_delay_s']:.3f} s" in run("simulate", trace, "--jobs=1", *flags)[1]
    manual = (pytestconfig.rootpath / "docs/reference/simulate.md").read_text()
    for key in (*found, *found["results"][0], *found["trace"], *found["settings"]):
        assert f"`{key}`" in manual


def test_gzip_on_standard_input_and_several_processes_give_the_same(study, trace):
    flags = ["--capacity=30kB", "--json"]
    done = subprocess.run(
        [*EDGEPROXY, "simulate", "-", "--jobs=3", *flags],
        input=gzip.compress(trace.read_bytes()),
        capture_output=True,
        check=True,
    )
    found = json.loads(done.stdout)
    assert found == study(*flags)
    assert {each["policy"] for each in found["results"]} > {"adaptive", *BASELINES}


def test_a_terminal_gets_a_progress_bar_which_is_then_cleared(tmp_path):
    trace = write_trace(tmp_path / "long.csv", generated(requests=40_000))
    ours, theirs = pty.openpty()
    command = [*EDGEPROXY, "simulate", trace, "--capacity=1%", "--policy=adaptive"]
    subprocess.run(command, stdout=subprocess.DEVNULL, stderr=theirs, check=True)
    shown = os.read(ours, 1 << 16).decode()
    os.close(ours)
    os.close(theirs)
    assert re.search(r"\rreplaying \[#+\.*\] +\d+%", shown)
    assert shown.endswith("\r\x1b[K")


def test_what_was_assumed_is_in_every_report(run, tmp_path):
    log, page = tmp_path / "access.log", tmp_path / "report.html"
    log.write_text("edge nginx[1]: started\n" + "/a.ts 206 5\n" * 3)
    flags = ["--log-format=$uri $status $body_bytes_sent", "--policy=lru", "--jobs=1", "--json"]
    status, output, errors = run("simulate", log, *flags, "--capacity=1kB", "--html", page)
    assert status == 0, errors
    trace = json.loads(output)["trace"]
    [note] = [each for each in trace["notes"] if each.startswith("A 206")]
    assert note.endswith("(3 lines).")
    for words in (note, trace["skipped"][0]["reason"]):
        assert words in errors
        assert words in Page(page).text


def test_options_reach_the_policies_that_have_them(study):
    both = study("--capacity=30kB", "--policy=adaptive,adaptive:objective=bytes")["results"]
    by_set = study("--capacity=30kB", "--policy=adaptive,lru", "--set=objective=bytes")["results"]
    assert by_set[0]["origin_bytes"] == both[1]["origin_bytes"] < both[0]["origin_bytes"]


def test_the_page_answers_both_questions_and_needs_nothing_else(study, tmp_path):
    found = study("--capacity=40kB", "--cells=4,2", "--html", tmp_path / "page.html")
    page = Page(tmp_path / "page.html")
    assert {each["capacity_bytes"] for each in found["results"]} == {40_000}
    assert f"would this save?{found['results'][0]['backhaul_saved']:.1%}" in page.text
    assert re.search(r"How large should a cell be\?(Over )?160.0 kB", page.text)
    assert sum(tag == "figure" for tag, _ in page.tags) == 6
    assert not {tag for tag, _ in page.tags} & {"script", "img", "iframe"}
    assert {attrs.get("href") or attrs.get("src") for _, attrs in page.tags} == {None, "data:,"}


def test_skipped_lines_are_shown_everywhere_as_text(run, trace, tmp_path):
    with trace.open("a") as file:
        file.write("<script>\x1b[2J,,\n")
    flags = ["--policy=lru", "--capacity=1MB", "--html", tmp_path / "page.html"]
    _, output, errors = run("simulate", trace, *flags)
    page = Page(tmp_path / "page.html")
    assert all("1 line skipped" in each for each in (output, errors, page.text))
    assert "<script>" in errors and "<script>" in page.text
    assert "\x1b" not in output + errors
    [skipped] = json.loads(run("simulate", trace, *flags, "--json")[1])["trace"]["skipped"]
    assert "1502" in skipped["place"]


@pytest.mark.parametrize("capacity", ["0", "1", "1TB"])
@pytest.mark.parametrize("rows", [[(0, "a", "/x", 0)], [(0, "a", "/x", 5), (0, "b", "/y", 0)] * 2])
def test_the_smallest_traces_give_a_report(run, tmp_path, rows, capacity):
    trace, page = write_trace(tmp_path / "tiny.csv", rows), tmp_path / "page.html"
    flags = ["--capacity", capacity, "--plan-every=1req", "--jobs=1", "--html", page]
    status, output, _ = run("simulate", trace, *flags, "--sibling-delay=0", "--origin-delay=0")
    assert status == 0
    assert not re.search(r"\b(nan|inf)\b", output + page.read_text())


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        (["--policy=adaptiv"], "did you mean 'adaptive'"),
        (["--policy=lru,"], "commas between"),
        (["--policy=adaptive:objective=speed"], "option 'objective'"),
        (["--set=objectiv=bytes"], "did you mean 'objective'"),
        (["--capacity=1,000,000"], "ambiguous"),
        (["--capacity=1,5GB"], "ambiguous"),
        (["--capacity=x%"], "percentage"),
        (["--cells=0"], "1 to 250"),
        (["--warmup=1"], "--warmup"),
        (["--sibling-delay=9s"], "must not exceed"),
        (["--html=/no/such/page.html"], "cannot write"),
        (["--html=TRACE"], "one of the traces"),
    ],
)
def test_a_bad_flag_is_refused_before_anything_is_read(run, trace, flags, named):
    flags = [flag.replace("TRACE", str(trace)) for flag in flags]
    assert named in refusal(*run("simulate", trace, *flags))


@pytest.mark.parametrize(
    ("fault", "named"), [("1 / 0", "ZeroDivisionError"), ("os._exit(7)", "ended with status 7")]
)
def test_a_fault_in_one_process_ends_them_all_with_its_cause(trace, install, fault, named):
    source = f"import os\nclass Faulty:\n    def plan(self, problem): {fault}\n"
    install("faulty", source, name="faulty", target="Faulty")
    command = [*EDGEPROXY, "simulate", trace, "--policy=lru,faulty", "--jobs=2"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stdout) == (2, "")
    assert named in done.stderr.splitlines()[-1]

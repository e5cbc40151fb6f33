"""What is fetched ahead, and how much of it is wasted, on traces replayed with no cell."""

from dataclasses import replace

import pytest

from edgeproxy.fetch.link import OriginLink
from edgeproxy.simulate.generating.rows import generate
from edgeproxy.simulate.generating.workload import KINDS
from edgeproxy.video import playbacks
from edgeproxy.video.playbacks import Playbacks
from edgeproxy.video.titles import Segment


class Replay:
    """A cell that keeps nothing but what it reads ahead, and whose fetches take no time."""

    def __init__(self, bandwidth=2_500_000, round_trip=0.6, seconds=4):
        self.link, self.seconds = OriginLink(bandwidth), seconds
        self.link.round_trip = round_trip
        self.forgotten, self.ready = [], {}
        self.playbacks = Playbacks(4, lambda key: None, self.forgotten.append)
        self.requests = self.waits = self.origin_bytes = self.unused = 0

    def ask(self, now, viewer, path, size):
        """Returns how many segments that had fetched."""
        rendition, _, name = path.rpartition("/")
        number, decider = int(name.partition(".")[0]), self.playbacks
        paths = (f"{viewer}{rendition}/{each}".encode() for each in range(number, number + 5))
        present, *following = (
            Segment(each, each, seconds=self.seconds, begins=at * self.seconds)
            for at, each in enumerate(paths, number)
        )
        decider.expire(now)
        playback = decider.note_request(viewer, rendition.rpartition("/")[0], present, now)
        ready = self.ready.pop(present.key, 0)
        self.requests, self.waits = self.requests + 1, self.waits + (not ready)
        self.unused, self.origin_bytes = self.unused - ready, self.origin_bytes + size * (not ready)
        decider.note_answer(playback, size, from_origin=not ready)
        decider.expect(playback, following, is_hinted=False)
        chosen = decider.choose(playback, following, self.link, self._cost)
        for each in chosen:
            decider.note_fetch(each.key, size, can_serve=True)
            self.ready[each.key] = size
            self.unused, self.origin_bytes = self.unused + size, self.origin_bytes + size
        return len(chosen)

    def _cost(self, segment, size):
        return None if segment.key in self.ready else size

    def sessions(self, **changes):
        for row in generate(replace(KINDS["sessions"], **changes)):
            if row.key.endswith(".m4s"):
                self.ask(*row)
        return self

    def view(self, title, count, began):
        before = self.waits
        for number in range(count):
            self.ask(began + number * self.seconds, "viewer", f"/{title}/r/{number}", 250_000)
        return self.waits - before

    @property
    def wasted(self):
        return self.unused / self.origin_bytes

    @property
    def helped(self):
        return 1 - self.waits / self.requests


def test_the_sessions_workload_is_helped_within_the_budget():
    replay = Replay().sessions(requests=15_000)
    assert replay.wasted < 0.045 and replay.helped > 0.25


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("viewers", [3, 30])
def test_so_are_a_few_dozen_sessions_that_are_cut_short(viewers, seed):
    replay = Replay().sessions(requests=500, viewers=viewers, seed=seed)
    assert replay.wasted < 0.05 and replay.helped > 0.05


def test_viewers_who_mostly_leave_get_next_to_nothing():
    replay = Replay().sessions(requests=8000, viewers=20, abandon=0.6)
    assert replay.wasted < 0.015


@pytest.mark.parametrize("left_after", [1, 2, 3, 7])
def test_one_who_left_early_does_not_spoil_it_for_the_next(left_after):
    replay = Replay(seconds=1)
    replay.view("first", left_after, began=0)
    assert [replay.view(title, 20, began=100 * title) for title in (1, 2)] == [1, 1]


@pytest.mark.parametrize(
    ("bandwidth", "round_trip", "seconds", "depth"),
    [
        (2_500_000, 0.6, 4, 1),
        (2_500_000, 0.6, 1, 3),
        (2_500_000, 3, 1, 4),
        (100_000, 0.6, 1, 1),
        (None, 0.6, 1, 3),
        (None, 0.001, 1, 0),
        (12_500_000, 0.02, 1, 0),
        (100_000_000, 0.001, 1, 0),
    ],
)
def test_the_depth_covers_the_viewers_wait_and_one_more_fetch(
    bandwidth, round_trip, seconds, depth
):
    assert Replay(bandwidth, round_trip, seconds).ask(0, "v", "/t/r/0", 250_000) == depth


def test_a_player_that_fills_its_buffer_is_read_further_ahead():
    replay = Replay()
    assert [replay.ask(n / 10, "v", f"/t/r/{n}", 250_000) for n in range(2)] == [1, 4]


def test_two_viewers_at_one_address_are_both_followed():
    replay = Replay()
    for number in range(20):
        replay.ask(4 * number, "v", f"/t/r/{number}", 250_000)
        replay.ask(4 * number + 1, "v", f"/t/r/{number + 50}", 250_000)
    assert replay.waits <= 4


def test_playbacks_end_in_silence_or_for_lack_of_room(monkeypatch):
    monkeypatch.setattr(playbacks, "MAX_PLAYBACKS", 3)
    replay = Replay()
    for viewer in range(5):
        replay.ask(0, viewer, "/t/r/0", 1000)
    assert [each.viewer for each in replay.forgotten] == [0, 1]
    replay.playbacks.expire(1000)
    assert len(replay.forgotten) == 5
    assert not any(table for table in vars(replay.playbacks).values() if isinstance(table, dict))


def test_the_credit_outlasts_a_viewer_who_left_with_the_most_read_ahead():
    replay = Replay(seconds=1)
    for number in range(3):
        replay.ask(number / 10, "hasty", f"/t/r/{number}", 250_000)
    assert replay.ask(100, "viewer", "/u/r/0", 250_000) == 2


@pytest.mark.parametrize(("interval", "is_helped"), [(0.7, False), (2, True)])
def test_a_player_that_fills_an_ample_buffer_is_not_hurried(interval, is_helped):
    replay = Replay(seconds=2)
    chosen = [replay.ask(n * interval, "viewer", f"/t/r/{n}", 250_000) for n in range(40)]
    assert sum(chosen[:10]) >= 10
    assert bool(sum(chosen[25:])) == is_helped


@pytest.mark.parametrize(("jump", "is_helped"), [(0, False), (100, True)])
def test_a_change_of_rendition_keeps_the_buffer_and_a_seek_does_not(jump, is_helped):
    replay = Replay(seconds=2)
    paths = [f"/t/low/{n}" if n < 30 else f"/t/high/{n + jump}" for n in range(36)]
    chosen = [replay.ask(n * 0.1, "viewer", path, 250_000) for n, path in enumerate(paths)]
    assert bool(sum(chosen[31:])) == is_helped

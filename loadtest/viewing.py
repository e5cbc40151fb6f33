"""One viewing: from pressing play until the film ends, or the viewer leaves or gives up."""

import time
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import NamedTuple
from urllib.parse import urljoin, urlsplit

import gevent
from locust.env import Environment

from edgeproxy.config.route_values import as_sent
from loadtest.fetching import Connection
from loadtest.measuring import WAIT, counts, record_time
from loadtest.player import Buffer, Ladder
from loadtest.playlists import Part, Playlist, Segment, Variant, parse_playlist
from loadtest.responses import Check, Response, check_status

ATTEMPTS = 3
RETRY_SECONDS = 0.5
MAX_REDIRECTS = 5
_REDIRECTS = (301, 302, 303, 307, 308)


class Habits(NamedTuple):
    speed: float
    buffer_seconds: float
    patience: float
    watch_seconds: float
    """How much of the video this viewer means to see."""


class _Unplayable(Exception):
    pass


class _Track:
    """Where the player is in the video, or in its separate sound."""

    def __init__(self) -> None:
        self.last: Segment | None = None
        self.seconds = 0.0


class Viewing:
    def __init__(
        self,
        environment: Environment,
        connection: Connection,
        habits: Habits,
        check_segment: Callable[[Part, bool, Response], None],
    ) -> None:
        """`check_segment` is also told whether the stream is live."""
        self._environment = environment
        self._connection = connection
        self._habits = habits
        self._check_segment = check_segment
        self._buffer = Buffer(perf_counter(), habits.speed)
        self._playlists: dict[str, tuple[Playlist, float]] = {}
        self._is_live = False
        self._is_all_fetched = False
        self._counted_seconds = 0.0
        self._deadline = gevent.Timeout()

    def watch(self, url: str) -> None:
        counts["viewings"] += 1
        buffer, habits = self._buffer, self._habits
        try:
            self._set_deadline()
            self._play(url)
            counts["finished"] += 1
        except gevent.Timeout:
            buffer.advance(perf_counter())
            is_content = buffer.played >= habits.watch_seconds or buffer.waiting_since is None
            counts["left" if is_content else "gave_up"] += 1
        except _Unplayable:
            counts["failed"] += 1
            self._deadline.close()
            time.sleep(RETRY_SECONDS)
        finally:
            self._deadline.close()
            buffer.advance(now := perf_counter())
            self._count_played()
            has_ended = self._is_all_fetched or buffer.played >= habits.watch_seconds
            if buffer.has_started and buffer.waiting_since is not None and not has_ended:
                self._note_stall(now - buffer.waiting_since)

    def _play(self, url: str) -> None:
        buffer = self._buffer
        variants = self._playlist(url).variants or [Variant(0, url, None)]
        ladder = Ladder([each.bitrate for each in variants])
        video, sound, rung = _Track(), _Track(), 0
        while not self._is_all_fetched:
            time.sleep(max(buffer.time_at(self._habits.buffer_seconds) - perf_counter(), 0))
            buffer.advance(perf_counter())
            last_rung, rung = rung, ladder.choose(buffer)
            counts["switches"] += rung != last_rung
            variant, before = variants[rung], video.seconds
            response, self._is_all_fetched = self._next_segment(variant.url, video)
            if response is not None:
                ladder.note(response.length, response.seconds)
                counts["fetched_bits"] += 8 * response.length
                counts["fetched_ms"] += round(1000 * (video.seconds - before))
            while variant.audio_url and sound.seconds < video.seconds:
                if self._next_segment(variant.audio_url, sound)[1]:
                    break
            if not video.seconds:
                raise _Unplayable
            self._add(video.seconds - before)
        time.sleep(max(buffer.time_at(0) - perf_counter(), 0))

    def _add(self, seconds: float) -> None:
        had_started = self._buffer.has_started
        waited = self._buffer.add(perf_counter(), seconds, self._is_all_fetched)
        if waited is not None and had_started:
            self._note_stall(waited)
        elif waited is not None:
            record_time(self._environment, WAIT, "start-up", waited)
        self._count_played()
        self._set_deadline()

    def _note_stall(self, seconds: float) -> None:
        record_time(self._environment, WAIT, "stall", seconds)
        counts["stalled_ms"] += round(1000 * seconds)

    def _count_played(self) -> None:
        """By the clock, like the stalls."""
        played = self._buffer.played / self._buffer.speed
        counts["played_ms"] += round(1000 * (played - self._counted_seconds))
        self._counted_seconds = played

    def _set_deadline(self) -> None:
        """The viewer leaves at once, whatever is being fetched."""
        buffer, habits = self._buffer, self._habits
        leaves_at = min(
            buffer.gives_up_at(habits.patience), buffer.has_seen_at(habits.watch_seconds)
        )
        self._deadline.close()
        self._deadline = gevent.Timeout.start_new(max(leaves_at - perf_counter(), 0))

    def _next_segment(self, url: str, track: _Track) -> tuple[Response | None, bool]:
        """Also whether the track has ended."""
        playlist = self._playlist(url)
        if playlist.is_live:
            self._is_live, self._buffer.speed = True, 1
        while (segment := playlist.after(track.last, self._is_live)) is None:
            if not playlist.is_live:
                return None, True
            _, loaded_at = self._playlists.pop(url)
            time.sleep(max(loaded_at + playlist.target_seconds / 2 - perf_counter(), 0))
            playlist = self._playlist(url)
        opening = segment.initialisation
        if opening and opening != (track.last and track.last.initialisation):
            self._segment(opening)
        response = self._segment(segment.part)
        track.last, track.seconds = segment, track.seconds + segment.seconds
        return response, not playlist.is_live and segment is playlist.segments[-1]

    def _segment(self, part: Part) -> Response:
        return self._fetch("segment", part, partial(self._check_segment, part, self._is_live))[0]

    def _playlist(self, url: str) -> Playlist:
        if url in self._playlists:
            playlist, loaded_at = self._playlists[url]
            # A live one that was left for another bitrate may list segments that have gone.
            if not playlist.is_live or perf_counter() - loaded_at < 2 * playlist.target_seconds:
                return playlist

        def check(response: Response) -> None:
            check_status(response, None)
            parse_playlist(response.body, url)

        response, found_at = self._fetch("playlist", Part(url, None), check)
        self._playlists[url] = parse_playlist(response.body, found_at), perf_counter()
        return self._playlists[url][0]

    def _fetch(self, kind: str, part: Part, check: Check) -> tuple[Response, str]:
        """Whatever host a URL names, the request goes to the viewer's cell."""

        def check_unless_redirected(response: Response) -> None:
            if not (_is_redirect(response) and redirects < MAX_REDIRECTS):
                check(response)

        url, failures, redirects = part.url, 0, 0
        while failures < ATTEMPTS and redirects <= MAX_REDIRECTS:
            _, host, path, query, _ = urlsplit(url)
            response = self._connection.get(
                kind,
                as_sent((path or "/") + (query and f"?{query}")),
                check_unless_redirected,
                host=host.rpartition("@")[2],
                span=part.span,
                keep=kind == "playlist",
            )
            if response is None:
                failures += 1
                time.sleep(RETRY_SECONDS)
            elif _is_redirect(response):
                url, redirects = urljoin(url, response.headers["Location"]), redirects + 1
            else:
                return response, url
        raise _Unplayable


def _is_redirect(response: Response) -> bool:
    return response.status in _REDIRECTS and "Location" in response.headers

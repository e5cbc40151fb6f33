"""Feeds a protocol bytes that are split at arbitrary places."""

import asyncio
from itertools import pairwise

from hypothesis import strategies as st


class Transport(asyncio.Transport):
    """A socket would join what a test has split."""

    closed = False

    def close(self):
        self.closed = True

    abort = write_eof = close

    def is_closing(self):
        return self.closed

    def write(self, *_):
        pass

    writelines = set_write_buffer_limits = write


def pieces(stream, cuts):
    places = sorted({cut % len(stream) for cut in cuts} | {0, len(stream)})
    return [stream[start:stop] for start, stop in pairwise(places)]


bodies = st.lists(
    st.sampled_from([b"\r\n", b"\r\n\r\n", b"0", b"a", b"GET / HTTP/1.1"]), max_size=4
)
cuts = st.lists(st.integers(0, 999), max_size=30) | st.just(range(1000))

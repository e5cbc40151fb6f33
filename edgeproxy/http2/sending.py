"""What a connection sends: each stream's content within its windows, and the streams in turn."""

from collections import deque
from collections.abc import Callable

from edgeproxy.http2.fields import NO_DYNAMIC_TABLE, response_block
from edgeproxy.http2.frames import (
    DATA,
    END_STREAM,
    FIRST_WINDOW,
    FRAME_BYTES,
    HEADER,
    ErrorCode,
    frame,
    headers_frames,
)
from edgeproxy.http2.limits import STREAM_WINDOW

_pack = HEADER.pack


class Stream:
    is_open = True
    receive_window = STREAM_WINDOW
    unreceived: int | None = None
    """What is left of the Content-Length that the request has stated."""
    queue: deque[memoryview] | tuple[()] = ()
    """Content that waits for a window, or for its turn."""
    ending: ErrorCode | None = None
    """What is to follow the queue: a proper end if it is NO_ERROR, and otherwise a reset."""
    has_turn = False
    has_moved = False
    """Set whenever content passes, for whoever keeps the time."""

    def __init__(self, number: int, window: int, request_has_ended: bool) -> None:
        self.number, self.window, self.request_has_ended = number, window, request_has_ended


class Sender:
    def __init__(
        self, on_ended: Callable[[Stream, ErrorCode], None], on_room: Callable[[Stream], None]
    ) -> None:
        """`on_ended` is told of a response's last frame, and `on_room` of a queue that is gone."""
        self._on_ended, self._on_room = on_ended, on_room
        self.window = FIRST_WINDOW
        self.output: list[bytes | memoryview] = []
        self.content_bytes = 0
        """How much content the output holds."""
        self.updates_due = 0
        """How many WINDOW_UPDATE frames the content has called for: two for each DATA frame."""
        self.turns: deque[Stream] = deque()
        """The streams that have both a queue and a window of their own."""
        self._block_prefix = NO_DYNAMIC_TABLE

    def close(self) -> None:
        del self._on_ended, self._on_room

    def is_blocked(self, stream: Stream) -> bool:
        return bool(stream.queue) and min(stream.window, self.window) <= 0

    def take_output(self) -> bytes:
        output, self.output, self.content_bytes = self.output, [], 0
        return b"".join(output)

    def send_head(self, stream: Stream, head: bytes, is_all: bool) -> None:
        block, self._block_prefix = self._block_prefix + response_block(head), b""
        self.output.append(headers_frames(stream.number, block, END_STREAM if is_all else 0))
        if is_all:
            self._on_ended(stream, ErrorCode.NO_ERROR)

    def send_now(self, stream: Stream, content: memoryview, is_last: bool) -> int:
        """Frames as much as the windows allow, ahead of any queue, and says how much."""
        size = min(len(content), stream.window, self.window)
        if size <= 0:
            return 0
        is_last = is_last and size == len(content)
        output, number, start = self.output, stream.number, 0
        while size - start > FRAME_BYTES:
            output += _pack(FRAME_BYTES << 8, 0, number), content[start : start + FRAME_BYTES]
            start += FRAME_BYTES
        output += _pack(size - start << 8, is_last, number), content[start:size]
        stream.window -= size
        stream.has_moved = True
        self.window -= size
        self.content_bytes += size
        self.updates_due += 2 * (start // FRAME_BYTES + 1)
        if is_last:
            self._on_ended(stream, ErrorCode.NO_ERROR)
        return size

    def enqueue(self, stream: Stream, content: memoryview) -> None:
        stream.queue = stream.queue or deque()
        stream.queue.append(content)
        self.offer_turn(stream)

    def end(self, stream: Stream, code: ErrorCode) -> None:
        """Ends the response once its queue has been sent, unless it has an end already."""
        if not stream.is_open or stream.ending is not None:
            return
        stream.ending = code
        if not stream.queue:
            if code is ErrorCode.NO_ERROR:
                self.output.append(frame(DATA, END_STREAM, stream.number))
            self._on_ended(stream, code)

    def offer_turn(self, stream: Stream) -> None:
        if stream.queue and stream.window > 0 and not stream.has_turn:
            stream.has_turn = True
            self.turns.append(stream)

    def withdraw(self, stream: Stream) -> None:
        stream.is_open, stream.queue = False, ()
        if stream.has_turn:
            stream.has_turn = False
            self.turns.remove(stream)

    def send_queued(self, most: int) -> None:
        """Gives each stream a frame in turn, until the output has so much content."""
        while self.turns and self.window > 0 and self.content_bytes < most:
            stream = self.turns.popleft()
            stream.has_turn = False
            assert stream.queue
            queue, ending = stream.queue, stream.ending
            content = queue.popleft()
            is_last = ending is ErrorCode.NO_ERROR and not queue and len(content) <= FRAME_BYTES
            if rest := content[self.send_now(stream, content[:FRAME_BYTES], is_last) :]:
                queue.appendleft(rest)
            if queue:
                self.offer_turn(stream)
            elif ending is None:
                self._on_room(stream)
            elif stream.is_open:
                self._on_ended(stream, ending)

"""The server's side of a connection: it reads frames, and keeps the streams' states."""

from collections import deque
from collections.abc import Callable
from typing import Protocol

from edgeproxy.http2 import frames, limits
from edgeproxy.http2.fields import Field, FieldReader, are_trailers
from edgeproxy.http2.frames import (
    ACK,
    END_HEADERS,
    END_STREAM,
    FRAME_BYTES,
    HAS_PRIORITY,
    HEADER,
    MAX_WINDOW,
    PADDED,
    PREFACE,
    WITHOUT_RESERVED_BIT,
    ErrorCode,
    Violation,
    check_size,
    frame,
    unpadded,
)
from edgeproxy.http2.limits import Budgets
from edgeproxy.http2.sending import Sender, Stream

_OWN_SETTINGS = {
    frames.MAX_CONCURRENT_STREAMS: limits.MAX_STREAMS,
    frames.INITIAL_WINDOW_SIZE: limits.STREAM_WINDOW,
    frames.MAX_HEADER_LIST_SIZE: limits.MAX_HEADER_LIST_BYTES,
}
MAX_SETTINGS_A_FRAME = 32
_PRIORITY_BYTES = 5


class Listener(Protocol):
    def on_request(self, stream: Stream, fields: list[Field]) -> None: ...

    def on_content(self, stream: Stream, content: bytes) -> None:
        """A part of the request's body, which may be empty at its end."""

    def on_room(self, stream: Stream) -> None: ...

    def on_closed(self, stream: Stream, is_whole: bool) -> None:
        """`is_whole` tells whether the response was sent to its end."""


class Session:
    def __init__(self, listener: Listener) -> None:
        self.streams: dict[int, Stream] = {}
        self.sender = Sender(self._end_response, listener.on_room)
        self.is_leaving = False
        """Whether GOAWAY has been sent, after which no stream begins."""
        self._listener, self._fields, self._budgets = listener, FieldReader(), Budgets()
        self._unread, self._has_preface, self._has_settings = b"", False, False
        self._last_number = self._last_served = self._unreturned = self._answered_unseen = 0
        self._first_window = frames.FIRST_WINDOW
        self._fragments: list[bytes] = []
        self._continued = 0, 0
        """The stream and the flags of the HEADERS frame whose block is not complete."""
        self._lately_reset: deque[int] = deque(maxlen=2 * limits.MAX_STREAMS)
        """The streams on which frames may still be under way (section 5.1)."""
        settings = b"".join(frames.SETTING.pack(*each) for each in _OWN_SETTINGS.items())
        self.sender.output.append(frame(frames.SETTINGS, 0, 0, settings))
        self._send_window_update(0, limits.CONNECTION_WINDOW - frames.FIRST_WINDOW)

    @property
    def is_amid_a_head(self) -> bool:
        is_begun = self._unread[3:4] == bytes([frames.HEADERS])
        return is_begun or bool(self._fragments) or not self._last_number

    def receive(self, data: bytes) -> None:
        """Tells the listener what has come. Raises Violation, which must end the connection."""
        if self._unread:
            data = self._unread + data
        start, size, self._answered_unseen = 0, len(data), 0
        if not self._has_preface:
            if not PREFACE.startswith(data[: len(PREFACE)]):
                raise Violation(ErrorCode.PROTOCOL_ERROR, "the preface is not that of HTTP/2")
            if size < len(PREFACE):
                self._unread = data
                return
            start, self._has_preface = len(PREFACE), True
        while size - start >= HEADER.size:
            word, flags, number = HEADER.unpack_from(data, start)
            kind, stop = word & 0xFF, start + HEADER.size + (word >> 8)
            if word >> 8 > FRAME_BYTES:
                raise Violation(ErrorCode.FRAME_SIZE_ERROR, "a frame is too long")
            if stop > size:
                break
            if self._fragments or not self._has_settings:
                self._check_order(kind, flags, number & WITHOUT_RESERVED_BIT)
            take = _TAKERS[kind] if kind < len(_TAKERS) else Session._take_unknown
            take(self, flags, number & WITHOUT_RESERVED_BIT, data[start + HEADER.size : stop])
            start = stop
        self._unread = data[start:]

    def pass_time(self, seconds: float) -> None:
        self._budgets.pass_time(seconds)

    def note_read(self, stream: Stream, size: int) -> None:
        """Lets the peer send so much more of a request's body."""
        if size and stream.is_open and not stream.request_has_ended:
            stream.receive_window += size
            self._send_window_update(stream.number, size)

    def reset(self, stream: Stream, code: ErrorCode) -> None:
        if stream.is_open:
            self._send_reset(stream.number, code)
            self._close(stream, False)

    def reset_all(self) -> None:
        for stream in list(self.streams.values()):
            self.reset(stream, ErrorCode.CANCEL)

    def note_refusal(self) -> None:
        """For a request that is answered with no work done. Raises Violation if they are many."""
        self._budgets.resets.spend()

    def leave(self, code: ErrorCode = ErrorCode.NO_ERROR, why: str = "") -> None:
        """Tells the peer which streams will be answered. It may send the others elsewhere."""
        if code or not self.is_leaving:
            payload = self._last_served.to_bytes(4) + code.to_bytes(4) + why.encode()
            self.sender.output.append(frame(frames.GOAWAY, 0, 0, payload))
        self.is_leaving = True

    def close(self) -> None:
        """Ends every stream. It lets go of the listener, which a cycle would keep for long."""
        self.reset_all()
        self.sender.close()
        del self._listener

    def _check_order(self, kind: int, flags: int, number: int) -> None:
        if not self._has_settings and (kind != frames.SETTINGS or flags & ACK):
            raise Violation(ErrorCode.PROTOCOL_ERROR, "the first frame must be SETTINGS")
        if self._fragments and (kind, number) != (frames.CONTINUATION, self._continued[0]):
            raise Violation(ErrorCode.PROTOCOL_ERROR, "a field block is interrupted")

    def _take_headers(self, flags: int, number: int, payload: bytes) -> None:
        if not number & 1:
            raise Violation(ErrorCode.PROTOCOL_ERROR, "a client's streams have odd numbers")
        if flags & PADDED:
            payload = unpadded(payload)
        if flags & HAS_PRIORITY:
            _check_priority(number, payload[:_PRIORITY_BYTES])
            payload = payload[_PRIORITY_BYTES:]
        if flags & END_HEADERS:
            self._take_block(flags, number, payload)
        else:
            self._fragments, self._continued = [payload], (number, flags)

    def _take_continuation(self, flags: int, number: int, payload: bytes) -> None:
        if not (fragments := self._fragments):
            raise Violation(ErrorCode.PROTOCOL_ERROR, "CONTINUATION follows no field block")
        fragments.append(payload)
        if len(fragments) > 1 + limits.MAX_CONTINUATIONS:
            raise Violation(ErrorCode.ENHANCE_YOUR_CALM, "too many CONTINUATION frames")
        if sum(map(len, fragments)) > limits.MAX_BLOCK_BYTES:
            raise Violation(ErrorCode.ENHANCE_YOUR_CALM, "a header list is too long")
        if flags & END_HEADERS:
            self._fragments = []
            self._take_block(self._continued[1], number, b"".join(fragments))

    def _take_block(self, flags: int, number: int, block: bytes) -> None:
        fields, ends = self._fields.read(block), bool(flags & END_STREAM)
        if number <= self._last_number:
            self._take_trailers(number, fields, ends)
            return
        self._last_number = number
        # The peer cannot yet know of the answers to what came in the same read.
        if self.is_leaving or len(self.streams) + self._answered_unseen >= limits.MAX_STREAMS:
            self._budgets.resets.spend()
            self._send_reset(number, ErrorCode.REFUSED_STREAM)
            return
        self._last_served = number
        self._budgets.empty_frames.left += limits.EMPTY_FRAMES_A_REQUEST
        self.streams[number] = stream = Stream(number, self._first_window, ends)
        self._listener.on_request(stream, fields)

    def _take_trailers(self, number: int, fields: list[Field], ends: bool) -> None:
        if (stream := self.streams.get(number)) is None:
            if number not in self._lately_reset:
                raise Violation(ErrorCode.STREAM_CLOSED, "HEADERS came on a closed stream")
            self._budgets.empty_frames.spend()
        elif stream.request_has_ended:
            self._fail(stream, ErrorCode.STREAM_CLOSED)
        elif ends and are_trailers(fields):
            self._take_content(stream, b"", True)
        else:
            self._fail(stream, ErrorCode.PROTOCOL_ERROR)

    def _take_data(self, flags: int, number: int, payload: bytes) -> None:
        stream, ends = self._find(number), bool(flags & END_STREAM)
        content = unpadded(payload) if flags & PADDED else payload
        self._unreturned += len(payload)
        if self._unreturned >= limits.CONNECTION_WINDOW // 2:
            self._send_window_update(0, self._unreturned)
            self._unreturned = 0
        if stream is None or not (content or ends):
            self._budgets.empty_frames.spend()
        if stream is None:
            if number not in self._lately_reset:
                self._budgets.resets.spend()
                self._send_reset(number, ErrorCode.STREAM_CLOSED)
        elif stream.request_has_ended:
            self._fail(stream, ErrorCode.STREAM_CLOSED)
        elif len(payload) > stream.receive_window:
            self._fail(stream, ErrorCode.FLOW_CONTROL_ERROR)
        else:
            stream.receive_window -= len(payload)
            self.note_read(stream, len(payload) - len(content))
            self._take_content(stream, content, ends)

    def _take_content(self, stream: Stream, content: bytes, ends: bool) -> None:
        if stream.unreceived is not None:
            stream.unreceived -= len(content)
            if stream.unreceived < 0 or (ends and stream.unreceived):  # Section 8.1.1
                self._fail(stream, ErrorCode.PROTOCOL_ERROR)
                return
        stream.request_has_ended = ends
        stream.has_moved |= bool(content)
        self._listener.on_content(stream, content)

    def _take_priority(self, flags: int, number: int, payload: bytes) -> None:
        self._budgets.empty_frames.spend()
        _check_priority(number, payload)

    def _take_reset(self, flags: int, number: int, payload: bytes) -> None:
        check_size("RST_STREAM", payload, 4)
        if stream := self._find(number):
            self._budgets.resets.spend()
            self._close(stream, False)
        else:
            self._budgets.empty_frames.spend()

    def _take_settings(self, flags: int, number: int, payload: bytes) -> None:
        _check_no_stream("SETTINGS", number)
        self._budgets.settings.spend()
        count = 0 if flags & ACK else len(payload) // frames.SETTING.size
        check_size("SETTINGS", payload, count * frames.SETTING.size)
        if count > MAX_SETTINGS_A_FRAME:
            raise Violation(ErrorCode.ENHANCE_YOUR_CALM, "too many settings in one frame")
        for name, value in frames.SETTING.iter_unpack(payload):
            self._apply(name, value)
        if not flags & ACK:
            self._has_settings = True
            self.sender.output.append(frame(frames.SETTINGS, ACK, 0))

    def _apply(self, name: int, value: int) -> None:
        if name == frames.INITIAL_WINDOW_SIZE:
            change, self._first_window = value - self._first_window, value
            if max([value, *(each.window + change for each in self.streams.values())]) > MAX_WINDOW:
                raise Violation(ErrorCode.FLOW_CONTROL_ERROR, "a window is too large")
            for stream in self.streams.values():
                stream.window += change
                self.sender.offer_turn(stream)
        elif (name == frames.ENABLE_PUSH and value > 1) or (
            name == frames.MAX_FRAME_SIZE and not FRAME_BYTES <= value <= frames.LARGEST_FRAME_BYTES
        ):
            raise Violation(ErrorCode.PROTOCOL_ERROR, f"the setting {name} is out of range")

    def _take_push_promise(self, flags: int, number: int, payload: bytes) -> None:
        raise Violation(ErrorCode.PROTOCOL_ERROR, "a client cannot push")

    def _take_ping(self, flags: int, number: int, payload: bytes) -> None:
        _check_no_stream("PING", number)
        check_size("PING", payload, 8)
        self._budgets.pings.spend()
        if not flags & ACK:
            self.sender.output.append(frame(frames.PING, ACK, 0, payload))

    def _take_goaway(self, flags: int, number: int, payload: bytes) -> None:
        _check_no_stream("GOAWAY", number)
        check_size("GOAWAY", payload[:8], 8)
        self._budgets.empty_frames.spend()

    def _take_window_update(self, flags: int, number: int, payload: bytes) -> None:
        check_size("WINDOW_UPDATE", payload, 4)
        sender, increment = self.sender, int.from_bytes(payload) & WITHOUT_RESERVED_BIT
        if sender.updates_due:
            sender.updates_due -= 1
        else:
            self._budgets.empty_frames.spend()
        if not number:
            sender.window += increment
            if code := _fault_in_window(increment, sender.window):
                raise Violation(code, "a WINDOW_UPDATE adds nothing, or too much")
        elif stream := self._find(number):
            stream.window += increment
            if code := _fault_in_window(increment, stream.window):
                self._fail(stream, code)
            sender.offer_turn(stream)

    def _take_unknown(self, flags: int, number: int, payload: bytes) -> None:
        self._budgets.empty_frames.spend()

    def _find(self, number: int) -> Stream | None:
        """None if the stream is closed."""
        if number > self._last_number or not number & 1:
            raise Violation(ErrorCode.PROTOCOL_ERROR, "a frame names a stream that has not begun")
        return self.streams.get(number)

    def _fail(self, stream: Stream, code: ErrorCode) -> None:
        self._budgets.resets.spend()
        self.reset(stream, code)

    def _end_response(self, stream: Stream, code: ErrorCode) -> None:
        # Section 8.1: after a whole response, the reset only spares the rest of the request.
        if code or not stream.request_has_ended:
            self._send_reset(stream.number, code)
        self._answered_unseen += 1
        self._close(stream, not code)

    def _close(self, stream: Stream, is_whole: bool) -> None:
        del self.streams[stream.number]
        self.sender.withdraw(stream)
        self._listener.on_closed(stream, is_whole)

    def _send_reset(self, number: int, code: ErrorCode) -> None:
        self._lately_reset.append(number)
        self.sender.output.append(frame(frames.RST_STREAM, 0, number, code.to_bytes(4)))

    def _send_window_update(self, number: int, size: int) -> None:
        self.sender.output.append(frame(frames.WINDOW_UPDATE, 0, number, size.to_bytes(4)))


_TAKERS: tuple[Callable[[Session, int, int, bytes], None], ...] = (
    Session._take_data,
    Session._take_headers,
    Session._take_priority,
    Session._take_reset,
    Session._take_settings,
    Session._take_push_promise,
    Session._take_ping,
    Session._take_goaway,
    Session._take_window_update,
    Session._take_continuation,
)
"""By the type of frame."""


def _check_no_stream(name: str, number: int) -> None:
    if number:
        raise Violation(ErrorCode.PROTOCOL_ERROR, f"a {name} frame belongs to no stream")


def _check_priority(number: int, payload: bytes) -> None:
    check_size("PRIORITY", payload, _PRIORITY_BYTES)
    if number in (0, int.from_bytes(payload[:4]) & WITHOUT_RESERVED_BIT):
        raise Violation(ErrorCode.PROTOCOL_ERROR, "a priority needs two different streams")


def _fault_in_window(increment: int, window: int) -> ErrorCode | None:
    if not increment:
        return ErrorCode.PROTOCOL_ERROR
    return ErrorCode.FLOW_CONTROL_ERROR if window > MAX_WINDOW else None

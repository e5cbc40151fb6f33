"""HTTP/2 viewers that share no code with the cell: one on `h2`, and one that sends bare frames."""

import asyncio
import ssl
from contextlib import suppress
from dataclasses import dataclass, field

import hpack
from h2 import events
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.settings import SettingCodes
from hyperframe import frame as frames

from tests.support.wire import Headers

PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"


def request_fields(target, headers=(), method="GET"):
    pseudo = {":method": method, ":scheme": "https", ":authority": "localhost", ":path": target}
    pairs = headers.items() if isinstance(headers, dict) else headers
    return [*pseudo.items(), *pairs]


async def open_tls(address, certificates, protocols=("h2", "http/1.1"), preamble=b""):
    context = ssl.create_default_context(cafile=certificates.ca_file)
    context.set_alpn_protocols(protocols)
    reader, writer = await asyncio.open_connection(*address)
    writer.write(preamble)
    await writer.start_tls(context, server_hostname="localhost")
    return reader, writer


@dataclass
class Answer:
    number: int
    is_read: bool = True
    """Whether its stream's window is given back."""
    headers: Headers | None = None
    interim: list = field(default_factory=list)
    body: bytearray = field(default_factory=bytearray)
    has_ended: bool = False
    reset: int | None = None

    @property
    def status(self):
        return int(self.headers[":status"])

    @property
    def is_over(self):
        return self.has_ended or self.reset is not None


class Http2Viewer:
    def __init__(self, address, certificates, window=1 << 20, preamble=b""):
        self._opening = address, certificates, ("h2", "http/1.1"), preamble
        self._window, self._changed = window, asyncio.Event()
        self.h2 = H2Connection(H2Configuration(header_encoding="latin-1"))
        self.answers, self.goaway, self.is_closed = {}, None, False

    async def __aenter__(self):
        self.reader, self.writer = await open_tls(*self._opening)
        self.h2.initiate_connection()
        self.h2.update_settings({SettingCodes.INITIAL_WINDOW_SIZE: self._window})
        self.flush()
        self._task = asyncio.create_task(self._listen())
        return self

    async def __aexit__(self, *_):
        self.writer.transport.abort()
        self._task.cancel()
        with suppress(asyncio.CancelledError):
            await self._task

    def flush(self):
        if not self.writer.is_closing():
            self.writer.write(self.h2.data_to_send())

    def send(self, target, headers=(), method="GET", *, ends=True, is_read=True):
        number = self.h2.get_next_available_stream_id()
        self.h2.send_headers(number, request_fields(target, headers, method), end_stream=ends)
        self.flush()
        return self.answers.setdefault(number, Answer(number, is_read))

    async def upload(self, answer, body, *, ends=True):
        body, h2, number = memoryview(body), self.h2, answer.number
        while body:
            await self.until(lambda: h2.local_flow_control_window(number))
            size = min(h2.local_flow_control_window(number), h2.max_outbound_frame_size)
            h2.send_data(number, bytes(body[:size]))
            body = body[size:]
            self.flush()
        if ends:
            h2.end_stream(number)
            self.flush()

    async def ended(self, answer):
        await self.until(lambda: answer.is_over)
        return answer

    async def request(self, target, headers=(), method="GET"):
        return await self.ended(self.send(target, headers, method))

    def read_on(self, answer):
        answer.is_read = True
        self.h2.increment_flow_control_window(self._window, answer.number)
        self.flush()

    def cancel(self, answer):
        self.h2.reset_stream(answer.number, 8)
        self.flush()

    async def until(self, condition):
        async with asyncio.timeout(30):
            while not condition():
                assert not self.is_closed, f"the connection has ended: {self.goaway}"
                self._changed.clear()
                await self._changed.wait()

    async def _listen(self):
        try:
            with suppress(ConnectionError):
                while data := await self.reader.read(1 << 18):
                    for event in self.h2.receive_data(data):
                        self._note(event)
                    self.flush()
                    self._changed.set()
        finally:
            self.is_closed = True
            self._changed.set()

    def _note(self, event):
        answer = self.answers.get(getattr(event, "stream_id", None))
        if isinstance(event, events.ResponseReceived):
            answer.headers = Headers(event.headers)
        elif isinstance(event, events.InformationalResponseReceived):
            answer.interim.append(dict(event.headers))
        elif isinstance(event, events.DataReceived) and (size := len(event.data)):
            answer.body += event.data
            self.h2.increment_flow_control_window(size)
            stream = self.h2.streams.get(answer.number)
            if answer.is_read and stream is not None and stream.open:
                self.h2.increment_flow_control_window(size, answer.number)
        elif isinstance(event, events.StreamEnded):
            answer.has_ended = True
        elif isinstance(event, events.StreamReset):
            answer.reset = event.error_code
        elif isinstance(event, events.ConnectionTerminated):
            self.goaway = event


def raw_frame(kind, flags, stream, payload=b""):
    return len(payload).to_bytes(3) + bytes([kind, flags]) + stream.to_bytes(4) + payload


OPENING = PREFACE + raw_frame(4, 0, 0)


class FrameViewer:
    """Sends what no library would, and reads frames one by one."""

    def __init__(self, address, certificates, opening=OPENING):
        self._where, self._opening = (address, certificates), opening
        self.encoder, self.decoder = hpack.Encoder(), hpack.Decoder()

    async def __aenter__(self):
        self.reader, self.writer = await open_tls(*self._where)
        self.writer.write(self._opening)
        return self

    async def __aexit__(self, *_):
        self.writer.transport.abort()

    def headers(self, number, fields, *, ends=True):
        block = self.encoder.encode(fields, huffman=False)
        parts = [block[start : start + 16384] for start in range(0, len(block), 16384)]
        last = len(parts) - 1
        return b"".join(
            raw_frame(9 if place else 1, (ends and not place) | 4 * (place == last), number, part)
            for place, part in enumerate(parts)
        )

    async def frame(self):
        """None at the end of the connection."""
        try:
            async with asyncio.timeout(30):
                frame, size = frames.Frame.parse_frame_header(await self.reader.readexactly(9))
                frame.parse_body(memoryview(await self.reader.readexactly(size)))
        except (asyncio.IncompleteReadError, ConnectionError):
            return None
        if isinstance(frame, frames.HeadersFrame):
            frame.fields = dict(self.decoder.decode(frame.data))
        return frame

    async def until_closed(self):
        seen = []
        while frame := await self.frame():
            seen.append(frame)
        return seen

    async def goaway(self):
        *_, last = await self.until_closed()
        assert isinstance(last, frames.GoAwayFrame), last
        return last.error_code, last.additional_data.decode()

    async def outcome(self, number):
        """A stream's status, its body, and the code of its reset if it did not end properly."""
        status, body = None, b""
        while True:
            frame = await self.frame()
            assert frame is not None
            if frame.stream_id != number:
                continue
            if isinstance(frame, frames.RstStreamFrame):
                return status, body, frame.error_code
            if isinstance(frame, frames.HeadersFrame):
                status = int(frame.fields[":status"])
            elif isinstance(frame, frames.DataFrame):
                body += frame.data
            if "END_STREAM" in frame.flags:
                return status, body, None

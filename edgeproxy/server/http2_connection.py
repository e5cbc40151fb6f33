"""One viewer's connection in HTTP/2: hands each stream's request to the handler."""

import asyncio
from contextlib import suppress
from functools import partial

from edgeproxy.http2.fields import Field, Malformed
from edgeproxy.http2.frames import ErrorCode, Violation
from edgeproxy.http2.sending import Stream
from edgeproxy.server.exchange import Answer, AwaitedResponse, LongResponse, Responder
from edgeproxy.server.http2_exchange import Http2Exchange
from edgeproxy.server.http2_output import SharedSocket
from edgeproxy.server.http2_requests import RequestReader
from edgeproxy.server.parsing import HttpError, RequestHeaders
from edgeproxy.server.state import LINGER_SECONDS, ServerState
from edgeproxy.server.stream import ViewerLeft
from edgeproxy.server.trust import Caller

_HEAD, _HEAD_END = (b":method", b"HEAD"), b"\r\n"


class Http2Connection(SharedSocket):
    def __init__(
        self, shared: ServerState, client: bytes, scheme: bytes, caller: Caller | None
    ) -> None:
        super().__init__(shared.turn, self)
        self._shared, self.client = shared, client
        self._requests = RequestReader(shared, client, scheme, caller)
        self._exchanges: dict[int, Http2Exchange] = {}
        """By stream, each until both its task and its stream have ended."""
        self._arrived = b""
        self._quiet_seconds = self._head_seconds = 0.0
        self._backlog = 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._shared.connections.add(self)

    def connection_lost(self, error: Exception | None) -> None:
        self.closing = True
        self.session.close()
        self._shared.forget(self)

    def data_received(self, data: bytes) -> None:
        if not self._arrived:
            self.turn.answer(self._take_arrived)
        self._arrived += data

    def eof_received(self) -> bool:
        # No window would open again, so unlike in HTTP/1 the viewer has left.
        self._take_arrived()
        self.flush()
        self.closing = True
        self.session.reset_all()
        return False

    def drain(self) -> None:
        self._take_arrived()
        self.session.leave()
        self.book_write()

    def check_progress(self, elapsed: float) -> None:
        shared, session = self._shared, self.session
        session.pass_time(elapsed)
        is_idle = not (self.active or self._backlog or self._exchanges)
        backlog = 0 if is_idle else self.backlog()
        is_reading, self._backlog = backlog < self._backlog, backlog
        is_lively = is_reading or (not backlog and (self.active or bool(self._exchanges)))
        self._quiet_seconds = 0 if is_lively else self._quiet_seconds + elapsed
        self._head_seconds = self._head_seconds + elapsed if session.is_amid_a_head else 0
        self.active = False
        if backlog and self._quiet_seconds >= shared.viewer_timeout:
            self.reset()
        elif self.closing:
            if not backlog and self._quiet_seconds >= LINGER_SECONDS:
                self.transport.close()
        elif self._head_seconds > shared.header_timeout:
            self._hang_up(ErrorCode.NO_ERROR, "the request's head took too long to arrive")
        elif self._quiet_seconds >= shared.viewer_timeout:
            self.drain()
        else:
            self._time_streams(0 if is_reading else elapsed)

    # Called by the session.

    def on_request(self, stream: Stream, fields: list[Field]) -> None:
        self.active, self._head_seconds, shared = True, 0, self._shared
        try:
            method, target, headers = self._requests.read(fields, stream.request_has_ended)
            if self._exchanges and shared.room <= 0:
                raise HttpError(503, "the cell has too many connections")
        except (HttpError, Malformed) as refusal:
            self._refuse(stream, refusal, any(each[:2] == _HEAD for each in fields))
            return
        stream.unreceived = headers.length
        if headers.has_more:
            response: Answer = shared.handler.answer
        else:
            response = shared.handler.answer_now(method, target, headers, _HEAD_END)
        if isinstance(response, bytes):
            self._send_whole(stream, response, method, target, headers)
        elif isinstance(response, LongResponse):
            self._send_long(stream, response, method, target, headers)
        else:
            exchange = Http2Exchange(self, stream, method, target, headers)
            if isinstance(response, AwaitedResponse):
                response.deliver = partial(self._deliver, exchange)
                self._keep(exchange)
            else:
                self._start(response, exchange)

    def on_content(self, stream: Stream, content: bytes) -> None:
        if exchange := self._exchanges.get(stream.number):
            exchange.take_content(content)

    def on_room(self, stream: Stream) -> None:
        if exchange := self._exchanges.get(stream.number):
            exchange.note_room()

    def on_closed(self, stream: Stream, is_whole: bool) -> None:
        self.active = True
        if (exchange := self._exchanges.get(stream.number)) is None:
            return
        exchange.note_room()
        exchange.take_content(b"")
        if exchange.task is None:
            self._drop(exchange)
        elif not is_whole:
            # Not at once: a task that has yet to begin would never log its request.
            self.turn.loop.call_soon(exchange.task.cancel)

    def _take_arrived(self) -> None:
        data, self._arrived = self._arrived, b""
        if self.closing or not data:
            return
        self.book_write()
        try:
            self.session.receive(data)
        except Violation as violation:
            template = f"an HTTP/2 connection from %s is closed: {violation}"
            self._shared.warnings.warn(template, self.client.decode())
            self._hang_up(violation.code, str(violation))
        except ViewerLeft:
            self.reset()
        except Exception:
            self.reset()
            raise

    def _deliver(self, exchange: Http2Exchange, response: LongResponse | Responder) -> None:
        if exchange.stream.is_open:
            self._drop(exchange)
        if isinstance(response, LongResponse):
            asked = exchange.method, exchange.target, exchange.headers
            self._send_long(exchange.stream, response, *asked)
        else:
            self._start(response, exchange)

    def _send_whole(
        self, stream: Stream, response: bytes, method: bytes, target: bytes, headers: RequestHeaders
    ) -> None:
        head, _, body = response.partition(b"\r\n\r\n")
        self.send_head(stream, head, not body)
        if body:
            self.send_content(stream, memoryview(body), True, False)
        if stream.is_open:
            self._keep(Http2Exchange(self, stream, method, target, headers))

    def _send_long(
        self,
        stream: Stream,
        response: LongResponse,
        method: bytes,
        target: bytes,
        headers: RequestHeaders,
    ) -> None:
        sent, size = 0, response.size
        with suppress(ViewerLeft):
            self.send_head(stream, response.head, not size)
            for part in response.body if size else ():
                sent += self.send_content(stream, memoryview(part), sent + len(part) == size, True)
                if stream.queue:
                    break
        if sent == size and not stream.is_open:
            response.after_write(sent, None)
            return
        exchange = Http2Exchange(self, stream, method, target, headers)
        exchange.resume(size - sent)
        if rest := response.after_write(sent, exchange if sent < size else None):
            self._start(rest, exchange)
        elif stream.is_open:
            self._keep(exchange)

    def _refuse(self, stream: Stream, refusal: HttpError | Malformed, is_head: bool) -> None:
        self.session.note_refusal()
        error = refusal if isinstance(refusal, HttpError) else HttpError(400, str(refusal))
        head, _, body = self._shared.handler.refuse(error, self.client).partition(b"\r\n\r\n")
        # It waits for no window. A malformed request's stream ends in an error (section 8.1.1).
        self.send_head(stream, head, is_head and error is refusal)
        if not is_head:
            self.session.sender.send_now(stream, memoryview(body), error is refusal)
        self.session.reset(stream, ErrorCode.PROTOCOL_ERROR)

    def _start(self, responder: Responder, exchange: Http2Exchange) -> None:
        exchange.task = self.turn.loop.create_task(self._answer(responder, exchange))
        self._keep(exchange)
        if not exchange.stream.is_open:
            self.turn.loop.call_soon(exchange.task.cancel)

    async def _answer(self, responder: Responder, exchange: Http2Exchange) -> None:
        try:
            with suppress(ViewerLeft):
                await responder(exchange)
        finally:
            exchange.task = None
            if not exchange.stream.is_open:
                self._drop(exchange)
            elif not exchange.finished:
                self.end(exchange.stream, ErrorCode.INTERNAL_ERROR)

    def _keep(self, exchange: Http2Exchange) -> None:
        self._shared.further_streams += bool(self._exchanges)
        self._exchanges[exchange.stream.number] = exchange

    def _drop(self, exchange: Http2Exchange) -> None:
        del self._exchanges[exchange.stream.number]
        self._shared.further_streams -= bool(self._exchanges)

    def _time_streams(self, elapsed: float) -> None:
        for exchange in list(self._exchanges.values()):
            stream = exchange.stream
            waits_on_viewer = exchange.awaits_input or self.session.sender.is_blocked(stream)
            is_stalled = waits_on_viewer and not stream.has_moved
            exchange.quiet_seconds = exchange.quiet_seconds + elapsed if is_stalled else 0
            stream.has_moved = False
            if exchange.quiet_seconds >= self._shared.viewer_timeout:
                self.session.reset(stream, ErrorCode.CANCEL)
                self.book_write()

    def _hang_up(self, code: ErrorCode, why: str) -> None:
        self.session.leave(code, why)
        self._quiet_seconds = 0
        self.close_after_sending(linger=True)
        self.session.reset_all()

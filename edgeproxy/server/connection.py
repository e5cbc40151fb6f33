"""One viewer's connection in HTTP/1: takes its requests in order, and hands each to the handler."""

import asyncio
from collections.abc import Callable
from functools import partial

from edgeproxy.network.tls import TlsTransport
from edgeproxy.server.exchange import AwaitedResponse, LongResponse, Responder, head_end
from edgeproxy.server.http1_exchange import Http1Exchange
from edgeproxy.server.http2_connection import Http2Connection
from edgeproxy.server.parsing import (
    HTTP_1_0,
    HTTP_1_1,
    MAX_HEAD_BYTES,
    USUAL_REQUEST_LINE,
    HttpError,
    RequestHeaders,
    is_usual_target,
    parse_unusual_request_line,
    refuse_oversized,
)
from edgeproxy.server.state import LINGER_SECONDS, ServerState
from edgeproxy.server.stream import ViewerLeft, ViewerStream
from edgeproxy.server.trust import HTTP, HTTPS, Caller, Node, TrustedProxies


class ViewerConnection(ViewerStream):
    __slots__ = (
        "_after_target",
        "_arrived",
        "_backlog",
        "_block",
        "_caller",
        "_head_end",
        "_headers",
        "_minor",
        "_quiet_seconds",
        "_scheme",
        "_shared",
        "_task",
        "client",
        "on_header_timeout",
    )
    _headers: RequestHeaders

    def __init__(self, shared: ServerState) -> None:
        super().__init__(shared.turn)
        self._shared = shared
        self._task: asyncio.Task[None] | AwaitedResponse | None = None
        self._after_target: bytes | None = None
        self._arrived = self._block = self._minor = b""
        self._quiet_seconds = 0.0
        self._backlog = 0
        self._caller: Caller | None = None
        self.on_header_timeout: Callable[[], None] | None = None
        """Set while a PROXY header is awaited, to end the connection if that takes too long."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self.client = str((transport.get_extra_info("peername") or ("unknown",))[0]).encode()
        self._scheme = HTTPS if self.secure else HTTP
        shared = self._shared
        if shared.proxies is not None:
            self.come_from(shared.proxies.peer(self.client), shared.proxies)
        shared.connections.add(self)
        shared.none_left.clear()
        if shared.room >= 0:
            return
        if self.secure:
            self.reset()  # To say why would take a handshake.
        else:
            self._refuse(HttpError(503, "the cell has too many connections"))

    def come_from(self, peer: Node, proxies: TrustedProxies, *, used_tls: bool = False) -> None:
        """Says who is at the far end. Not after the first request, whose fields are kept."""
        self.client = peer.address
        if used_tls:
            self._scheme = HTTPS
        self._caller = Caller(proxies, peer)

    def on_established(self, transport: TlsTransport) -> None:
        """Steps aside if the handshake has chosen HTTP/2."""
        if transport.application_protocol == "h2" and not self.closing:
            successor = Http2Connection(self._shared, self.client, self._scheme, self._caller)
            transport.set_protocol(successor)
            successor.connection_made(transport)
            self._shared.forget(self)

    def connection_lost(self, error: Exception | None) -> None:
        self.closing = True
        if isinstance(self._task, asyncio.Task):
            # Not at once: a task that has yet to begin would never log its request.
            self.turn.loop.call_soon(self._task.cancel)
        self._shared.forget(self)

    def data_received(self, data: bytes) -> None:
        if self._arrived:
            self._take_arrived()
        self._arrived = data
        self.turn.answer(self._take_arrived)

    def _take_arrived(self) -> None:
        data, self._arrived = self._arrived, b""
        if self.closing or not data:
            return
        try:
            if self._task is not None or self.writing_paused:
                self.active |= self.awaits_input
                self.keep_input(data)
            elif self.unread:
                self._add_to_unread(data)
            else:
                words = data.split(b" ", 2)
                # Mostly it is one whole GET that differs from the last in its target alone.
                is_alike = words[-1] == self._after_target and words[0] == b"GET"
                if is_alike and is_usual_target(words[1]):
                    self._respond(b"GET", words[1], False)
                else:
                    self.active = True
                    self._serve(data)
        except Exception:
            self.reset()
            raise

    def _add_to_unread(self, data: bytes) -> None:
        searched = max(len(self.unread) - 3, 0)
        self.unread += data
        if self.unread.find(b"\n\r\n", searched) >= 0 or self._hopeless(searched):
            self._serve_unread()

    def eof_received(self) -> bool:
        # A viewer that has finished sending is still owed its responses.
        self._take_arrived()
        self.end_input()
        if self.closing:
            return False
        self._carry_on()
        return True

    def resume_writing(self) -> None:
        super().resume_writing()
        self.active = True
        if self.unread or self.input_ended or self.draining:
            # Not at once: this is called from within the transport's write.
            self.turn.loop.call_soon(self._carry_on)

    def drain(self) -> None:
        self._take_arrived()
        self.draining = True
        self._carry_on()

    def check_progress(self, elapsed: float) -> None:
        is_idle = not (self.active or self._backlog or self._task)
        backlog = 0 if is_idle else self.backlog()
        waits_on_viewer = backlog or self.awaits_input or self.tunnelled
        waits_on_us = self._task is not None and not waits_on_viewer
        if self.active or waits_on_us or backlog != self._backlog:
            self.active, self._backlog, self._quiet_seconds = False, backlog, 0.0
            return
        self._quiet_seconds += elapsed
        if backlog or self._task is not None:
            shared, is_quiet_tunnel = self._shared, self.tunnelled and not backlog
            patience = shared.tunnel_timeout if is_quiet_tunnel else shared.viewer_timeout
            if self._quiet_seconds >= patience:
                self.reset()
        elif self.closing:
            if self._quiet_seconds >= LINGER_SECONDS:
                self.transport.close()
        elif self.unread or not self._block:
            if self._quiet_seconds >= self._shared.header_timeout:
                self._time_out_head()
        elif self._quiet_seconds >= self._shared.viewer_timeout:
            self.close_after_sending(linger=False)

    def _time_out_head(self) -> None:
        if self.on_header_timeout is not None:
            self.on_header_timeout()
        elif self.unread.strip():
            self._refuse(HttpError(408, "the request's head took too long to arrive"))
        else:
            self.close_after_sending(linger=False)

    def _hopeless(self, searched: int) -> bool:
        return len(self.unread) > MAX_HEAD_BYTES or self.unread.find(b"\n\n", searched) >= 0

    def _carry_on(self) -> None:
        if self.closing or self._task is not None or self.writing_paused:
            return
        if self.unread:
            self._serve_unread()
            if self.closing or self._task is not None or self.writing_paused:
                return
        if self.input_ended or (self.draining and not self.unread):
            self.close_after_sending(linger=False)
        else:
            self.read_on()

    def _serve_unread(self) -> None:
        data = bytes(self.unread)
        self.unread.clear()
        self._serve(data)

    def _serve(self, data: bytes) -> None:
        """Answers the requests in `data` until one has to wait, and keeps the rest."""
        start, size = 0, len(data)
        try:
            while start < size and self._task is None and not self.writing_paused:
                end = data.find(b"\r\n\r\n", start, start + MAX_HEAD_BYTES) + 4
                if end < 4:
                    _check_incomplete(data[start:])
                    break
                self._take_request(data, start, end)
                if self.closing:
                    return
                start = end
        except HttpError as refusal:
            self._refuse(refusal)
            return
        if start < size:
            self.keep_input(data[start:])

    def _take_request(self, data: bytes, start: int, end: int) -> None:
        if line := USUAL_REQUEST_LINE.match(data, start):
            method, target, minor = line.groups()
            line_end, authority = line.end(), None
        else:
            # Empty lines before a request are ignored (RFC 9112 section 2.2).
            while data.startswith(b"\r\n", start, end):
                start += 2
            if start == end:
                return
            line_end = data.index(b"\r\n", start)
            method, target, minor, authority = parse_unusual_request_line(data[start:line_end])

        block = data[line_end:end]
        is_alike = minor == self._minor and not authority
        if is_alike and block == self._block:
            if len(block) < MAX_HEAD_BYTES // 2:  # With any target, then, it is within the limit.
                self._after_target = b"HTTP/1.%b%b" % (minor, block)
        elif is_alike and (headers := self._headers.with_other_range(block)):
            self._headers, self._block, self._after_target = headers, block, None
        else:
            version, caller = HTTP_1_1 if minor == b"1" else HTTP_1_0, self._caller
            parse = self._shared.parser_for(caller, block)
            self._headers = parse(block, version, self.client, authority, self._scheme, caller)
            self._head_end = head_end(self._headers.http11, self._headers.keep_alive)
            # With no version remembered, the next request cannot inherit this one's host.
            self._block, self._minor = block, b"" if authority else minor
            self._after_target = None
        self._respond(method, target, end < len(data))

    def _respond(self, method: bytes, target: bytes, more_follows: bool) -> None:
        headers, handler = self._headers, self._shared.handler
        self.active = True
        if self.due:
            self.flush()
        if headers.has_more or self.draining:
            self._start(handler.answer, Http1Exchange(self, method, target, headers))
            return
        response = handler.answer_now(method, target, headers, self._head_end)
        if isinstance(response, bytes):
            self.due = (response,)
            self.turn.write(self.flush)
            if not headers.keep_alive:
                self.close_after_sending(linger=more_follows)
        elif isinstance(response, AwaitedResponse):
            self._task, response.deliver = response, partial(self._deliver, method, target)
        elif not isinstance(response, LongResponse):
            self._start(response, Http1Exchange(self, method, target, headers))
        elif self.turn.is_answering and not (more_follows or response.is_just_read):
            self.turn.write(partial(self._send_long, response, method, target, False))
        else:
            self._send_long(response, method, target, more_follows)

    def _deliver(self, method: bytes, target: bytes, response: LongResponse | Responder) -> None:
        self._task, self.active = None, True
        if not isinstance(response, LongResponse):
            self._start(response, Http1Exchange(self, method, target, self._headers))
            return
        self._send_long(response, method, target, bool(self.unread))
        if self.unread or self.input_ended or self.draining:
            self._carry_on()

    def _send_long(
        self, response: LongResponse, method: bytes, target: bytes, more_follows: bool
    ) -> None:
        self.due, sent, exchange = (response.head,), 0, None
        try:
            try:
                sent = self.send_some(response.body, response.size)
            except ViewerLeft:
                self.closing = True
            if sent < response.size:
                exchange = Http1Exchange(self, method, target, self._headers)
                exchange.resume(response.size - sent)
            if (rest := response.after_write(sent, exchange)) and exchange:
                self._start(rest, exchange)
            elif not self._headers.keep_alive:
                self.close_after_sending(linger=more_follows)
        except Exception:
            self.reset()
            raise

    def _start(self, responder: Responder, exchange: Http1Exchange) -> None:
        self._task = self.turn.loop.create_task(self._answer(responder, exchange))
        if self not in self._shared.connections:
            self.turn.loop.call_soon(self._task.cancel)

    async def _answer(self, responder: Responder, exchange: Http1Exchange) -> None:
        try:
            await responder(exchange)
        except ViewerLeft:
            pass
        except BaseException:
            if not self.closing:
                self.reset()
            raise
        self._task = None
        self.active = True
        if self.closing:
            return
        if exchange.finished and exchange.keep_alive:
            self._carry_on()
        elif exchange.ends_at_close and not exchange.finished:
            # An orderly close would pass for the end of the body.
            self.reset()
        else:
            self.close_after_sending(linger=exchange.headers.has_more or bool(self.unread))

    def _refuse(self, refusal: HttpError) -> None:
        self.active = True
        self.due += (self._shared.handler.refuse(refusal, self.client),)
        self.close_after_sending(linger=True)


def _check_incomplete(head: bytes) -> None:
    if len(head) >= MAX_HEAD_BYTES:
        raise refuse_oversized(head)
    if b"\n\n" in head:
        raise HttpError(400, "lines must end with CR LF")
    if head[0] < 0x20 and head[0] not in b"\r\n":
        raise HttpError(400, "this port speaks plain HTTP")

"""Reads a connection's HTTP/2 requests by the rules of HTTP/1.1, so that both mean the same."""

from edgeproxy.http2.fields import Field, Malformed, as_http1
from edgeproxy.server.parsing import (
    HTTP_2,
    MAX_HEAD_BYTES,
    USUAL_REQUEST_LINE,
    RequestHeaders,
    is_usual_target,
    parse_unusual_request_line,
    refuse_oversized,
)
from edgeproxy.server.state import ServerState
from edgeproxy.server.trust import Caller


class RequestReader:
    def __init__(
        self, shared: ServerState, client: bytes, scheme: bytes, caller: Caller | None
    ) -> None:
        self._shared, self._client, self._scheme, self._caller = shared, client, scheme, caller
        self._headers: RequestHeaders | None = None
        self._last_get: list[Field] = []
        self._path_place = 0

    def read(self, fields: list[Field], has_ended: bool) -> tuple[bytes, bytes, RequestHeaders]:
        """Gives the method, the target and the rest. Raises Malformed or HttpError."""
        last, place, headers = self._last_get, self._path_place, self._headers
        # Mostly it is a GET that differs from the last in its target alone.
        if has_ended and headers and last and len(fields) == len(last):
            name, target, _ = last[place] = fields[place]
            if fields == last and name == b":path" and is_usual_target(target):
                return b"GET", target, headers

        self._last_get = []
        method, target, block = as_http1(fields, has_content=not has_ended)
        line = b"%b %b HTTP/1.1" % (method, target)
        if not USUAL_REQUEST_LINE.match(line + b"\r\n"):
            parse_unusual_request_line(line)
        if len(line) + len(block) > MAX_HEAD_BYTES:
            raise refuse_oversized(line + block)
        if not (headers and block == headers.block):
            self._headers = headers = (headers and headers.with_other_range(block)) or self._parse(
                block
            )
        if has_ended and headers.length:
            raise Malformed("the request ended before its body did")
        if has_ended and method == b"GET" and len(block) < MAX_HEAD_BYTES // 2:
            self._last_get = fields
            self._path_place = [name for name, _, _ in fields].index(b":path")
        return method, target, headers

    def _parse(self, block: bytes) -> RequestHeaders:
        parse = self._shared.parser_for(self._caller, block)
        return parse(block, HTTP_2, self._client, None, self._scheme, self._caller)

"""Finds a response's head and body in the bytes that a server sends (RFC 9112)."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import chain
from typing import Protocol

import httptools

from edgeproxy.rules.fields import Fields, Pair
from edgeproxy.upstream.errors import UpstreamError
from edgeproxy.upstream.usual_heads import read_usual_head

MAX_HEAD_BYTES = 64 * 1024

_CONTROL = re.compile(rb"[\x00-\x08\x0a-\x1f]")
# As one pattern, these two would be searched twenty times as slowly.
_LINE_END, _BLANK_LINE = re.compile(rb"\r\n"), re.compile(rb"\n\r\n")
_SPACED_NAME = re.compile(rb"^([^\s:]+)[ \t]+:", re.MULTILINE)
_COMPRESSED = frozenset((b"gzip", b"x-gzip", b"deflate", b"compress", b"x-compress"))

InterimHandler = Callable[[int, bytes, Fields], None]
"""A callback that is given the status, reason and fields of each 1xx response."""


class Progress(Protocol):
    """Hears of each step of a request at the moment when it happens."""

    def note_sent(self, *, was_open: bool, is_reused: bool) -> None:
        """Whether the connection was there already, and whether it has been used."""

    def note_head(self, length: int | None) -> None: ...

    def note_bytes(self, size: int, is_timely: bool) -> None:
        """Bytes are timely if they did not come with the head, nor wait for a slow reader."""


class ResponseParser(ABC):
    length: int | None
    closed: bool
    _offered: bytes | None = None
    _on_interim: InterimHandler | None = None
    _progress: Progress | None = None

    @abstractmethod
    def _fail(self, error: Exception) -> None: ...

    def _expect(self, method: bytes) -> None:
        self._method = method
        self._parser: httptools.HttpResponseParser | None = None
        self._unfinished_line = b""
        self._pairs: list[Pair] = []
        self._chunks: list[bytes | memoryview] = []
        self._buffered = self._bytes_without_content = self._bytes_to_come = 0
        self.has_head = self.is_complete = self._keep_alive = self._ends_at_close = False
        self._upgraded = self._is_timely = False
        self.reason = b""

    def _feed(self, data: bytes) -> None:
        if self._upgraded:
            self.on_body(data)
        elif len(data) <= self._bytes_to_come:
            # The parser would only copy it.
            self.on_body(data)
            self.is_complete = not self._bytes_to_come
        elif self._bytes_to_come:
            self.on_body(data[: self._bytes_to_come])
            self.is_complete = True
            self._fail(UpstreamError("sent a response that nobody asked for"))
        elif self.has_head:
            self._parse(data)
        elif not self._take_usual_head(data):
            self._parse_heads(self._unfinished_line + data)
        if self._bytes_without_content + len(self._unfinished_line) > MAX_HEAD_BYTES:
            self._fail(UpstreamError(f"sent a head of more than {MAX_HEAD_BYTES} bytes"))

    def _take_usual_head(self, data: bytes) -> bool:
        if self._parser is not None or self._unfinished_line or self._method != b"GET":
            return False
        if (head := read_usual_head(data)) is None or len(data) - head.size > head.length:
            return False
        self.status, self.reason, self.fields = head.status, head.reason, head.fields
        self.length = self._bytes_to_come = head.length
        self.has_head = self._keep_alive = True
        if self._progress is not None:
            self._progress.note_head(head.length)
        if len(data) > head.size:
            self.on_body(memoryview(data)[head.size :])
        self.is_complete = not self._bytes_to_come
        return True

    def _parse_heads(self, data: bytes) -> None:
        """Parse heads by whole lines, less any space before a colon (RFC 9112 section 5.1)."""
        rest = memoryview(data)
        while rest and not (self.has_head or self.closed):
            blank = _LINE_END.match(rest) or _BLANK_LINE.search(rest)
            end = blank.end() if blank else bytes(rest).rfind(b"\n") + 1
            lines, rest = bytes(rest[:end]), rest[end:]
            is_spaced = b" :" in lines or b"\t:" in lines
            self._parse(_SPACED_NAME.sub(rb"\1:", lines) if is_spaced else lines)
            if not blank:
                break
        self._unfinished_line = b"" if self.has_head else bytes(rest)
        if rest and self.has_head and not self.closed:
            if self._upgraded:
                self.on_body(bytes(rest))
            else:
                self._parse(rest)

    def _parse(self, data: bytes | memoryview) -> None:
        self._bytes_without_content += len(data)
        self._parser = self._parser or httptools.HttpResponseParser(self)
        try:
            self._parser.feed_data(data)
        except httptools.HttpParserCallbackError as error:
            self._fail(UpstreamError(str(error.__context__)))
        except httptools.HttpParserError as error:
            self._fail(UpstreamError(f"sent a malformed response: {error}"))
        except httptools.HttpParserUpgrade:
            if not self._upgraded:
                self._fail(UpstreamError("switched protocols unasked"))

    # Called by the parser.

    def on_message_begin(self) -> None:
        if self.is_complete:
            raise UpstreamError("sent a response that nobody asked for")

    def on_status(self, reason: bytes) -> None:
        self.reason += reason

    def on_header(self, name: bytes, value: bytes) -> None:
        if not self.has_head:
            self._pairs.append((name, value.rstrip(b" \t")))

    def on_headers_complete(self) -> None:
        assert self._parser is not None
        status = self._parser.get_status_code()
        may_be_long = self._bytes_without_content > MAX_HEAD_BYTES
        if may_be_long and sum(map(len, chain.from_iterable(self._pairs))) > MAX_HEAD_BYTES:
            raise UpstreamError(f"sent a head of more than {MAX_HEAD_BYTES} bytes")
        if _CONTROL.search(self.reason):
            self.reason = b""
        self.status, self.fields = status, Fields(self._pairs)
        if status < 200:
            self._take_interim()
            return
        codings = self.fields.tokens(b"transfer-encoding")
        if not _COMPRESSED.isdisjoint(codings):
            raise UpstreamError("used a transfer coding that was not offered")

        # RFC 9112 section 6.3
        stated = self.fields.get(b"content-length")
        self.length = None if stated is None else int(stated)
        if self._method == b"HEAD" or status in (204, 304):
            self.length, self.is_complete = 0, True
        self._ends_at_close = self.length is None and codings[-1:] != [b"chunked"]
        self._keep_alive = self._parser.should_keep_alive()
        self._bytes_without_content, self._bytes_to_come = 0, self.length or 0
        self.has_head = True
        if self._progress is not None:
            self._progress.note_head(self.length)

    def _take_interim(self) -> None:
        assert self._parser is not None
        as_offered = self.fields.tokens(b"upgrade") == [self._offered]
        if self.status == 101 and as_offered and self._parser.should_upgrade():
            self.length, self._bytes_without_content = None, 0
            self._upgraded = self.has_head = True
            if self._progress is not None:
                self._progress.note_head(None)
        elif self.status < 100 or self.status == 101:
            raise UpstreamError(f"sent the status {self.status}")
        else:
            if self._on_interim is not None:
                self._on_interim(self.status, self.reason, self.fields)
            self._pairs, self.reason = [], b""

    def on_body(self, content: bytes | memoryview) -> None:
        if self.is_complete:
            raise UpstreamError("sent a body where none belongs")
        self._chunks.append(content)
        self._buffered += len(content)
        if self._progress is not None:
            self._progress.note_bytes(len(content), self._is_timely)
        if self._bytes_to_come:
            self._bytes_to_come -= len(content)
        self._bytes_without_content = 0

    def on_message_complete(self) -> None:
        self.is_complete = self.has_head and not self._upgraded

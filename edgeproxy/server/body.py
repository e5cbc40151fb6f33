"""Finds a request's body in the bytes that follow its head."""

from typing import Protocol

import httptools

from edgeproxy.server.parsing import MAX_HEAD_BYTES, HttpError

_END = b"\r\n\r\n"


class BodyDecoder(Protocol):
    done: bool

    def take(self, buffer: bytearray) -> bytes:
        """Removes the body's bytes from the front of the buffer, and returns its content."""


class CountedBody:
    def __init__(self, length: int) -> None:
        self._left = length
        self.done = length == 0

    def take(self, buffer: bytearray) -> bytes:
        content = bytes(buffer[: self._left])
        del buffer[: len(content)]
        self._left -= len(content)
        self.done = self._left == 0
        return content


class ChunkedBody:
    """A chunked body, whose trailer fields are read and dropped."""

    def __init__(self) -> None:
        self.done = False
        self._content: list[bytes] = []
        self._bytes_without_content = 0
        self._parser = httptools.HttpRequestParser(self)
        self._parser.feed_data(b"POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n")

    def on_body(self, content: bytes) -> None:
        self._content.append(content)
        self._bytes_without_content = 0

    def on_message_complete(self) -> None:
        self.done = True

    def take(self, buffer: bytearray) -> bytes:
        # llhttp does not say where a message ended, so it is fed only up to each place where one
        # can: a blank line, or the first bytes, which may complete one from the last read.
        position = 0
        while position < len(buffer) and not self.done:
            if position < len(_END) - 1:
                stop = position + 1
            else:
                found = buffer.find(_END, position - len(_END) + 1)
                stop = len(buffer) if found < 0 else found + len(_END)
            self._feed(bytes(buffer[position:stop]))
            position = stop
        del buffer[:position]
        content, self._content = b"".join(self._content), []
        return content

    def _feed(self, piece: bytes) -> None:
        self._bytes_without_content += len(piece)
        try:
            self._parser.feed_data(piece)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
            raise HttpError(400, f"the chunked body is malformed: {error}") from None
        if self._bytes_without_content > MAX_HEAD_BYTES:
            raise HttpError(431, f"chunk extensions or trailers exceed {MAX_HEAD_BYTES} bytes")

"""Asks the kernel what the event loop does not pass on about the end of a TCP connection."""

import asyncio
import errno
import os
import socket
from collections.abc import Iterator
from contextlib import suppress

_READ_BYTES = 256 * 1024


def was_reset(transport: asyncio.BaseTransport) -> bool:
    """Whether the peer reset the connection. For `eof_received`."""
    # An older libuv reports a reset right behind the last bytes as an orderly end.
    connection = transport.get_extra_info("socket")
    error = connection and connection.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
    # EPIPE is a reset that came after an orderly end.
    return error not in (None, 0, errno.EPIPE)


def unread_input(transport: asyncio.BaseTransport) -> Iterator[bytes]:
    """Yield the input that the loop leaves unread after a write fails. For `connection_lost`."""
    if connection := transport.get_extra_info("socket"):
        with suppress(OSError):
            while data := os.read(connection.fileno(), _READ_BYTES):
                yield data

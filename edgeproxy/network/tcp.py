"""What the kernel knows of a connection's end, and the event loop does not pass on."""

import asyncio
import errno
import os
import socket
from collections.abc import Iterator
from contextlib import suppress

_READ_BYTES = 256 * 1024


def was_reset(transport: asyncio.BaseTransport) -> bool:
    """For `eof_received`: an older libuv reports a reset right behind the last bytes as an end."""
    connection = transport.get_extra_info("socket")
    error = connection and connection.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
    # EPIPE is a reset that came after an orderly end.
    return error not in (None, 0, errno.EPIPE)


def unread_input(transport: asyncio.BaseTransport) -> Iterator[bytes]:
    """For `connection_lost`: after a write has failed, the loop reads no more of what had come."""
    if connection := transport.get_extra_info("socket"):
        with suppress(OSError):
            while data := os.read(connection.fileno(), _READ_BYTES):
                yield data

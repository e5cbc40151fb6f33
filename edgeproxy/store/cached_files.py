"""Reads files only where the kernel has them in memory, so that the event loop may do it.

A thread costs more than such a read does, and the bytes are sent while the processor's caches have
them. `sendfile` is not used: it would skip the checksum, and block the loop on a slow disk.
"""

import ctypes
import os
import struct

_OPENAT2, _AT_FDCWD, _RESOLVE_CACHED = 437, -100, 0x20  # From Linux 5.12.
_HOW = struct.pack("=QQQ", os.O_RDONLY | os.O_CLOEXEC | os.O_NONBLOCK, 0, _RESOLVE_CACHED)
_ONE_BYTE = [bytearray(1)]

_syscall = ctypes.PyDLL(None).syscall
_syscall.argtypes = ctypes.c_long, ctypes.c_long, ctypes.c_char_p, ctypes.c_char_p, ctypes.c_size_t


def open_if_cached(path: str) -> int | None:
    """A descriptor, unless that would take the disk or anything at all goes wrong."""
    if not hasattr(os, "RWF_NOWAIT"):
        return None
    descriptor: int = _syscall(_OPENAT2, _AT_FDCWD, os.fsencode(path), _HOW, len(_HOW))
    return None if descriptor < 0 else descriptor


def read_if_cached(descriptor: int, size: int, place: int) -> bytes:
    """Raises OSError if the first or the last of the bytes would have to come from the disk.

    A file is written and read whole, so the kernel seldom drops its middle alone. To ask for all
    of it in this way would take a buffer, and two more passes over the bytes.
    """
    for probed in (place, place + size - 1):
        os.preadv(descriptor, _ONE_BYTE, probed, os.RWF_NOWAIT)
    return os.pread(descriptor, size, place)

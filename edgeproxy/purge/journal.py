"""The purge log's file: a mark with the format's version, then checksummed msgpack records.

An entry that is lost is learned again from the siblings, and carried out once more.
"""

import asyncio
import logging
import struct
from collections.abc import Iterable, Iterator
from functools import partial

import msgspec
from xxhash import xxh3_64_intdigest

from edgeproxy.purge.log import LogEntry, PurgeLog
from edgeproxy.store.directory import PURGE_LOG
from edgeproxy.store.disk import Disk

log = logging.getLogger(__name__)

SLACK_BYTES = 1 << 20
_MARK = b"EPL1"
_PREFIX = struct.Struct(">IQ")  # Length, checksum.


class _Record(msgspec.Struct):
    """A log entry on disk. It is part of the disk format: add fields only with defaults."""

    id: bytes
    at: float
    order: bytes | None


class PurgeJournal:
    def __init__(self, disk: Disk) -> None:
        """Reads the file, which blocks."""
        self._disk = disk
        self.log = PurgeLog(_read(disk.directory.load(PURGE_LOG) or _MARK))
        self._room = 0
        """How much may be appended before the file is written anew."""

    async def save(self, entries: list[LogEntry]) -> None:
        """Writes entries that are in the log already."""
        for entry in entries:
            entry.durable = True
        directory, added = self._disk.directory, _encode(entries)
        self._room -= len(added)
        if self._room >= 0:
            writing = self._disk.change(partial(directory.append, PURGE_LOG, added))
        else:
            kept = [entry for entry in self.log if entry.durable]
            self._room = SLACK_BYTES + sum(len(entry.order or b"") for entry in kept)
            writing = self._disk.change(lambda: directory.save(PURGE_LOG, _MARK + _encode(kept)))
        await asyncio.wait([writing])
        if writing.exception():
            self._room = 0  # Nothing after half a record could be read.


def _encode(entries: Iterable[LogEntry]) -> bytes:
    records = (msgspec.msgpack.encode(_Record(each.id, each.at, each.order)) for each in entries)
    return b"".join(_PREFIX.pack(len(each), xxh3_64_intdigest(each)) + each for each in records)


def _read(saved: bytes) -> Iterator[LogEntry]:
    position = len(_MARK)
    try:
        if not saved.startswith(_MARK):
            raise ValueError
        while position < len(saved):
            size, checksum = _PREFIX.unpack_from(saved, position)
            position += _PREFIX.size + size
            encoded = saved[position - size : position]
            if xxh3_64_intdigest(encoded) != checksum:
                raise ValueError
            record = msgspec.msgpack.decode(encoded, type=_Record)
            yield LogEntry(record.id, record.at, record.order, durable=True)
    except (ValueError, struct.error, msgspec.DecodeError):
        log.warning("the purge log is damaged; what it has lost is taken from the siblings")

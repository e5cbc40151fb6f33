"""The cache directory. Every call here blocks, so the store makes them from threads.

A file's name holds all that the index needs, so starting up only lists names, and there is no
index file to lose. A file that a crash left half written fails its checksum when it is read.
"""

import fcntl
import json
import logging
import os
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

from edgeproxy.errors import UserError, describe_os_error
from edgeproxy.rules.head import Head
from edgeproxy.store.index import Entry
from edgeproxy.store.item import Item
from edgeproxy.store.record import ReadAt, Record, read_label, read_record

log = logging.getLogger(__name__)

T = TypeVar("T")

FORMAT = 1
MARKER = "edgeproxy-cache.json"
PURGES = "edgeproxy-purges.msgpack"
PURGE_LOG = "edgeproxy-purge-log"
MEMBERS = "edgeproxy-members.json"
ADDRESSES = "edgeproxy-addresses.json"
POLICY_STATE = "edgeproxy-policy-state.npz"

_SHARDS = "0123456789abcdef"
_FILE_NAME = re.compile(r"([0-9a-f]{40})-([0-9a-f]{16})-([1-9][0-9]{0,8})\.item")


def file_name(number: int, entry: Entry) -> str:
    return f"{number:040x}-{entry.version:016x}-{entry.size}.item"


def _private(path: str, flags: int) -> int:
    return os.open(path, flags | os.O_NOFOLLOW, 0o600)


def _write_through(path: Path, mode: str, content: bytes) -> None:
    with open(path, mode, opener=_private) as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


class Directory:
    def __init__(self, path: Path) -> None:
        """Create or open the directory, and lock it until `close`."""
        self.path = path
        self._items = str(path / "items")
        try:
            path.mkdir(parents=True, exist_ok=True)
            self._marker = open(path / MARKER, "a+b", buffering=0)  # noqa: SIM115 - holds the lock
            try:
                self._claim()
            except BaseException:
                self.close()
                raise
        except BlockingIOError:
            raise UserError(f"the cache directory {path} is in use by another process") from None
        except OSError as error:
            why = "it is a file" if isinstance(error, FileExistsError) else describe_os_error(error)
            raise UserError(f"cannot write to the cache directory {path}: {why}") from None

    def _claim(self) -> None:
        fcntl.flock(self._marker, fcntl.LOCK_EX | fcntl.LOCK_NB)
        self._marker.seek(0)
        text = self._marker.read(4096)
        try:
            found = json.loads(text)["format"]
        except (ValueError, LookupError, TypeError, RecursionError):
            # Each item has its own mark and checksum, so none can be misread.
            if text:
                log.warning("%s was damaged, and is written again", self.path / MARKER)
            found = FORMAT
            self._marker.truncate(0)
            self._marker.write(json.dumps({"format": FORMAT}).encode() + b"\n")
            os.fsync(self._marker.fileno())
        if found != FORMAT:
            raise UserError(
                f"the cache directory {self.path} has format {found!r}, and this release "
                f"reads format {FORMAT}; upgrade, or give another directory"
            )
        Path(self._items).mkdir(mode=0o700, exist_ok=True)
        if not os.access(self._items, os.R_OK | os.W_OK | os.X_OK):
            raise UserError(f"cannot write to the cache directory {self._items}: Permission denied")

    def close(self) -> None:
        self._marker.close()

    def scan(self) -> Iterator[tuple[int, Entry]]:
        """The items found. Files with any other name are not ours, and are left alone."""
        for shard in _SHARDS:
            try:
                names = os.listdir(f"{self._items}/{shard}")
            except FileNotFoundError:
                continue
            except OSError as error:
                why = describe_os_error(error)
                raise UserError(f"cannot list {self._items}/{shard}: {why}") from None
            for name in names:
                if name[0] == shard and (match := _FILE_NAME.fullmatch(name)):
                    yield int(match[1], 16), Entry(int(match[2], 16), int(match[3]))

    def read(self, name: str, namespace: int) -> Item:
        return self._read(name, lambda read_at: read_record(read_at, namespace))

    def read_label(self, name: str) -> tuple[bytes, Head]:
        return self._read(name, read_label)

    def write(self, name: str, record: Record) -> None:
        try:
            try:
                self._write(name, record)
            except FileNotFoundError:
                os.makedirs(os.path.dirname(self._path_of(name)), mode=0o700, exist_ok=True)
                self._write(name, record)
        except OSError:
            with suppress(OSError):
                self.delete([name])
            raise

    def delete(self, names: list[str]) -> None:
        for name in names:
            with suppress(FileNotFoundError):
                os.unlink(self._path_of(name))

    def load(self, name: str) -> bytes | None:
        """One of the files beside the items."""
        try:
            return (self.path / name).read_bytes()
        except FileNotFoundError:
            return None
        except OSError as error:
            why = describe_os_error(error)
            raise UserError(f"cannot read {self.path / name}: {why}") from None

    def save(self, name: str, encoded: bytes | None) -> None:
        """All or nothing, and durably. None removes the file."""
        final, draft = self.path / name, self.path / f"{name}.new"
        if encoded is None:
            final.unlink(missing_ok=True)
            return
        _write_through(draft, "wb", encoded)
        draft.replace(final)
        folder = os.open(self.path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)

    def append(self, name: str, encoded: bytes) -> None:
        _write_through(self.path / name, "ab", encoded)

    # With bare descriptors, since `open` makes three further system calls for each file.

    def _read(self, name: str, reading: Callable[[ReadAt], T]) -> T:
        file = os.open(self._path_of(name), os.O_RDONLY)
        try:
            return reading(partial(os.pread, file))
        finally:
            os.close(file)

    def _write(self, name: str, record: Record) -> None:
        file = _private(self._path_of(name), os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
        try:
            written = os.writev(file, record)
            while written < len(record[0]) + len(record[1]):
                written += os.write(file, b"".join(record)[written:])
        finally:
            os.close(file)

    def _path_of(self, name: str) -> str:
        return f"{self._items}/{name[0]}/{name}"

"""The cache directory. Its calls block, so the store makes them from threads.

A file's name holds all that the index needs, so starting up only lists names, and there is no
index file to lose. A file that a crash left half written fails its checksum when it is read.
"""

import errno
import fcntl
import json
import logging
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO, NamedTuple, TypeVar

from edgeproxy.errors import UserError, describe_os_error
from edgeproxy.rules.head import Head
from edgeproxy.store.cached_files import open_if_cached, read_if_cached
from edgeproxy.store.descriptors import Descriptors
from edgeproxy.store.index import Entry
from edgeproxy.store.item import BLOCK_BYTES, Item
from edgeproxy.store.record import DamagedRecord, ReadAt, Record, read_metadata, read_record

log = logging.getLogger(__name__)

T = TypeVar("T")

FORMAT = 1
MARKER = "edgeproxy-cache.json"
PURGES = "edgeproxy-purges.msgpack"
PURGE_LOG = "edgeproxy-purge-log"
MEMBERS = "edgeproxy-members.json"
ADDRESSES = "edgeproxy-addresses.json"
CONTROLS = "edgeproxy-controls.json"
POLICY_STATE = "edgeproxy-policy-state.npz"

SPARE_DESCRIPTORS = 5

_DRAFT = "draft"
_SHARDS = "0123456789abcdef"
_FILE_NAME = re.compile(r"([0-9a-f]{40})-([0-9a-f]{16})-([1-9][0-9]{0,8})\.item")


class FreeRoom(NamedTuple):
    bytes: int
    inodes: int | None
    """The free inodes, or None where they are made as needed."""


def file_name(item_id: int, entry: Entry) -> str:
    return f"{item_id:040x}-{entry.version:016x}-{entry.size}.item"


def _private(path: str, flags: int) -> int:
    return os.open(path, flags | os.O_NOFOLLOW, 0o600)


def _write_through(path: Path, mode: str, content: bytes) -> None:
    with open(path, mode, opener=_private) as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _open_marker(path: Path) -> BinaryIO:
    """Opens the marker file, read-only if need be: such a cache is still worth serving from."""
    try:
        return open(path, "a+b", buffering=0)
    except OSError as error:
        if error.errno != errno.EROFS or not (path.exists() and path.stat().st_size):
            raise
    return open(path, "rb", buffering=0)


def _sync_folder(path: str | Path) -> None:
    folder = os.open(path, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


class Directory:
    def __init__(self, path: Path) -> None:
        """Creates or opens the directory, and locks it until `close`."""
        self.path = path
        self.undeleted: dict[str, None] = {}
        """Items' files that should have gone. Only the thread that writes may change this."""
        self._items = str(path / "items")
        self._unsynced_shards: set[str] = set()
        try:
            path.mkdir(parents=True, exist_ok=True)
            self._marker = _open_marker(path / MARKER)
            try:
                self._claim()
                self.descriptors = Descriptors(SPARE_DESCRIPTORS)
            except BaseException:
                self._marker.close()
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
        if not self._marker.writable():
            return
        Path(self._items).mkdir(mode=0o700, exist_ok=True)
        if not os.access(self._items, os.R_OK | os.W_OK | os.X_OK):
            raise UserError(f"cannot write to the cache directory {self._items}: Permission denied")

    def close(self) -> None:
        if not self._marker.closed:
            self._marker.close()
            self.descriptors.release()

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

    def read_at_once(self, name: str, namespace: int) -> Item | None:
        """The one call that does not block. None if it would, or if the file is not in order."""
        if (file := open_if_cached(self._path_of(name))) is None:
            return None
        try:
            return read_record(partial(read_if_cached, file), namespace)
        except (OSError, DamagedRecord):
            return None
        finally:
            os.close(file)

    def read_metadata(self, name: str) -> tuple[bytes, Head]:
        return self._read(name, read_metadata)

    def write(self, name: str, record: Record) -> None:
        """Writes an item's file. A failure leaves no part behind."""
        try:
            try:
                self._write(self._path_of(name), record)
            except FileNotFoundError:
                os.makedirs(f"{self._items}/{name[0]}", mode=0o700, exist_ok=True)
                self._write(self._path_of(name), record)
        except OSError:
            with suppress(OSError):
                self.delete([name])
            raise
        self.undeleted.pop(name, None)

    def rewrite(self, name: str, record: Record) -> None:
        """Replaces an item's file. A failure leaves it as it was."""
        with self._draft(record) as draft:
            os.makedirs(f"{self._items}/{name[0]}", mode=0o700, exist_ok=True)
            os.replace(draft, self._path_of(name))
        self.undeleted.pop(name, None)

    def try_writing(self) -> None:
        with self._draft((bytes(BLOCK_BYTES), b"")):
            pass

    def delete(self, names: list[str]) -> None:
        """Deletes items' files, and goes on past a failure, which it raises at the end."""
        failure = None
        for name in names:
            self.undeleted.pop(name, None)
            try:
                os.unlink(self._path_of(name))
                self._unsynced_shards.add(name[0])
            except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
                pass
            except OSError as error:
                self.undeleted[name], failure = None, error
        if failure is not None:
            raise failure

    def retry_deletions(self) -> None:
        """Deletes the undeleted up to the first failure, which is tried last the next time."""
        with suppress(OSError):
            for name in list(self.undeleted):
                self.delete([name])

    def settle(self) -> bool:
        """Makes the deletions so far outlast a power cut. False if some have not succeeded."""
        self.retry_deletions()
        for shard in list(self._unsynced_shards):
            with suppress(FileNotFoundError):
                _sync_folder(f"{self._items}/{shard}")
            self._unsynced_shards.remove(shard)
        return not self.undeleted

    def free_room(self) -> FreeRoom:
        found = os.statvfs(self.path)
        return FreeRoom(found.f_bavail * found.f_frsize, found.f_favail if found.f_files else None)

    def load(self, name: str) -> bytes | None:
        """Reads one of the files beside the items."""
        try:
            return (self.path / name).read_bytes()
        except FileNotFoundError:
            return None
        except OSError as error:
            why = describe_os_error(error)
            raise UserError(f"cannot read {self.path / name}: {why}") from None

    def save(self, name: str, encoded: bytes | None) -> None:
        """Writes a file beside the items, all or nothing, and durably. None removes it."""
        final, draft = self.path / name, self.path / f"{name}.new"
        if encoded is None:
            final.unlink(missing_ok=True)
            return
        try:
            _write_through(draft, "wb", encoded)
            draft.replace(final)
        except OSError:
            with suppress(OSError):
                draft.unlink()
            raise
        _sync_folder(self.path)

    def append(self, name: str, encoded: bytes) -> None:
        _write_through(self.path / name, "ab", encoded)

    @contextmanager
    def _draft(self, record: Record) -> Iterator[str]:
        path = f"{self._items}/{_DRAFT}"
        try:
            os.makedirs(self._items, mode=0o700, exist_ok=True)
            self._write(path, record)
            yield path
        finally:
            with suppress(OSError):
                os.unlink(path)

    # With bare descriptors, since `open` makes three further system calls for each file.

    def _read(self, name: str, reading: Callable[[ReadAt], T]) -> T:
        file = self.descriptors.open(self._path_of(name), os.O_RDONLY)
        try:
            return reading(partial(os.pread, file))
        finally:
            self.descriptors.close(file)

    def _write(self, path: str, record: Record) -> None:
        file = self.descriptors.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW)
        try:
            written = os.writev(file, record)
            while written < len(record[0]) + len(record[1]):
                written += os.write(file, b"".join(record)[written:])
        finally:
            self.descriptors.close(file)

    def _path_of(self, name: str) -> str:
        return f"{self._items}/{name[0]}/{name}"

"""The access log. The loop only queues what happened; a thread words it and writes it."""

import logging
import os
import sys
import threading
from collections import deque
from contextlib import suppress
from pathlib import Path

from edgeproxy.config import Config
from edgeproxy.config.values import STANDARD_OUTPUT
from edgeproxy.errors import UserError, describe_os_error
from edgeproxy.observe.access_lines import Access, CombinedLines, JsonLines
from edgeproxy.observe.logs import Warnings
from edgeproxy.observe.redaction import Redactor
from edgeproxy.observe.stats import Stats

log = logging.getLogger(__name__)

MAX_QUEUED_BYTES = 32 << 20
WRITE_EVERY_SECONDS = 0.1
CLOSE_SECONDS = 5
LINES_A_WRITE = 500
_ENTRY_BYTES = 500


class AccessLog:
    def __init__(self, path: Path, config: Config, cell: str, stats: Stats) -> None:
        self._path = path
        wording = JsonLines if config.access_log_format == "json" else CombinedLines
        self._lines = wording(cell, Redactor(config.access_log_redact))
        self._stats = stats
        self._warnings = Warnings(__name__)
        self._queue: deque[Access] = deque()
        # One for each thread to write, so that neither needs a lock.
        self._added_bytes = self._taken_bytes = 0
        self._reopening = self._torn = False
        self._closing = threading.Event()
        try:
            self._descriptor = self._open()
        except OSError as error:
            raise UserError(f"access_log: cannot open {path}: {describe_os_error(error)}") from None
        # A daemon, or a reader that has stopped reading could keep the process alive.
        self._thread = threading.Thread(target=self._run, name="access-log", daemon=True)
        self._thread.start()

    def add(self, access: Access) -> None:
        if self._added_bytes - self._taken_bytes > MAX_QUEUED_BYTES:
            self._stats.unlogged_requests += 1
            return
        self._queue.append(access)
        head = 0 if (sender := access.sender) is None else len(sender.block)
        self._added_bytes += _ENTRY_BYTES + 2 * (head + len(access.target or b""))

    def reopen(self) -> None:
        self._reopening = True

    def close(self) -> None:
        """Writes the last lines, which blocks."""
        self._closing.set()
        self._thread.join(CLOSE_SECONDS)

    def _open(self) -> int:
        if self._path == STANDARD_OUTPUT:
            return os.dup(sys.stdout.fileno())
        return os.open(self._path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o640)

    def _run(self) -> None:
        take = self._queue.popleft
        while self._queue or not self._closing.is_set():
            if len(self._queue) < LINES_A_WRITE:
                self._closing.wait(WRITE_EVERY_SECONDS)
            added, count = self._added_bytes, len(self._queue)
            for start in range(0, count or 1, LINES_A_WRITE):
                # Taken first, so that no line from after the signal goes to the old file.
                batch = [take() for _ in range(min(count - start, LINES_A_WRITE))]
                if self._reopening:
                    self._reopen()
                self._write(self._lines(batch))
            self._taken_bytes = added
        os.close(self._descriptor)

    def _reopen(self) -> None:
        self._reopening = False
        try:
            old, self._descriptor = self._descriptor, self._open()
        except OSError as error:
            why = describe_os_error(error)
            log.error("cannot reopen %s: %s; the old file is still written", self._path, why)
            return
        with suppress(OSError):
            os.close(old)

    def _write(self, lines: bytes) -> None:
        try:
            if lines and self._torn:
                os.write(self._descriptor, b"\n")
            while lines:
                written = os.write(self._descriptor, lines)
                self._torn, lines = not lines.endswith(b"\n", 0, written), lines[written:]
        except OSError as error:
            self._stats.unlogged_requests += lines.count(b"\n")
            self._warnings.warn("cannot write to %s: %s", self._path, describe_os_error(error))

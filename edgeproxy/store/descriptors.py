"""Descriptors set aside for items' files, so that the disk works while sockets have all others."""

import os
from collections import deque

from edgeproxy.errors import OUT_OF_DESCRIPTORS


class Descriptors:
    """The spare descriptors, which any thread may use."""

    def __init__(self, count: int) -> None:
        self.shortage: OSError | None = None
        """The latest shortage that a spare has covered. Whoever reports it clears it."""
        self._count = count
        self._blank = os.open(os.devnull, os.O_RDONLY)
        self._spares = deque(os.dup(self._blank) for _ in range(count))

    def open(self, path: str, flags: int) -> int:
        try:
            return os.open(path, flags, 0o600)
        except OSError as error:
            if error.errno not in OUT_OF_DESCRIPTORS:
                raise
            try:
                os.close(self._spares.pop())
            except IndexError:
                raise error from None
            self.shortage = error
        try:
            return os.open(path, flags, 0o600)
        except OSError as error:
            if error.errno not in OUT_OF_DESCRIPTORS:
                self._spares.append(os.dup(self._blank))
            raise

    def close(self, file: int) -> None:
        if len(self._spares) < self._count:
            try:
                # In one step, or a new socket could take the number.
                self._spares.append(os.dup2(self._blank, file, inheritable=False))
                return
            except OSError:
                pass
        os.close(file)

    def release(self) -> None:
        self._count = 0
        while self._spares:
            os.close(self._spares.pop())
        os.close(self._blank)

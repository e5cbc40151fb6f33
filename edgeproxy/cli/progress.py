"""A progress bar on standard error. Where that is no terminal, a line now and then."""

import os
import sys
from time import monotonic
from typing import Self

BAR_WIDTH = 30
TERMINAL_SECONDS, LOG_SECONDS = 0.1, 10.0


class ProgressBar:
    def __init__(self, label: str) -> None:
        self._label = label
        self._on_terminal = sys.stderr.isatty()
        self._began = self._shown_at = monotonic()
        self._done = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type | None, *_: object) -> None:
        if self._on_terminal:
            self._write("\r\x1b[K")
        elif failure is None:
            self._write(f"{self._line(1)}\n")

    def advance(self, more: int, total: int) -> None:
        self.show(self._done + more, total)

    def show(self, done: int, total: int | None) -> None:
        self._done, now = done, monotonic()
        if now - self._shown_at < (TERMINAL_SECONDS if self._on_terminal else LOG_SECONDS):
            return
        self._shown_at = now
        line = self._line(min(done / total, 1)) if total else f"{self._label} {done:,} bytes"
        if self._on_terminal:
            # A line that wraps cannot be written over.
            width = os.get_terminal_size(sys.stderr.fileno()).columns or 80
            self._write(f"\r{line[: width - 1]}\x1b[K")
        else:
            self._write(f"{line}\n")

    def _line(self, share: float) -> str:
        spent = monotonic() - self._began
        timing = f"{spent * (1 / share - 1):.0f}s left" if 0 < share < 1 else f"{spent:.1f}s"
        bar = ("#" * int(share * BAR_WIDTH)).ljust(BAR_WIDTH, ".")
        return f"{self._label:9} [{bar}] {share:4.0%}  {timing}"

    def _write(self, text: str) -> None:
        print(text, end="", file=sys.stderr, flush=True)

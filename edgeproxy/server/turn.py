"""Gathers the work of one turn of the loop: all reads, then all answers, then all writes.

A system call drives the interpreter out of the processor's caches, so requests are answered much
faster one after another than each between its own read and write. And a head leaves with its body.
"""

import asyncio
from collections.abc import Callable

Step = Callable[[], None]


class Turn:
    def __init__(self) -> None:
        self.loop = asyncio.get_running_loop()
        self.answers: list[Step] = []
        self.writes: list[Step] = []
        self.is_answering = False
        """The writes will follow before anything else can happen."""
        self.is_booked = False
        """Whoever adds a step must `book` unless this is set."""

    def book(self) -> None:
        self.is_booked = True
        self.loop.call_soon(self._finish)

    def _finish(self) -> None:
        self.is_answering = True
        self._run(self.answers)
        self.is_answering = False
        self._run(self.writes)
        self.is_booked = False
        if self.answers:
            self.book()

    def _run(self, steps: list[Step]) -> None:
        for step in steps:
            try:
                step()
            except Exception as error:
                context = {"message": "a connection failed", "exception": error}
                self.loop.call_exception_handler(context)
        steps.clear()

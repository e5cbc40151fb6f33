"""Batches the work of one turn of the event loop: all reads, then all answers, then all writes.

A system call drives the interpreter out of the processor's caches, so requests are answered much
faster one after another than each between its own read and write. And a head leaves with its body.

This is worth about a fifth of the rate of small hits.
"""

import asyncio
from collections.abc import Callable

Step = Callable[[], None]


class Turn:
    def __init__(self) -> None:
        self.loop = asyncio.get_running_loop()
        self.is_answering = False
        """Whether answers are being run, so the writes follow before anything else can happen."""
        self._answers: list[Step] = []
        self._writes: list[Step] = []
        self._is_booked = False

    def answer(self, step: Step) -> None:
        self._answers.append(step)
        if not self._is_booked:
            self._book()

    def write(self, step: Step) -> None:
        self._writes.append(step)
        if not self._is_booked:
            self._book()

    def _book(self) -> None:
        self._is_booked = True
        self.loop.call_soon(self._finish)

    def _finish(self) -> None:
        self.is_answering = True
        self._run(self._answers)
        self.is_answering = False
        self._run(self._writes)
        self._is_booked = False
        if self._answers:
            self._book()

    def _run(self, steps: list[Step]) -> None:
        for step in steps:
            try:
                step()
            except Exception as error:
                context = {"message": "a connection failed", "exception": error}
                self.loop.call_exception_handler(context)
        steps.clear()

"""Questions to the whole group that change nothing."""

import asyncio
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Generic, TypeVar

from edgeproxy.group import messages
from edgeproxy.group.members import Group
from edgeproxy.group.sibling import Sibling

Answer = TypeVar("Answer")


async def ask_live(
    group: Group, kind: str, message: bytes, answer: type[Answer]
) -> dict[Sibling, Answer]:
    """Asks every live sibling. One that fails, or does not know the question, is left out."""
    live = list(group.live.values())
    answers = {}
    for sibling, raw in zip(live, await group.call_each(live, kind, message), strict=True):
        with suppress(messages.MalformedMessage):
            if isinstance(raw, bytes):
                answers[sibling] = messages.decode(raw, answer)
    return answers


class SingleFlight(Generic[Answer]):
    """Runs some work once for all who ask meanwhile, however many pages are open."""

    def __init__(self, work: Callable[[], Coroutine[None, None, Answer]]) -> None:
        self._work = work
        self._task: asyncio.Task[Answer] | None = None

    async def __call__(self) -> Answer:
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._work())
        return await asyncio.shield(self._task)

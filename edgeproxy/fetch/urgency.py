"""Keeps a home told of who waits for what it fetches for a sibling."""

import asyncio
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from edgeproxy.fetch.item_request import ItemRequest
from edgeproxy.fetch.waiting import Priority
from edgeproxy.group import messages
from edgeproxy.group.members import SIBLING_FAILURES
from edgeproxy.group.messages import Urgency
from edgeproxy.group.sibling import Sibling


class UrgencyTeller:
    """For one query to a sibling."""

    def __init__(self, sibling: Sibling, priority: Priority) -> None:
        self.told = Urgency(random.getrandbits(62), priority)
        self._sibling = sibling
        self._telling: asyncio.Task[None] | None = None

    def review(self, priority: Callable[[], Priority]) -> None:
        is_free = self._telling is None or self._telling.done()
        if is_free and (now_in := priority()) != self.told.priority:
            self._telling = asyncio.create_task(self._tell(Urgency(self.told.query_id, now_in)))

    def close(self) -> None:
        if self._telling is not None:
            self._telling.cancel()

    async def _tell(self, urgency: Urgency) -> None:
        with suppress(*SIBLING_FAILURES):  # The query itself will show a failure.
            answer = await self._sibling.call(messages.ITEM_PRIORITY, messages.encode(urgency))
            # This message may have overtaken the query.
            if messages.decode(answer, bool):
                self.told = urgency


class SiblingRequests:
    """The queries that this cell is answering."""

    def __init__(self) -> None:
        self._by_id: dict[int, ItemRequest] = {}

    @contextmanager
    def listing(self, request: ItemRequest, urgency: Urgency | None) -> Iterator[None]:
        if urgency is None:
            yield
            return
        self._by_id[urgency.query_id] = request
        self.amend(urgency)
        try:
            yield
        finally:
            self._by_id.pop(urgency.query_id, None)

    def amend(self, urgency: Urgency) -> bool:
        """Whether the query is known."""
        if (request := self._by_id.get(urgency.query_id)) is not None:
            request.told = Priority(urgency.priority)
        return request is not None

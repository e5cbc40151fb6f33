"""The copy that stands in for an origin which fails, and how long a viewer waits before that."""

import asyncio
from collections.abc import Awaitable
from functools import cached_property
from time import perf_counter
from typing import TypeVar

from msgspec.structs import replace

from edgeproxy.fetch.item_request import ItemRequest
from edgeproxy.fetch.link import OriginLink
from edgeproxy.proxy.cache import Cache
from edgeproxy.rules.freshness import ERROR_STATUSES, is_fresh, may_serve_on_error
from edgeproxy.rules.media import is_manifest
from edgeproxy.rules.outage import grace_for_video
from edgeproxy.store.item import Item
from edgeproxy.upstream.errors import UpstreamTimeout

CHECK_SECONDS = 0.1

Result = TypeVar("Result")


class StandIn:
    """For a request that begins a response, with the copy that it has found, if any."""

    def __init__(
        self, cache: Cache, request: ItemRequest, copy: Item | None, link: OriginLink
    ) -> None:
        self._cache, self._request, self._copy, self._link = cache, request, copy, link
        self._rides_out, self._ending = request.to.route.settings.ride_out_outages, b""

    async def prepare(self) -> None:
        """Gets the end of a long playlist, which is where it says that it is complete."""
        if (copy := self._copy) is None or copy.head.slice_count == 1:
            return
        if is_manifest(copy.name.resource, copy.head.fields().get(b"content-type")):
            name = replace(copy.name, slice_index=copy.head.slice_count - 1)
            last = await self._cache.store.reader.get(name)
            self._ending = last.body if last and last.head.version == copy.head.version else b""

    def suits(self, status: int | None) -> bool:
        """Whether the copy may be served in place of a response of that status, or of none."""
        copy, fields, now = self._copy, self._request.fields, self._cache.clock()
        if copy is None or (status is not None and status not in ERROR_STATUSES):
            return False
        if status is not None:
            return may_serve_on_error(copy.head, fields, now)
        grace = max(copy.head.stale_if_unreachable, self._video_grace)
        # One that is fresh was only unconfirmed, or may have grown.
        return may_serve_on_error(copy.head, fields, now, grace) or is_fresh(copy.head, fields, now)

    @property
    def is_due(self) -> bool:
        """Whether to serve it with no further wait. Video does not change, so it needs no proof."""
        link, now = self._link, perf_counter()
        is_away = link.is_away(now) and (link.silence.is_proven(now) or self._video_grace > 0)
        return is_away and self._rides_out and self.suits(None)

    async def unless_away(self, answer: Awaitable[Result]) -> Result:
        """Waits for the origin, but raises UpstreamTimeout early if that is known to be away."""
        link, loop, began = self._link, asyncio.get_running_loop(), perf_counter()
        timer: asyncio.TimerHandle

        def check() -> None:
            nonlocal timer
            now = perf_counter()
            if self.is_due or (link.silence.is_proven(now) and now - began > link.brief_wait):
                deadline.reschedule(loop.time())
            else:
                timer = loop.call_later(CHECK_SECONDS, check)

        timer = loop.call_later(CHECK_SECONDS, check)
        try:
            async with asyncio.timeout(None) as deadline:
                return await answer
        except TimeoutError:
            raise UpstreamTimeout("is away") from None
        finally:
            timer.cancel()

    @cached_property
    def _video_grace(self) -> int:
        if (copy := self._copy) is None or not self._rides_out:
            return 0
        setting = self._request.to.route.lifetimes.stale_if_unreachable
        return grace_for_video(
            copy.name.resource,
            copy.head,
            copy.body + self._ending if self._ending else copy.body,
            setting,
        )

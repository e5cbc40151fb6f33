"""Waits out an origin that refuses or breaks off amid a body, and goes on from that byte."""

import asyncio
import random
from collections.abc import Awaitable, Callable
from time import monotonic

from msgspec import Struct

from edgeproxy.routing.route import Route
from edgeproxy.rules.dates import parse_date
from edgeproxy.rules.directives import parse_seconds
from edgeproxy.rules.fields import Fields
from edgeproxy.rules.freshness import ERROR_STATUSES
from edgeproxy.rules.ranges import Span, range_of, span_sent
from edgeproxy.rules.versions import version_of
from edgeproxy.upstream.errors import UpstreamError, UpstreamTimeout
from edgeproxy.upstream.response import Body, UpstreamResponse

REFUSALS = ERROR_STATUSES | {408, 429}
FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 0.05, 1.0
MAX_FRUITLESS_ANSWERS = 3

Asking = Callable[[], Awaitable[UpstreamResponse]]
ResponseHead = tuple[int, Fields, int | None]
"""The status, fields and length of the response that a body belongs to."""


class OtherVersion(UpstreamError):
    """A further part of a body was of another version of the file."""


class Patience:
    """The time that one stoppage may take, from its beginning."""

    def __init__(self, seconds: float, clock: Callable[[], float]) -> None:
        self._deadline, self._clock = monotonic() + seconds, clock
        self._pause = FIRST_PAUSE_SECONDS

    @property
    def seconds_left(self) -> float:
        return self._deadline - monotonic()

    async def outwait(
        self, failure: UpstreamResponse | UpstreamError, ask: Asking
    ) -> UpstreamResponse:
        """Asks again until there is an answer. If time runs out, the last failure stands."""
        while (pause := self._pause_after(failure)) < self.seconds_left:
            if isinstance(failure, UpstreamResponse):
                failure.body.close()
            await asyncio.sleep(pause)
            try:
                async with asyncio.timeout(self.seconds_left):
                    failure = await ask()
            except TimeoutError:
                raise UpstreamTimeout("did not come back in time") from None
            except UpstreamError as error:
                failure = error
            else:
                if failure.status not in REFUSALS:
                    break
        if isinstance(failure, UpstreamError):
            raise failure
        return failure

    def _pause_after(self, failure: UpstreamResponse | UpstreamError) -> float:
        # Those whom one stoppage has hit should not all come back at once.
        pause = self._pause * random.uniform(0.5, 1)
        self._pause = min(2 * self._pause, LONGEST_PAUSE_SECONDS)
        if isinstance(failure, UpstreamError):
            return pause
        stated, now = failure.fields.get(b"retry-after"), self._clock()
        if (seconds := parse_seconds(stated)) is not None:
            return seconds + pause
        origins_now = parse_date(failure.fields.get(b"date"), now) or now
        return max((parse_date(stated, now) or 0) - origins_now, 0) + pause


class ResumableBody(Struct):
    """The body of a 200 or 206. What a break leaves missing is asked for by range."""

    head: ResponseHead
    body: Body
    ask_for: Callable[[bytes], Awaitable[UpstreamResponse]] | None
    """Sends the request again with this Range. None once the body is closed."""
    route: Route
    clock: Callable[[], float]
    received: int = 0
    missing: int | None = None
    """The bytes still to come, once the body has broken off."""
    to_skip: int = 0
    part: Span | None = None
    """The bytes of the file that it holds, if they are others than `head` says."""

    async def read(self) -> bytes:
        try:
            content = await (self.body.read() if self.missing is None else self._read_resumed())
        except UpstreamError as error:
            content = await self._resume(error)
        self.received += len(content)
        return content

    def begin_as_part(self, response: UpstreamResponse, part: Span) -> None:
        """Makes it those bytes of `response`, which must be of the version that `head` is of."""
        self.part = part
        self._go_on_with(response, part, self._version_of(self.head[1], part))

    def close(self) -> None:
        self.ask_for = None  # It leads back to the fetch, whose slices a cycle would keep.
        self.body.close()

    async def _resume(self, error: UpstreamError) -> bytes:
        whole, ask_for = self.part or span_sent(*self.head), self.ask_for
        version = None if whole is None else self._version_of(self.head[1], whole)
        if not (ask_for and whole) or version is None or whole.start + self.received >= whole.stop:
            raise error
        rest = Span(whole.start + self.received, whole.stop, whole.length)
        wanted = range_of(rest.start, rest.stop)
        patience = Patience(self.route.resume_within, self.clock)
        for _ in range(MAX_FRUITLESS_ANSWERS):
            self.body.close()
            response = await patience.outwait(error, lambda: ask_for(wanted))
            self.body = response.body
            self._go_on_with(response, rest, version)
            try:
                async with asyncio.timeout(patience.seconds_left if self.to_skip else None):
                    return await self._read_resumed()
            except TimeoutError:
                break
            except UpstreamError as again:
                error = again
        raise error

    def _go_on_with(self, response: UpstreamResponse, rest: Span, version: int | None) -> None:
        sent = span_sent(response.status, response.fields, response.length)
        if sent is None or not sent.start <= rest.start < sent.stop:
            raise UpstreamError(f"broke off, and answered {response.status} for the rest")
        if version is None or version != self._version_of(response.fields, sent):
            raise OtherVersion("broke off, and then had another version of the file")
        # An origin that takes no ranges begins anew.
        self.to_skip, self.missing = rest.start - sent.start, rest.stop - rest.start

    def _version_of(self, fields: Fields, span: Span) -> int | None:
        return version_of(fields, span.length, self.route.settings.validator, self.clock())

    async def _read_resumed(self) -> bytes:
        if not self.missing:
            return b""
        while (content := await self.body.read()) and len(content) <= self.to_skip:
            self.to_skip -= len(content)
        content, self.to_skip = content[self.to_skip : self.to_skip + self.missing], 0
        if not content:
            raise UpstreamError("sent fewer bytes than were asked for")
        self.missing -= len(content)
        return content

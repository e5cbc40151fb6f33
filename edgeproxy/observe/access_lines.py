"""The lines of the access log. The JSON keys are an interface: add some, never change one."""

import hashlib
import re
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from functools import lru_cache
from typing import Protocol, TypeVar

import msgspec
from msgspec import Struct

from edgeproxy.observe.outcome import Outcome
from edgeproxy.observe.redaction import Redactor
from edgeproxy.rules.dates import format_date
from edgeproxy.rules.fields import Fields
from edgeproxy.rules.parse_cache import ParseCache
from edgeproxy.rules.ranges import Span

VIEWER_LEFT = 499
"""The status of a request whose viewer left before any response, as in nginx."""

REMEMBERED_URLS, MAX_REMEMBERED_URL_BYTES = 16_384, 256

_UNPRINTABLE = re.compile(rb'[^ -~]|["\\]')
Made = TypeVar("Made")


class Sender(Protocol):
    scheme: bytes
    host: bytes
    version: bytes
    block: bytes

    @property
    def fields(self) -> Fields: ...


class Access(Struct, frozen=True, gc=False):
    ended_at: float
    client: bytes
    status: int
    outcome: Outcome | None
    sent: int = 0
    sender: Sender | None = None
    """The request's headers: None, like the method and target, if no request could be read."""
    method: bytes | None = None
    target: bytes | None = None
    route: str | None = None
    resource: bytes | None = None
    part: Span | None = None
    """The range of a 206."""
    size: int | None = None
    delay: float = 0.0
    duration: float = 0.0
    complete: bool = True


class _JsonLine(Struct, gc=False):
    time: str
    cell: str
    client: str | None
    method: str | None
    scheme: str | None
    host: str | None
    target: str | None
    route: str | None
    key: str | None
    status: int
    range: tuple[int, int] | None
    size: int | None
    bytes: int
    outcome: Outcome | None
    delay_s: float
    duration_s: float
    complete: bool
    referer: str | None
    user_agent: str | None
    protocol: str | None


def _remembered(make: Callable[[bytes], Made], of_none: Made) -> ParseCache[bytes | None, Made]:
    """What a function makes of each URL. A viewer's next segment has mostly been another's."""

    def make_any(url: bytes | None) -> Made:
        return of_none if url is None else make(url)

    return ParseCache(make_any, REMEMBERED_URLS, MAX_REMEMBERED_URL_BYTES)


class JsonLines:
    def __init__(self, cell: str, redact: Redactor) -> None:
        self._cell, self._redact, self._encode = cell, redact, msgspec.json.Encoder().encode_lines
        self._targets = _remembered(lambda target: _text(redact(target)), None)
        self._keys = _remembered(_digest, None)
        self._words = _remembered(_text, None)

    def __call__(self, batch: Iterable[Access]) -> bytes:
        senders: dict[Sender | None, tuple[str | None, ...]] = {None: (None,) * 5}
        cell, targets, keys, words, lines = self._cell, self._targets, self._keys, self._words, []
        for each in batch:
            if (said := senders.get(sender := each.sender)) is None:
                said = senders[sender] = self._said_by(each)
            scheme, host, referer, agent, protocol = said
            part, duration = each.part, each.duration
            lines.append(
                _JsonLine(
                    _iso_time((each.ended_at - duration) * 1000 // 1),
                    cell,
                    words[each.client],
                    words[each.method],
                    scheme,
                    host,
                    targets[each.target],
                    each.route,
                    keys[each.resource],
                    each.status,
                    None if part is None else (part.start, part.stop - 1),
                    each.size,
                    each.sent,
                    each.outcome,
                    each.delay * 1e6 // 1 / 1e6,
                    duration * 1e6 // 1 / 1e6,
                    each.complete,
                    referer,
                    agent,
                    protocol,
                )
            )
        return self._encode(lines)

    def _said_by(self, access: Access) -> tuple[str | None, ...]:
        sender, words = access.sender, self._words
        assert sender is not None
        referer, agent = sender.fields.get(b"referer"), sender.fields.get(b"user-agent")
        said = words[sender.scheme], words[sender.host], self._targets[referer], words[agent]
        return *said, words[sender.version]


class CombinedLines:
    def __init__(self, cell: str, redact: Redactor) -> None:
        self._urls = _remembered(lambda url: _escaped(redact(url)), b"-")
        self._words = _remembered(_escaped, b"-")

    def __call__(self, batch: Iterable[Access]) -> bytes:
        return b"".join(map(self._line, batch))

    def _line(self, access: Access) -> bytes:
        request = referer = agent = b"-"
        if (sender := access.sender) is not None:
            urls, words, names = self._urls, self._words, sender.fields.by_name
            request = b" ".join((words[access.method], urls[access.target], sender.version))
            referer, agent = urls[names.get(b"referer")], words[names.get(b"user-agent")]
        when = _common_time(access.ended_at // 1)
        values = access.client, when, request, access.status, access.sent, referer, agent
        return b'%b - - [%b] "%b" %d %d "%b" "%b"\n' % values


@lru_cache(64)
def _iso_time(milliseconds: float) -> str:
    second, millisecond = divmod(int(milliseconds), 1000)
    return f"{_iso_second(second)}.{millisecond:03}Z"


@lru_cache(64)
def _iso_second(second: int) -> str:
    return f"{datetime.fromtimestamp(second, UTC):%Y-%m-%dT%H:%M:%S}"


@lru_cache(2)
def _common_time(second: float) -> bytes:
    """The time in the combined format. strftime would name the month in the locale's language."""
    return b"%b/%b/%b:%b +0000" % tuple(format_date(second).split()[1:5])


def _digest(resource: bytes) -> str:
    return hashlib.blake2b(resource, digest_size=8).hexdigest()


def _text(raw: bytes) -> str | None:
    return raw.decode(errors="backslashreplace")


def _escaped(raw: bytes) -> bytes:
    return _UNPRINTABLE.sub(lambda found: b"\\x%02X" % found[0][0], raw) or b"-"

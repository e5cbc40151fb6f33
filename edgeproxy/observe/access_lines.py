"""The lines of the access log. The JSON keys are an interface: add some, never change one."""

import hashlib
import re
from datetime import UTC, datetime
from functools import lru_cache
from typing import Protocol

import msgspec
from msgspec import Struct

from edgeproxy.observe.outcome import Outcome
from edgeproxy.observe.redaction import Redactor
from edgeproxy.rules.dates import format_date
from edgeproxy.rules.fields import Fields
from edgeproxy.rules.ranges import Span

VIEWER_LEFT = 499
"""The status of a request whose viewer left before any response, as in nginx."""

_UNPRINTABLE = re.compile(rb'[^ -~]|["\\]')


class Sender(Protocol):
    scheme: bytes
    host: bytes
    http11: bool

    @property
    def size(self) -> int: ...

    @property
    def fields(self) -> Fields: ...


class Access(Struct, frozen=True):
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


def json_line(access: Access, cell: str, redact: Redactor) -> bytes:
    second, millisecond = divmod(int((access.ended_at - access.duration) * 1000), 1000)
    referer, agent = _referer_and_agent(access, redact)
    resource, part = access.resource, access.part
    line = {
        "time": f"{_iso_time(second)}.{millisecond:03}Z",
        "cell": cell,
        "client": _text(access.client),
        "method": _text(access.method),
        "scheme": _text(None if access.sender is None else access.sender.scheme),
        "host": _text(None if access.sender is None else access.sender.host),
        "target": _text(access.target and redact(access.target)),
        "route": access.route,
        "key": None if resource is None else hashlib.blake2b(resource, digest_size=8).hexdigest(),
        "status": access.status,
        "range": None if part is None else (part.start, part.stop - 1),
        "size": access.size,
        "bytes": access.sent,
        "outcome": access.outcome,
        "delay_s": int(access.delay * 1e6) / 1e6,
        "duration_s": int(access.duration * 1e6) / 1e6,
        "complete": access.complete,
        "referer": _text(referer),
        "user_agent": _text(agent),
    }
    return msgspec.json.encode(line) + b"\n"


def combined_line(access: Access, cell: str, redact: Redactor) -> bytes:
    request = None
    if access.sender is not None and access.method and access.target:
        request = b"%b %b HTTP/1.%d" % (access.method, redact(access.target), access.sender.http11)
    referer, agent = _referer_and_agent(access, redact)
    return b'%b - - [%b] "%b" %d %d "%b" "%b"\n' % (
        *(access.client, _common_time(int(access.ended_at)), _escaped(request)),
        *(access.status, access.sent, _escaped(referer), _escaped(agent)),
    )


@lru_cache(64)
def _iso_time(second: int) -> str:
    return f"{datetime.fromtimestamp(second, UTC):%Y-%m-%dT%H:%M:%S}"


@lru_cache(2)
def _common_time(second: int) -> bytes:
    """The time in the combined format. strftime would name the month in the locale's language."""
    return b"%b/%b/%b:%b +0000" % tuple(format_date(second).split()[1:5])


def _referer_and_agent(access: Access, redact: Redactor) -> tuple[bytes | None, bytes | None]:
    if access.sender is None:
        return None, None
    referer = access.sender.fields.get(b"referer")
    return referer and redact(referer), access.sender.fields.get(b"user-agent")


def _text(raw: bytes | None) -> str | None:
    return None if raw is None else raw.decode(errors="backslashreplace")


def _escaped(raw: bytes | None) -> bytes:
    return _UNPRINTABLE.sub(lambda found: b"\\x%02X" % found[0][0], raw) if raw else b"-"

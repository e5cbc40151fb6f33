"""The lines of the access log. The JSON keys are an interface: add some, never change one."""

import hashlib
import re
from datetime import UTC, datetime
from typing import NamedTuple, Protocol

import msgspec

from edgeproxy.observe.outcome import Outcome
from edgeproxy.observe.redaction import Redactor
from edgeproxy.rules.dates import format_date
from edgeproxy.rules.fields import Fields

VIEWER_LEFT = 499
"""As in nginx: the status of a request whose viewer left before any response."""

_UNPRINTABLE = re.compile(rb'[^ -~]|["\\]')


class Sender(Protocol):
    host: bytes
    http11: bool
    size: int

    @property
    def fields(self) -> Fields: ...


class Access(NamedTuple):
    ended_at: float
    client: bytes
    status: int
    outcome: Outcome | None
    sent: int = 0
    sender: Sender | None = None
    """None, like the method and target, if no request could be read."""
    method: bytes | None = None
    target: bytes | None = None
    route: str | None = None
    resource: bytes | None = None
    part: tuple[int, int] | None = None
    """Of a 206: its first byte, and the one after its last."""
    size: int | None = None
    delay: float = 0.0
    duration: float = 0.0
    complete: bool = True


def json_line(access: Access, cell: str, redact: Redactor) -> bytes:
    began = datetime.fromtimestamp(access.ended_at - access.duration, UTC)
    referer, agent = _referer_and_agent(access, redact)
    resource, part = access.resource, access.part
    line = {
        "time": began.isoformat(timespec="milliseconds").replace("+00:00", "Z"),
        "cell": cell,
        "client": _text(access.client),
        "method": _text(access.method),
        "host": _text(None if access.sender is None else access.sender.host),
        "target": _text(access.target and redact(access.target)),
        "route": access.route,
        "key": None if resource is None else hashlib.blake2b(resource, digest_size=8).hexdigest(),
        "status": access.status,
        "range": None if part is None else (part[0], part[1] - 1),
        "size": access.size,
        "bytes": access.sent,
        "outcome": access.outcome,
        "delay_s": round(access.delay, 6),
        "duration_s": round(access.duration, 6),
        "complete": access.complete,
        "referer": _text(referer),
        "user_agent": _text(agent),
    }
    return msgspec.json.encode(line) + b"\n"


def combined_line(access: Access, cell: str, redact: Redactor) -> bytes:
    request = None
    if access.sender is not None and access.method and access.target:
        request = b"%b %b HTTP/1.%d" % (access.method, redact(access.target), access.sender.http11)
    _, day, month, year, time, _ = format_date(access.ended_at).split()
    referer, agent = _referer_and_agent(access, redact)
    return b'%b - - [%b/%b/%b:%b +0000] "%b" %d %d "%b" "%b"\n' % (
        *(access.client, day, month, year, time, _escaped(request)),
        *(access.status, access.sent, _escaped(referer), _escaped(agent)),
    )


def _referer_and_agent(access: Access, redact: Redactor) -> tuple[bytes | None, bytes | None]:
    if access.sender is None:
        return None, None
    referer = access.sender.fields.get(b"referer")
    return referer and redact(referer), access.sender.fields.get(b"user-agent")


def _text(raw: bytes | None) -> str | None:
    return None if raw is None else raw.decode(errors="backslashreplace")


def _escaped(raw: bytes | None) -> bytes:
    return _UNPRINTABLE.sub(lambda found: b"\\x%02X" % found[0][0], raw) if raw else b"-"

"""Why a request goes forward (RFC 9211 section 2.2), and how far (RFC 9110 section 7.6.2)."""

from enum import StrEnum

from edgeproxy.rules.fields import Fields, Pair, replaced, serialise

MAX_FORWARDS = 10**9
_NOT_ECHOED = (b"authorization", b"cookie")


class ForwardReason(StrEnum):
    BYPASS = "bypass"
    METHOD = "method"
    URI_MISS = "uri-miss"
    VARY_MISS = "vary-miss"
    REQUEST = "request"
    STALE = "stale"
    PARTIAL = "partial"


def forwards_left(method: bytes, request: Fields) -> int | None:
    """The hops that Max-Forwards still allows, or None if the request sets no limit that counts."""
    stated = request.get(b"max-forwards") if method in (b"OPTIONS", b"TRACE") else None
    if not (stated and stated.isdigit()):
        return None
    digits = stated.lstrip(b"0")
    return int(digits or 0) if len(digits) < 10 else MAX_FORWARDS


def onward_fields(method: bytes, request: Fields) -> list[Pair]:
    if left := forwards_left(method, request):
        return replaced(request.pairs, [(b"Max-Forwards", b"%d" % (left - 1))])
    return request.pairs


def final_answer(method: bytes, target: bytes, request: Fields) -> tuple[list[Pair], bytes]:
    """The fields and body of the last recipient's 200 (RFC 9110 sections 9.3.7 and 9.3.8)."""
    if method == b"OPTIONS":
        return [], b""
    echo = b"TRACE %b HTTP/1.1\r\n%b\r\n" % (target, serialise(request.without(_NOT_ECHOED)))
    return [(b"Content-Type", b"message/http"), (b"X-Content-Type-Options", b"nosniff")], echo

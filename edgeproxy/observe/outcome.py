"""How a request was answered. One enum feeds Cache-Status, the metrics and the status."""

from enum import StrEnum

from edgeproxy.rules.forwarding import ForwardReason


class Outcome(StrEnum):
    HIT = "hit"
    """From this cell's store."""
    SIBLING = "sibling"
    """From a sibling's store."""
    ORIGIN = "origin"
    """Fetched from the origin for this request, directly or through the item's home."""
    COLLAPSED = "collapsed"
    """From an origin fetch that another request had started."""
    REVALIDATED = "revalidated"
    """From a store, after the origin confirmed the copy."""
    STALE = "stale"
    """From a store, past its lifetime, as the origin or the viewer allowed, or in an outage."""
    PASS = "pass"
    """Relayed from the origin and not stored."""
    PREFLIGHT = "preflight"
    """Answered by the cell itself: a CORS preflight, or a request that may go no further."""
    ERROR = "error"
    """An error of the cell's own making: a refused request, or no answer from the origin."""


# Any wait for a fetch counts against the origin, so the group is never flattered.
SOURCES = {
    "own": (Outcome.HIT, Outcome.STALE, Outcome.PREFLIGHT),
    "sibling": (Outcome.SIBLING,),
    "origin": (Outcome.ORIGIN, Outcome.COLLAPSED, Outcome.REVALIDATED, Outcome.PASS),
}

_OWN_ANSWERS = Outcome.PREFLIGHT, Outcome.ERROR
_HAD_A_COPY = ForwardReason.STALE, ForwardReason.REQUEST


def cache_status(
    outcome: Outcome, reason: ForwardReason | None = None, origin_status: int | None = None
) -> bytes:
    """The Cache-Status line (RFC 9211). `origin_status` is of an error that a stale copy hid."""
    stayed = outcome is Outcome.STALE and origin_status is None and reason in _HAD_A_COPY
    if outcome in _OWN_ANSWERS:
        parameters = ""
    elif outcome is Outcome.HIT or stayed:
        parameters = "hit; "
    else:
        if outcome is Outcome.REVALIDATED and reason in _HAD_A_COPY:
            origin_status = 304
        parameters = f"fwd={reason or 'miss'}; "
        parameters += f"fwd-status={origin_status}; " if origin_status else ""
        parameters += "collapsed; " if outcome is Outcome.COLLAPSED else ""
    return f"Cache-Status: edgeproxy; {parameters}detail={outcome}\r\n".encode()

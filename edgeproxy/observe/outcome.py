"""How a request was answered. One enum feeds Cache-Status, the metrics and the status."""

from enum import StrEnum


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
    """A CORS preflight request, answered from the route's own headers."""
    ERROR = "error"
    """An error of the cell's own making: a refused request, or no answer from the origin."""


# Any wait for a fetch counts against the origin, so the group is never flattered.
SOURCES = {
    "own": (Outcome.HIT, Outcome.STALE, Outcome.PREFLIGHT),
    "sibling": (Outcome.SIBLING,),
    "origin": (Outcome.ORIGIN, Outcome.COLLAPSED, Outcome.REVALIDATED, Outcome.PASS),
}

_PARAMETERS = {
    Outcome.HIT: "hit; ",
    Outcome.SIBLING: "fwd=miss; ",
    Outcome.ORIGIN: "fwd=miss; ",
    Outcome.COLLAPSED: "fwd=miss; collapsed; ",
    Outcome.REVALIDATED: "fwd=stale; fwd-status=304; ",
    Outcome.STALE: "hit; ",
    Outcome.PASS: "fwd=bypass; ",
    Outcome.PREFLIGHT: "",
    Outcome.ERROR: "",
}
CACHE_STATUS_LINES = {  # RFC 9211
    outcome: f"Cache-Status: edgeproxy; {parameters}detail={outcome}\r\n".encode()
    for outcome, parameters in _PARAMETERS.items()
}

"""Why a cell holds a resource or does not. The values appear in JSON: add, never change."""

from enum import StrEnum


class Reason(StrEnum):
    STORED = "stored"
    DECLINED = "declined"
    EVICTED = "evicted"
    PURGED = "purged"
    REMOVED = "removed"
    NO_STORE = "no-store"
    PRIVATE = "private"
    AUTHORIZATION = "authorization"
    COOKIE = "cookie"
    VARY = "vary"
    STATUS = "status"
    NO_LIFETIME = "no-lifetime"
    PART = "part"
    TOO_LONG = "too-long"
    ORIGIN_FAILED = "origin-failed"
    BYPASS = "bypass"
    REQUEST = "request"
    HEAD = "head"
    BUSY = "busy"
    DISK = "disk"

    @property
    def meaning(self) -> str:
        return _MEANINGS[self]


_MEANINGS = {
    Reason.STORED: "the response may be shared, and the policy gave it room",
    Reason.DECLINED: "the response may be shared, but the policy gave it no room",
    Reason.EVICTED: "it was stored, and made way for content that the policy values more",
    Reason.PURGED: "it was purged",
    Reason.REMOVED: "it was stored, and then changed at the origin, damaged or left out of a plan",
    Reason.NO_STORE: "the origin says no-store",
    Reason.PRIVATE: "the origin says private",
    Reason.AUTHORIZATION: "the request had Authorization, and the origin does not say public",
    Reason.COOKIE: "the response sets a cookie, and the origin states no lifetime",
    Reason.VARY: "its Vary is *, or names too many fields",
    Reason.STATUS: "a response with this status is stored only with a lifetime, or never",
    Reason.NO_LIFETIME: "it has no lifetime, and no ETag or Last-Modified to check a copy by",
    Reason.PART: "the origin sent a part that cannot be joined to others",
    Reason.TOO_LONG: "it is longer than the route's cache_first, or than any object may be",
    Reason.ORIGIN_FAILED: "the origin failed to answer",
    Reason.BYPASS: "its route bypasses the cache",
    Reason.REQUEST: "the request had no-store or a body, or asked what only a held copy can answer",
    Reason.HEAD: "it was asked for only by HEAD, which fetches no body to store",
    Reason.BUSY: "too many fetches were under way to store one more",
    Reason.DISK: "the disk refused it, so it is held in memory alone, while there is room",
}

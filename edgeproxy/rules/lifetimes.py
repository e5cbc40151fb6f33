"""Freshness lifetimes (TTLs) that the operator sets, by path and media type."""

from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import NamedTuple

from edgeproxy.rules.keys import split_resource
from edgeproxy.rules.media import is_manifest

SUCCESS_STATUSES = frozenset((200, 203, 204, 300, 301, 308))
"""Statuses below 400 that may be stored with no word from the origin (RFC 9110 section 15.1)."""


@dataclass(frozen=True, kw_only=True)
class LifetimeRule:
    path: str = "*"
    type: str = "*"
    default: float | None = None
    forced: float | None = None
    negative: float | None = None
    negative_statuses: frozenset[int] = frozenset((404, 410))

    def matches(self, path: bytes, media_type: bytes) -> bool:
        return fnmatchcase(path, self.path.encode()) and fnmatchcase(media_type, self.type.encode())

    @property
    def names_manifests(self) -> bool:
        return is_manifest(self.path.rstrip("*").encode(), self.type.encode())


class Configured(NamedTuple):
    seconds: float
    forced: bool
    """Whether it overrides a lifetime that the origin states."""


@dataclass(frozen=True)
class Lifetimes:
    rules: tuple[LifetimeRule, ...] = ()
    stale_if_unreachable: int = 0

    def configured(
        self, resource: bytes, status: int, content_type: bytes | None
    ) -> Configured | None:
        """The lifetime from the first rule that matches and has one for this status, or None."""
        if not self.rules:
            return None
        path = split_resource(resource)[1].partition(b"?")[0]
        media_type = (content_type or b"").partition(b";")[0].strip().lower()
        for rule in self.rules:
            if not rule.matches(path, media_type):
                continue
            if status in rule.negative_statuses and rule.negative is not None:
                return Configured(rule.negative, forced=False)
            seconds = rule.default if rule.forced is None else rule.forced
            # A rule that was meant for segments would freeze a live stream.
            spared = is_manifest(resource, content_type) and not rule.names_manifests
            if status in SUCCESS_STATUSES and seconds is not None and not spared:
                return Configured(seconds, forced=rule.forced is not None)
        return None

"""What a purge covers."""

import re
from collections.abc import Iterable

import msgspec

from edgeproxy.rules.head import Head
from edgeproxy.rules.keys import HOST_MARK, split_resource

# The bounds of a purge log, in a cell and in the registry alike.
MAX_ORDERS = 10_000
MAX_ORDER_BYTES = 16_000_000
MAX_OFFERED = 2 * MAX_ORDERS
ANY_HOST = b"*"
_TAG_LINE = re.compile(rb"^(?:surrogate-key|cache-tag): (.*)\r$", re.IGNORECASE | re.MULTILINE)


class Purge(msgspec.Struct, kw_only=True):
    """Part of the disk format: add fields only with defaults."""

    resources: frozenset[bytes] = frozenset()
    prefixes: tuple[bytes, ...] = ()
    tags: frozenset[bytes] = frozenset()
    soft: bool = False
    """Copies become stale and stay, to be revalidated."""
    strict: bool = False
    """They may not be served until then, whatever their fields allow."""

    @property
    def names_all_it_covers(self) -> bool:
        """If not, only a look at every item shows what it covers."""
        open_hosts = (each == _under_any_host(each) for each in self.resources)
        return not (self.prefixes or self.tags or any(open_hosts))

    def covers(self, resource: bytes, head: Head | None) -> bool:
        """A response whose head is still to come may turn out to have any tag."""
        for each in (resource, _under_any_host(resource)):
            if each is not None and (each in self.resources or each.startswith(self.prefixes)):
                return True
        return bool(self.tags) and (head is None or not self.tags.isdisjoint(tags_of(head)))


REVALIDATE_ALL = Purge(prefixes=(b"",), soft=True, strict=True)
"""Stands in for purges whose orders are lost."""


def merged(purges: Iterable[Purge]) -> list[Purge]:
    """At most one of each kind, so that one search of the disk serves for many."""
    by_kind: dict[tuple[bool, bool], list[Purge]] = {}
    for purge in purges:
        by_kind.setdefault((purge.soft, purge.strict), []).append(purge)
    return [
        Purge(
            resources=frozenset().union(*(each.resources for each in alike)),
            prefixes=tuple({prefix: None for each in alike for prefix in each.prefixes}),
            tags=frozenset().union(*(each.tags for each in alike)),
            soft=soft,
            strict=strict,
        )
        for (soft, strict), alike in by_kind.items()
    ]


def tags_of(head: Head) -> list[bytes]:
    return split_tags(b" ".join(_TAG_LINE.findall(head.block)))


def split_tags(value: bytes) -> list[bytes]:
    """Surrogate-Key separates tags with spaces, and Cache-Tag with commas."""
    return value.replace(b",", b" ").split()


def _under_any_host(resource: bytes) -> bytes | None:
    scope, target = split_resource(resource)
    route, has_host, _ = scope.partition(HOST_MARK)
    return route + HOST_MARK + ANY_HOST + target if has_host else None

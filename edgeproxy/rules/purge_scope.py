"""Which stored responses a purge covers: by resource, by prefix or by tag."""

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
    """What one purge covers, and how. Part of the disk format: add fields only with defaults."""

    resources: frozenset[bytes] = frozenset()
    prefixes: tuple[bytes, ...] = ()
    tags: frozenset[bytes] = frozenset()
    soft: bool = False
    """If true, copies are not removed but become stale, to be revalidated."""
    strict: bool = False
    """If true, stale copies may not be served until revalidated, whatever their fields allow."""

    @property
    def names_all_it_covers(self) -> bool:
        """Whether it lists every resource that it covers. If not, every item must be looked at."""
        open_hosts = (each == _under_any_host(each) for each in self.resources)
        return not (self.prefixes or self.tags or any(open_hosts))

    def covers(self, resource: bytes, head: Head | None) -> bool:
        """Whether it covers the resource. A response with no head yet may have any tag."""
        for each in (resource, _under_any_host(resource)):
            if each is not None and (each in self.resources or each.startswith(self.prefixes)):
                return True
        return bool(self.tags) and (head is None or not self.tags.isdisjoint(tags_of(head)))


REVALIDATE_ALL = Purge(prefixes=(b"",), soft=True, strict=True)
"""A purge that has everything revalidated. It stands in for purges whose orders are lost."""


def merged(purges: Iterable[Purge]) -> list[Purge]:
    """Merge purges into at most one of each kind, so that one search of the disk serves many."""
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
    """Split a list of tags. Surrogate-Key separates them with spaces, and Cache-Tag with commas."""
    return value.replace(b",", b" ").split()


def _under_any_host(resource: bytes) -> bytes | None:
    scope, target = split_resource(resource)
    route, has_host, _ = scope.partition(HOST_MARK)
    return route + HOST_MARK + ANY_HOST + target if has_host else None

"""What a purge covers."""

import re

import msgspec

from edgeproxy.rules.head import Head
from edgeproxy.rules.keys import HOST_MARK, split_resource

ANY_HOST = b"*"
_TAG_LINE = re.compile(rb"^(?:surrogate-key|cache-tag): (.*)\r$", re.IGNORECASE | re.MULTILINE)


class Purge(msgspec.Struct, kw_only=True):
    """Part of the disk format and of what siblings exchange: add fields only with defaults."""

    resources: frozenset[bytes] = frozenset()
    prefixes: tuple[bytes, ...] = ()
    tags: frozenset[bytes] = frozenset()
    soft: bool = False
    """Copies become stale and stay, to be revalidated."""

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


def tags_of(head: Head) -> list[bytes]:
    return split_tags(b" ".join(_TAG_LINE.findall(head.block)))


def split_tags(value: bytes) -> list[bytes]:
    """Surrogate-Key separates tags with spaces, and Cache-Tag with commas."""
    return value.replace(b",", b" ").split()


def _under_any_host(resource: bytes) -> bytes | None:
    scope, target = split_resource(resource)
    route, has_host, _ = scope.partition(HOST_MARK)
    return route + HOST_MARK + ANY_HOST + target if has_host else None

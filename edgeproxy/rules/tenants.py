"""Matches items to tenants by host and path. Policies and cells use this same code."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

from edgeproxy.rules.keys import HOST_MARK, host_name

_REMEMBERED_HOSTS = 1024
_HOST = re.compile(r"(\*\.)?[a-z0-9_-]+(\.[a-z0-9_-]+)*|\[[0-9a-f:.]+\]")
_PREFIX = re.compile(r"/[!-\"$->@-~]*")


@dataclass(frozen=True, kw_only=True)
class Tenant:
    """Content under one of the hosts and one of the paths. None listed means any."""

    name: str
    hosts: Sequence[str] = ()
    """Names, or `*.` and a name."""
    paths: Sequence[str] = ()
    """Prefixes, by whole segments: /vod covers /vod/a, and not /vodka."""

    def __post_init__(self) -> None:
        place = f"tenant {self.name!r}"
        if not (0 < len(self.name) <= 100 and self.name.isprintable()):
            raise ValueError(f"{place}: a name is 1 to 100 printable characters")
        if isinstance(self.hosts, str) or isinstance(self.paths, str):
            raise ValueError(f"{place}: hosts and paths must be lists")
        hosts = tuple(host.lower().removesuffix(".") for host in self.hosts)
        for host in hosts:
            if not _HOST.fullmatch(host):
                raise ValueError(f"{place}: {host!r} is not a host name, such as *.example.com")
        for path in self.paths:
            if not _PREFIX.fullmatch(path) or "*" in path:
                raise ValueError(
                    f"{place}: {path!r} is not the beginning of a path as URLs spell it, "
                    "such as /films"
                )
        vars(self).update(hosts=hosts, paths=tuple(self.paths))


def host_covers(pattern: str, hosts: str) -> bool:
    """Whether the pattern matches one of `hosts`: names or wildcards with spaces between them."""
    is_wild = pattern.startswith("*.")
    return any(host.endswith(pattern[1:]) if is_wild else host == pattern for host in hosts.split())


def hosts_of(scope: bytes, route_hosts: Mapping[bytes, str]) -> str:
    """The host that a scope forwards, or else all that its route lists."""
    route, _, forwarded = scope.partition(HOST_MARK)
    return host_name(forwarded).decode("latin-1") or route_hosts.get(route, "")


class TenantMap:
    def __init__(self, tenants: Sequence[Tenant]) -> None:
        self._tenants = tenants
        self._pattern_for = lru_cache(_REMEMBERED_HOSTS)(self._pattern)

    def owner(self, hosts: str, target: str) -> int:
        """The index of the first tenant that matches, or one past the last."""
        found = self._pattern_for(hosts).match(target)
        assert found and found.lastindex
        return found.lastindex - 1

    def _pattern(self, hosts: str) -> re.Pattern[str]:
        groups = []
        for tenant in self._tenants:
            at_host = not tenant.hosts or any(host_covers(each, hosts) for each in tenant.hosts)
            prefixes = "|".join(re.escape(path.rstrip("/")) + "(?![^/? ])" for path in tenant.paths)
            groups.append(f"({prefixes})" if at_host else "((?!))")
        return re.compile("|".join([*groups, "()"]))

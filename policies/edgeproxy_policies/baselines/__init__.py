"""Baseline policies (LRU, LFU, GDSF, S3-FIFO): alone, sharing what each holds, or sharded."""

from edgeproxy.plugin import Keeper, Limits, LruKeeper, Site
from edgeproxy_policies.baselines.gdsf import Gdsf
from edgeproxy_policies.baselines.s3fifo import S3Fifo


class _OnlyAtHome:
    def admits(self, key: int, size: int, at_home: bool, shortfall: int, /) -> bool:
        return at_home


class _ShardedLru(_OnlyAtHome, LruKeeper): ...


class _ShardedGdsf(_OnlyAtHome, Gdsf): ...


class _ShardedS3Fifo(_OnlyAtHome, S3Fifo): ...


class _SharedLru(LruKeeper):
    def touch(self, key: int, at_home: bool, from_sibling: bool, /) -> None:
        if not from_sibling:
            LruKeeper.touch(self, key, at_home, from_sibling)


class _SharedGdsf(Gdsf):
    def touch(self, key: int, at_home: bool, from_sibling: bool, /) -> None:
        if not from_sibling:
            Gdsf.touch(self, key, at_home, from_sibling)


class Lru:
    """Each cell on its own keeps what it used last."""

    def first_limits(self) -> Limits:
        return Limits(siblings={})

    def keeper(self, site: Site) -> Keeper:
        return LruKeeper()


class LruShared:
    """Each cell keeps what its viewers used last, and any sibling with a copy serves a miss."""

    def first_limits(self) -> Limits:
        return Limits(use_homes=False)

    def keeper(self, site: Site) -> Keeper:
        return _SharedLru()


class GdsfShared:
    """As lru-shared, but small and often used items stay longer."""

    def first_limits(self) -> Limits:
        return Limits(use_homes=False)

    def keeper(self, site: Site) -> Keeper:
        return _SharedGdsf()


class LruSharded:
    """Only an item's home keeps it, and evicts what was used longest ago."""

    def keeper(self, site: Site) -> Keeper:
        return _ShardedLru()


class GdsfSharded:
    """Only an item's home keeps it. Small and often used items stay longer."""

    def keeper(self, site: Site) -> Keeper:
        return _ShardedGdsf()


class S3FifoSharded:
    """Only an item's home keeps it, and soon drops what is not asked for again."""

    def keeper(self, site: Site) -> Keeper:
        return _ShardedS3Fifo(site.capacity)

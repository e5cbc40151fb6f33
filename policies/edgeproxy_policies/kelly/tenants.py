"""A tenant's terms, and its content sorted into classes."""

from dataclasses import dataclass
from typing import Literal, Self

import msgspec
import numpy as np

from edgeproxy.plugin import FloatArray, IntArray, Problem, Tenant
from edgeproxy_policies.checks import require_not_negative, require_positive

MAX_CLASSES = 64
_BANDS_AN_OCTAVE = 2


class Terms(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    host: str | list[str] = []
    """Host names, or *.example.com. A route must list or forward them. Unset, any."""
    path: str | list[str] = []
    """Path prefixes, by whole segments. Unset, any."""
    optimiser: Literal["simultaneous", "rate"] = "simultaneous"
    """Whether it splits its share among classes anew for each bid, or keeps to `split`."""
    split: Literal["popularity", "uniform"] = "popularity"
    """How a rate optimiser divides its share among classes."""
    classes: dict[str, float] = {}
    """A weight for each class, by path prefix. Unset, classes are bands of requests per byte."""
    max_bid: float = 100.0
    """The most that it may bid."""
    min_bid: float | None = None
    """The least. Unset, half an equal share where the price is "fill", and otherwise 0."""
    price_factor: float = 1.0
    """It pays this many times the price."""

    def __post_init__(self) -> None:
        require_not_negative(max_bid=self.max_bid, min_bid=self.min_bid)
        require_positive(price_factor=self.price_factor)
        if (self.min_bid or 0) > self.max_bid:
            raise ValueError(f"min_bid ({self.min_bid:g}) is above max_bid ({self.max_bid:g})")
        if len(self.classes) > MAX_CLASSES:
            raise ValueError(f"there are {len(self.classes)} classes; the limit is {MAX_CLASSES}")
        for prefix, weight in self.classes.items():
            require_positive(**{f"the weight of {prefix}": weight})

    @classmethod
    def of(cls, written: "str | Terms") -> "Terms":
        """The terms for a tenant that is written as a table, or as just a path or a host."""
        if not isinstance(written, str):
            return written
        host, slash, path = written.partition("/")
        return cls(host=[host] if host or not slash else [], path=[slash + path] if slash else [])

    def tenant(self, name: str) -> Tenant:
        hosts, paths = (
            [each] if isinstance(each, str) else each for each in (self.host, self.path)
        )
        return Tenant(name=name, hosts=hosts, paths=paths)

    def class_prefixes(self, name: str) -> list[Tenant]:
        return [Tenant(name=name, paths=[prefix]) for prefix in self.classes]


@dataclass(frozen=True)
class Classes:
    """A tenant's requested items, in classes of falling worth per byte."""

    items: IntArray
    class_of: IntArray
    demand: FloatArray
    size: FloatArray

    @classmethod
    def sort(cls, problem: Problem, name: str, terms: Terms) -> Self:
        """Sort a tenant's items into classes. `problem` has that tenant's items alone."""
        items = np.flatnonzero((problem.rate > 0) & (problem.size <= problem.capacity.max()))
        rate, size = problem.rate[items], problem.size[items].clip(min=1)
        if terms.classes:
            label = problem.owners(terms.class_prefixes(name))[items]
            rate = rate * np.array([*terms.classes.values(), 1])[label]
        else:
            octaves = np.log2(rate) - np.log2(size)
            bands = _BANDS_AN_OCTAVE * (octaves.max(initial=-np.inf) - octaves)
            label = bands.clip(max=MAX_CLASSES - 1).astype(np.int64)
        label = np.unique(label, return_inverse=True)[1]
        demand, total = (np.bincount(label, each).astype(np.float64) for each in (rate, size))
        order = np.argsort(-demand / total, kind="stable")
        return cls(items, np.argsort(order)[label], demand[order], total[order])

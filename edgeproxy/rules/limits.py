"""What a policy lets cells do between plans. Cells exchange these: add fields with defaults."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from edgeproxy.rules.tenants import Tenant

MAX_TENANTS = 100
_ROUNDING_ERROR = 1e-9


@dataclass(frozen=True, kw_only=True)
class Quota:
    tenant: Tenant
    share: float
    """The part of each cell, from 0 to 1, that the tenant's content may fill."""

    def __post_init__(self) -> None:
        if not 0 <= self.share <= 1:
            raise ValueError(f"tenant {self.tenant.name!r}: a share is 0 to 1, not {self.share}")
        vars(self).update(share=float(self.share))


@dataclass(frozen=True, kw_only=True)
class Limits:
    quotas: Sequence[Quota] = ()
    """The tenants' shares of each cell. What they leave over is the quota of all other content."""
    planned_only: bool = False
    """If true, cells keep nothing that the plan does not give them."""
    siblings: Mapping[str, Sequence[str]] | None = None
    """The siblings that each cell may ask for content, by name. A cell left out asks nobody."""
    use_homes: bool = True
    """Whether a miss goes through its home. If not: to a sibling that holds it, else the origin."""

    def __post_init__(self) -> None:
        if len(self.quotas) > MAX_TENANTS:
            raise ValueError(f"there are {len(self.quotas)} tenants; the limit is {MAX_TENANTS}")
        for name, count in Counter(each.name for each in self.tenants).items():
            if count > 1:
                raise ValueError(f"tenant {name!r} has {count} quotas")
        if (total := sum(each.share for each in self.quotas)) > 1 + _ROUNDING_ERROR:
            raise ValueError(f"the tenants' shares add up to {total:g}, which is more than 1")
        vars(self).update(
            quotas=tuple(self.quotas),
            planned_only=bool(self.planned_only),
            use_homes=bool(self.use_homes),
        )
        if self.siblings is not None:
            plain = {str(cell): tuple(map(str, asked)) for cell, asked in self.siblings.items()}
            vars(self).update(siblings=plain)

    @property
    def tenants(self) -> list[Tenant]:
        return [each.tenant for each in self.quotas]

    def split(self, capacity: int) -> list[int]:
        """Split a capacity into bytes for each tenant, and last for all other content."""
        quotas = []
        left = capacity
        for each in self.quotas:
            quotas.append(min(int(each.share * capacity), left))
            left -= quotas[-1]
        return [*quotas, left]

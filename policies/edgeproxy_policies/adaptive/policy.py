"""The `adaptive` policy's class, which joins its keeper to its plans."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from edgeproxy.plugin import Keeper, Site
from edgeproxy_policies.adaptive.keeper import AdaptiveKeeper, VideoAdaptiveKeeper
from edgeproxy_policies.adaptive.valuation import HEAD_ITEMS, Objective

if TYPE_CHECKING:
    from edgeproxy.plugin import Problem, Result


@dataclass(frozen=True, kw_only=True)
class Adaptive:
    """Keeps the copies that save most for their room, by a forecast that needs no tuning."""

    objective: Objective = "delay"
    """What to make least: viewers' mean delay, or the bytes fetched from the origin."""

    titles: bool = True
    """Value a video's segments by their title and its viewers, and not each by its own requests."""

    demand_items: ClassVar[int] = HEAD_ITEMS

    def keeper(self, site: Site) -> Keeper:
        return (VideoAdaptiveKeeper if self.titles else AdaptiveKeeper)(site, self.objective)

    def plan(self, problem: "Problem") -> "Result":
        # It needs numpy, which stays out of the serving process.
        from edgeproxy_policies.adaptive.head import plan_head

        return plan_head(problem, self.objective)

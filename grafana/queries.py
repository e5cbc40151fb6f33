"""PromQL that needs no labels from the scrape configuration: cells say who they are themselves."""

from dataclasses import dataclass

from edgeproxy.observe.outcome import SOURCES

_ALSO = "and on (job, instance)"
GROUP_INFO = 'edgeproxy_group_info{group="$group"}'


@dataclass(frozen=True)
class Scope:
    """The cells for which all of these series exist."""

    conditions: tuple[str, ...]

    def where(self, condition: str) -> "Scope":
        return Scope((*self.conditions, condition))

    def gauge(self, series: str) -> str:
        return self.within(f"edgeproxy_{series}")

    def rate(self, series: str) -> str:
        return self.within(f"rate(edgeproxy_{series}[$__rate_interval])")

    def total(self, series: str, by: str = "") -> str:
        """The rate of a counter, over all of the cells."""
        return f"sum by ({by}) {self.rate(series)}" if by else f"sum{self.rate(series)}"

    def share(self, counter: str, selector: str) -> str:
        return f"{self.total(counter + selector)} / {self.total(counter)}"

    def quantile(self, share: float, histogram: str, selector: str = "") -> str:
        return f"histogram_quantile({share}, {self.total(f'{histogram}_bucket{selector}', 'le')})"

    def within(self, expression: str) -> str:
        return "(" + f" {_ALSO} ".join([expression, *self.conditions]) + ")"


GROUP = Scope((GROUP_INFO,))
GROUP_LATELY = Scope((f"last_over_time({GROUP_INFO}[$__range])",))
"""Also the cells that have died within the dashboard's time range."""
CELL = GROUP.where('edgeproxy_cell_info{name="$cell"}')
PLANNER = GROUP.where("(edgeproxy_planner == 1)")


def from_source(*sources: str) -> str:
    return '{outcome=~"' + "|".join(each for name in sources for each in SOURCES[name]) + '"}'


def by_cell(series: str) -> str:
    """Summed for each cell, under its name."""
    names = "max by (job, instance, name) (edgeproxy_cell_info)"
    return f"sum by (name) ({series} * on (job, instance) group_left (name) {names})"

"""The few shapes of panel that the dashboards use, built with Grafana's own SDK."""

from collections.abc import Mapping, Sequence
from itertools import count
from string import ascii_uppercase
from typing import TypeVar

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.models import common as options
from grafana_foundation_sdk.models import dashboard as model

from grafana.queries import GROUP_LATELY

Panel = stat.Panel | timeseries.Panel
Built = TypeVar("Built", stat.Panel, timeseries.Panel)
Queries = Mapping[str, str]
"""From a legend to its PromQL."""

TAG = "edgeproxy"
_DATASOURCE = options.DataSourceRef(type_val="prometheus", uid="${datasource}")
# As on the status page.
_COLOURS = {"own": "#1f6fd0", "sibling": "#1fa88a", "origin": "#e69f00", "error": "red"}
_COLOURS |= {"viewer": "#e69f00", "read_ahead": "#9a62c9", "background": "#7d8899"}


def figure(
    title: str,
    unit: str,
    description: str,
    query: str,
    bad_from: float = 0,
    *,
    instant: bool = False,
) -> stat.Panel:
    """The latest value, in red from `bad_from` if that is given.

    `instant` spares Prometheus a costly query at every step of the range.
    """
    steps = [model.Threshold(color="green" if bad_from else "text")]
    steps += [model.Threshold(value=bad_from, color="red")] if bad_from else []
    return (
        _described(stat.Panel(), title, unit, description, {title: query}, instant)
        .span(4)
        .height(4)
        .reduce_options(common.ReduceDataOptions().calcs(["last"]))
        .color_scheme(dashboard.FieldColor().mode(model.FieldColorModeId.THRESHOLDS))
        .thresholds(dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(steps))
    )


def graph(
    title: str,
    unit: str,
    description: str,
    queries: Queries,
    *,
    stacked: bool = False,
    signed: bool = False,
    logarithmic: bool = False,
) -> timeseries.Panel:
    legend = common.VizLegendOptions().show_legend(True).placement(options.LegendPlacement.BOTTOM)
    tooltip = common.VizTooltipOptions().mode(options.TooltipDisplayMode.MULTI)
    panel = (
        _described(timeseries.Panel(), title, unit, description, queries)
        .span(8)
        .height(8)
        .color_scheme(dashboard.FieldColor().mode(model.FieldColorModeId.PALETTE_CLASSIC))
        .legend(legend.display_mode(options.LegendDisplayMode.LIST))
        .tooltip(tooltip.sort(options.SortOrder.DESCENDING))
        .show_points(options.VisibilityMode.NEVER)
        .fill_opacity(60 if stacked else 0)
    )
    if stacked:
        panel.stacking(common.StackingConfig().mode(options.StackingMode.NORMAL).group("A"))
    if logarithmic:
        scale = common.ScaleDistributionConfig().type(options.ScaleDistribution.LOG).log(10)
        panel.scale_distribution(scale)
    elif not signed:
        panel.min(0)
    for name in filter(queries.__contains__, _COLOURS):
        colour = {"mode": "fixed", "fixedColor": _COLOURS[name]}
        panel.override_by_name(name, [model.DynamicConfigValue(id_val="color", value=colour)])
    return panel


def board(
    name: str, description: str, rows: Mapping[str, Sequence[Panel]], *, of_cell: bool = False
) -> model.Dashboard:
    others = dashboard.DashboardLink("edgeproxy").type(model.DashboardLinkType.DASHBOARDS)
    vars(others.build()).update(placement=None)  # The default would hide the links in a menu.
    built = (
        dashboard.Dashboard(f"edgeproxy: {name}")
        .uid(f"edgeproxy-{name}")
        .description(description)
        .tags([TAG])
        .time("now-30m", "now")
        .refresh("10s")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .link(others.tags([TAG]).include_vars(True).keep_time(True))
        .with_variable(_datasource_variable())
        .with_variable(_variable("group", "label_values(edgeproxy_group_info, group)"))
    )
    if of_cell:
        # query_result asks about one instant, at which a cell that has died has no series.
        cells = GROUP_LATELY.within("last_over_time(edgeproxy_cell_info[$__range])")
        names = f"query_result(max by (name) {cells})"
        built.with_variable(_variable("cell", names).regex('/name="([^"]+)"/'))
    numbers = count(1)
    for title, panels in rows.items():
        built.with_row(dashboard.Row(title).id(next(numbers)))
        for panel in panels:
            built.with_panel(panel.id(next(numbers)))
    return built.build()


def _datasource_variable() -> dashboard.DatasourceVariable:
    # Grafana takes the first source by name, unless both text and value are exactly this.
    default = model.VariableOption(selected=True, text="default", value="default")
    variable = dashboard.DatasourceVariable("datasource").label("Data source")
    return variable.type("prometheus").current(default)


def _variable(name: str, query: str) -> dashboard.QueryVariable:
    return (
        dashboard.QueryVariable(name)
        .label(name.capitalize())
        .datasource(_DATASOURCE)
        .query(query)
        .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(model.VariableSort.ALPHABETICAL_ASC)
    )


def _described(
    panel: Built, title: str, unit: str, description: str, queries: Queries, instant: bool = False
) -> Built:
    for letter, (legend, query) in zip(ascii_uppercase, queries.items(), strict=False):
        target = prometheus.Dataquery().ref_id(letter).expr(query).legend_format(legend)
        target.datasource(_DATASOURCE)
        panel.with_target(target.instant() if instant else target.range())
    return panel.title(title).unit(unit).description(description).datasource(_DATASOURCE)

"""The kinds of panel that the dashboards use, on Grafana's foundation SDK.

Queries are given as {legend: PromQL}.
"""

from string import ascii_uppercase

from grafana_foundation_sdk.builders import common, dashboard, heatmap, prometheus, stat, table, timeseries
from grafana_foundation_sdk.models import common as options
from grafana_foundation_sdk.models import dashboard as model
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

DATA_SOURCE = model.DataSourceRef("prometheus", "${datasource}")


def _panel(builder, title, description, queries, *, instant=False, form=PromQueryFormat.TIME_SERIES):
    builder.title(title).description(description).datasource(DATA_SOURCE)
    for letter, (legend, expression) in zip(ascii_uppercase, queries.items(), strict=False):
        query = prometheus.Dataquery().datasource(DATA_SOURCE).ref_id(letter).expr(expression)
        query.legend_format(legend).format(form)
        if "$__rate_interval" in expression:
            query.interval("1m")  # the window is four of these, and a control period may take 64 s
        builder.with_target(query.instant() if instant else query.range())
    return builder


def words(meanings):
    """Show values as words: {value: (text, colour)}."""
    return [model.ValueMap({str(value): model.ValueMappingResult(*look) for value, look in meanings.items()})]


def figure(title, description, expression, unit="none", *, red_from=None, span=4):
    """One present value."""
    steps = [model.Threshold(None, "text")]
    if red_from is not None:
        steps = [model.Threshold(None, "green"), model.Threshold(red_from, "red")]
    return (
        _panel(stat.Panel(), title, description, {title: expression}, instant=True)
        .unit(unit)
        .thresholds(dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(steps))
        .reduce_options(common.ReduceDataOptions().calcs(["last"]))
        .color_mode(options.BigValueColorMode.VALUE)
        .graph_mode(options.BigValueGraphMode.NONE)
        .span(span)
        .height(4)
    )


def graph(title, description, queries, unit="none", *, span=12):
    legend = common.VizLegendOptions().show_legend(True).placement(options.LegendPlacement.BOTTOM)
    return (
        _panel(timeseries.Panel(), title, description, queries)
        .unit(unit)
        .legend(legend.display_mode(options.LegendDisplayMode.LIST))
        .tooltip(common.VizTooltipOptions().mode(options.TooltipDisplayMode.MULTI))
        .span(span)
        .height(8)
    )


def staircase(title, description, queries, *, span=12):
    """A graph of whole numbers, which hold until they change."""
    panel = graph(title, description, queries, span=span)
    return panel.line_interpolation(options.LineInterpolation.STEP_AFTER)


def logarithmic(panel):
    return panel.scale_distribution(
        common.ScaleDistributionConfig().type(options.ScaleDistribution.LOG).log(10)
    )


def stacked(panel):
    return panel.stacking(common.StackingConfig().mode(options.StackingMode.NORMAL)).fill_opacity(60)


def listing(title, description, expression, columns, *, span=12):
    """A table of present series. `columns` is {label or "Value": heading}, in order."""
    keep = model.DataTransformerConfig("filterFieldsByName", options={"include": {"names": list(columns)}})
    order = {name: index for index, name in enumerate(columns)}
    arrange = model.DataTransformerConfig("organize", options={"indexByName": order, "renameByName": columns})
    return (
        _panel(table.Panel(), title, description, {"": expression}, instant=True, form=PromQueryFormat.TABLE)
        .transformations([keep, arrange])
        .show_header(True)
        .span(span)
        .height(8)
    )


def column(panel, heading, **properties):
    """Give one column or series its own properties."""
    return panel.override_by_name(heading, [model.DynamicConfigValue(*item) for item in properties.items()])


def distribution(title, description, buckets):
    """A histogram's buckets over time."""
    return (
        _panel(heatmap.Panel(), title, description, {"{{le}}": buckets}, form=PromQueryFormat.HEATMAP)
        .calculate(False)
        .y_axis(heatmap.YAxisConfig().unit("s"))
        .span(12)
        .height(8)
    )


def choice(name, query, *, several=False):
    """A variable whose values come from Prometheus."""
    variable = (
        dashboard.QueryVariable(name)
        .label(name.capitalize())
        .datasource(DATA_SOURCE)
        .query(query)
        .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(model.VariableSort.ALPHABETICAL_ASC)
    )
    if several:
        variable.multi(True).include_all(True).current(model.VariableOption(True, "All", "$__all"))
    return variable


def board(uid, title, description, variables, rows):
    """A dashboard from {row's title: panels}."""
    others = dashboard.DashboardLink("qsyncd").type(model.DashboardLinkType.DASHBOARDS).tags(["qsyncd"])
    builder = (
        dashboard.Dashboard(title)
        .uid(uid)
        .description(description)
        .tags(["qsyncd"])
        .time("now-6h", "now")
        .refresh("30s")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .link(others.keep_time(True))
        .with_variable(dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus"))
    )
    for variable in variables:
        builder.with_variable(variable)
    for heading, panels in rows.items():
        builder.with_row(dashboard.Row(heading))
        for panel in panels:
            builder.with_panel(panel)
    built = builder.build()
    for number, panel in enumerate(built.panels, 1):
        panel.id_val = number
    return built

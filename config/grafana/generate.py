"""Write the dashboards' JSON. From the repository's root: python -m config.grafana.generate"""

from pathlib import Path

from grafana_foundation_sdk.builders.common import TableSortByFieldState
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models.common import BigValueTextMode

from config.grafana.panels import (
    board,
    choice,
    column,
    distribution,
    figure,
    graph,
    listing,
    logarithmic,
    stacked,
    staircase,
    words,
)

FOLDER = Path(__file__).with_name("dashboards")

HOST = '{job="$job", instance="$instance"}'
FLEET = '{job=~"$job"}'

JOBS = "label_values(qsyncd_build_info, job)"
SYNC_STATES = {1: ("synchronized", "green"), 0: ("not synchronized", "red"), -1: ("down", "red")}
TO_HOST = {
    "title": "This host",
    "url": "/d/qsyncd-host?${datasource:queryparam}&${__url_time_range}"
    "&var-job=${__data.fields.Job:percentencode}&var-instance=${__data.fields.Host:percentencode}",
}


def sync_state(hosts):
    """A key of SYNC_STATES for each host."""
    return f"qsyncd_synchronized{hosts} or (up{hosts} == 0) - 1"


def rate(counter, hosts):
    return f"rate(qsyncd_{counter}{hosts}[$__rate_interval])"


def host_summary():
    return [
        figure("Clock", "Holdover within its limit counts as synchronized.", sync_state(HOST)).mappings(
            words(SYNC_STATES)
        ),
        figure("State", "As `qsyncd status` names it.", f"qsyncd_state{HOST} == 1")
        .display_name("${__field.labels.state}")
        .text_mode(BigValueTextMode.NAME),
        figure("Offset", "Positive means that this clock is ahead.", f"qsyncd_offset_seconds{HOST}", "s"),
        figure("Error bound", "The true error is within this.", f"qsyncd_error_bound_seconds{HOST}", "s"),
        figure(
            "Holdover", "Time with no source to follow.", f"qsyncd_holdover_seconds{HOST}", "s", red_from=1
        ),
        figure("Uptime", "Time since the daemon started.", f"qsyncd_uptime_seconds{HOST}", "s"),
    ]


def host_error():
    offset, bound = f"qsyncd_offset_seconds{HOST}", f"qsyncd_error_bound_seconds{HOST}"
    sigma = f"qsyncd_standard_deviation_seconds{HOST}"
    bounded = graph(
        "Sync error and its bound",
        "The estimated offset. The true error lies between the two bounds.",
        {"offset": offset, "upper bound": bound, "lower bound": f"-{bound}"},
        "s",
    )
    grey = {"mode": "fixed", "fixedColor": "gray"}
    column(bounded, "upper bound", color=grey, **{"custom.fillBelowTo": "lower bound"})
    column(bounded, "lower bound", color=grey)
    likely = graph(
        "Likely error",
        "On symmetric paths the true error is mostly within two standard deviations of the offset.",
        {"offset": offset, "+2σ": f"{offset} + 2 * {sigma}", "-2σ": f"{offset} - 2 * {sigma}"},
        "s",
    )
    jump = graph(
        "Unconfirmed jump",
        "How far the sources' time has moved, while the clock waits for more evidence.",
        {"jump": f"qsyncd_unconfirmed_jump_seconds{HOST}"},
        "s",
    )
    slew = graph(
        "Slew left", "`qsyncd step` ends a slew at once.", {"time to go": f"qsyncd_slew_seconds{HOST}"}, "s"
    )
    return [bounded, likely, jump, slew]


def host_servo():
    periods = rate("periods_total", HOST)
    shares = graph(
        "Periods by quantized error",
        "Every period counts here. The switched law keeps to 0 and one neighbour; a plain PI uses both.",
        {"{{quantized_error}}": f"{periods} / ignoring (quantized_error) group_left {_total(periods)}"},
        "percentunit",
    )
    inside = graph(
        "Time in the invariant set",
        "The share of control periods. It dips while the loop follows a change.",
        {"inside": f"{rate('periods_in_invariant_set_total', HOST)} / {_total(periods)}"},
        "percentunit",
    )
    return [
        staircase(
            "Quantized error", "ρ(e) in quanta, at each scrape.", {"ρ(e)": f"qsyncd_quantized_error{HOST}"}
        ),
        staircase(
            "Control",
            "u and ρ(u) in quanta. They change scale when the quantum or the period does.",
            {"u": f"qsyncd_control{HOST}", "ρ(u)": f"qsyncd_quantized_control{HOST}"},
        ),
        stacked(shares).min(0).max(1),
        inside.min(0).max(1),
    ]


def _total(periods):
    return f"sum without (quantized_error) ({periods})"


def host_clock():
    rates = {
        "frequency": f"qsyncd_frequency_ppm{HOST}",
        "tick and frequency": f"qsyncd_rate_ppm{HOST}",
        "oscillator's drift": f"qsyncd_drift_ppm{HOST}",
        "oscillator's tolerance": f"qsyncd_tolerance_ppm{HOST}",
    }
    events = {
        "{{kind}} steps": f"qsyncd_steps_total{HOST}",
        "rate changes by another program": f"qsyncd_rival_writes_total{HOST}",
    }
    return [
        staircase(
            "Tick", "In µs; each unit above 10000 is 100 ppm.", {"tick": f"qsyncd_tick_microseconds{HOST}"}
        ).decimals(0),
        graph("Frequency", "The clock's rate cancels the oscillator's drift.", rates, "ppm"),
        logarithmic(
            graph("Quantum", "The servo's resolution.", {"quantum": f"qsyncd_quantum_seconds{HOST}"}, "s")
        ),
        staircase("Steps and outside rate changes", "Totals since the daemon started.", events).decimals(0),
    ]


def host_sources():
    def each(metric):
        return {"{{source}}": f"qsyncd_source_{metric}{HOST}"}

    columns = {label: label.capitalize() for label in ("source", "kind", "address", "state", "reason")}
    return [
        listing(
            "Sources",
            "`qsyncd sources` has the figures that the reasons leave out.",
            f"qsyncd_source_info{HOST}",
            columns,
            span=24,
        ),
        graph("Offset by source", "This clock minus each source.", each("offset_seconds"), "s"),
        logarithmic(graph("Delay by source", "The round trip.", each("delay_seconds"), "s")),
        stacked(graph("Weight by source", "Shares in the estimate.", each("weight"), "percentunit")),
        graph(
            "Age of the latest sample",
            "It stays under the polling interval while a source answers.",
            each("last_sample_age_seconds"),
            "s",
        ),
    ]


def host_server():
    def each(counter, legend):
        return {legend: rate(f"server_{counter}_total", HOST)}

    expiry = f"qsyncd_server_certificate_expiry_timestamp_seconds{HOST}"
    requests = each("requests", "{{result}}") | each("overflows", "dropped by the kernel")
    modes = each("authenticated", "{{method}}") | each("interleaved", "interleaved")
    modes |= each("kisses", "{{code}} kiss")
    return [
        figure(
            "Stratum served", "16 tells clients not to use it.", f"qsyncd_server_stratum{HOST}", red_from=16
        ),
        figure("Own time", "1 while it serves at `local_stratum`.", f"qsyncd_server_local{HOST}", red_from=1),
        figure(
            "Root distance", "The error that it states.", f"qsyncd_server_root_distance_seconds{HOST}", "s"
        ),
        figure("Clients", "`qsyncd clients` lists them.", f"qsyncd_server_clients{HOST}"),
        figure(
            "Workers missing",
            "Configured, and not running.",
            f"qsyncd_server_workers_configured{HOST} - qsyncd_server_workers{HOST}",
            red_from=1,
        ),
        figure("Certificate left", "Until NTS stops working.", f"clamp_min({expiry} - time(), 0)", "s"),
        stacked(graph("Requests", "Every request, by what became of it.", requests, "reqps", span=8)),
        graph("Kinds of reply", "A reply may be of several kinds.", modes, "reqps", span=8),
        graph("NTS key exchanges", "By result.", each("key_exchanges", "{{result}}"), "reqps", span=8),
    ]


def host_dashboard():
    variables = [choice("job", JOBS), choice("instance", 'label_values(up{job="$job"}, instance)')]
    rows = {
        "Now": host_summary(),
        "Error": host_error(),
        "Servo": host_servo(),
        "Clock": host_clock(),
        "Sources": host_sources(),
        "Server (empty without [ntp_server])": host_server(),
    }
    return board(
        "qsyncd-host", "qsyncd: host", "One host's clock, servo, sources and server.", variables, rows
    )


def fleet_summary():
    synchronized = f"qsyncd_synchronized{FLEET}"
    counts = {
        "Unsynchronized": ("Daemons that answer, and are not synchronized.", f"{synchronized} == bool 0"),
        "Down": ("Daemons that do not answer.", f"up{FLEET} == bool 0"),
        "With no source": ("Hosts in holdover, or past it.", f"qsyncd_holdover_seconds{FLEET} > bool 0"),
        "With no majority": ("Hosts whose sources disagree.", f"qsyncd_no_majority{FLEET}"),
        "Slewing": ("Hosts still on their way to the time.", f"qsyncd_slew_seconds{FLEET} > bool 0"),
        "Unconfirmed jump": (
            "Hosts whose sources jumped.",
            f"qsyncd_unconfirmed_jump_seconds{FLEET} != bool 0",
        ),
    }
    return [
        figure("Synchronized", "Hosts with a good clock.", f"sum({synchronized})", span=3),
        *(figure(title, text, f"sum({flag})", red_from=1, span=3) for title, (text, flag) in counts.items()),
        figure(
            "Worst bound",
            "Among the synchronized hosts.",
            f"max(qsyncd_error_bound_seconds{FLEET} and {synchronized} == 1)",
            "s",
            span=3,
        ),
    ]


def fleet_hosts():
    def hosts(title, description, expression, heading, **look):
        columns = {"instance": "Host", "job": "Job", "Value": heading}
        panel = listing(title, description, expression, columns, span=8)
        panel.sort_by([TableSortByFieldState().display_name(heading).desc(heading != "Clock")])
        return column(column(panel, "Host", links=[TO_HOST]), heading, **look)

    coloured = {"mappings": words(SYNC_STATES), "custom.cellOptions": {"type": "color-text"}}
    offsets = f"sort_desc(topk(10, abs(qsyncd_system_offset_seconds{FLEET}) >= 0))"
    bounds = f"sort_desc(topk(10, qsyncd_error_bound_seconds{FLEET}))"
    return [
        hosts(
            "Who is unsynchronized", "Those come first.", f"sort({sync_state(FLEET)})", "Clock", **coloured
        ),
        hosts("Worst hosts by offset", "The ten system clocks furthest off.", offsets, "Offset", unit="s"),
        hosts("Worst hosts by bound", "The ten widest error bounds.", bounds, "Bound", unit="s"),
    ]


def fleet_error():
    buckets = f"sum by (le) ({rate('absolute_offset_seconds_bucket', FLEET)})"
    bound = f"qsyncd_error_bound_seconds{FLEET} < +Inf"
    offsets = {f"{q}th percentile": f"histogram_quantile({q / 100}, {buckets})" for q in (50, 90, 99)}
    bounds = {"median": f"quantile(0.5, {bound})", "90th percentile": f"quantile(0.9, {bound})"}
    states = {"{{state}}": f"sum by (state) (qsyncd_state{FLEET})"}
    every_period = "The size of the offset in every control period of every host."
    return [
        distribution("Distribution of error", every_period, buckets),
        logarithmic(graph("Percentiles of error", every_period, offsets, "s")),
        logarithmic(graph("Error bounds", "Over the hosts.", bounds | {"worst": f"max({bound})"}, "s")),
        stacked(staircase("Hosts by state", "As `qsyncd status` names them.", states)).decimals(0),
    ]


def fleet_dashboard():
    rows = {"Now": fleet_summary(), "Hosts": fleet_hosts(), "Error": fleet_error()}
    variables = [choice("job", JOBS, several=True)]
    return board("qsyncd-fleet", "qsyncd: fleet", "The clocks of many hosts, worst first.", variables, rows)


def render():
    """The text of each dashboard's file."""
    encoder = JSONEncoder(sort_keys=True, indent=2, ensure_ascii=False)
    built = (host_dashboard(), fleet_dashboard())
    return {FOLDER / f"{dashboard.uid}.json": encoder.encode(dashboard) + "\n" for dashboard in built}


if __name__ == "__main__":
    for path, text in render().items():
        path.write_text(text, encoding="utf-8")
        print(f"wrote {path}")

"""Measure every table of docs/accuracy.md afresh, draw its picture, and write them into the page.

It needs what the page's "Method" lists. With names, it makes only those tables:

    python -m benchmarks.accuracy [TABLE...]
"""

import re
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from statistics import geometric_mean, median

from benchmarks import calibration
from benchmarks.compare import daemons, plot
from benchmarks.compare.hosts import EVERY, HOSTS
from benchmarks.compare.results import average
from benchmarks.compare.simulator import Result, shim

PAGE = Path(__file__).resolve().parents[1] / "docs" / "accuracy.md"
SEEDS = {
    "hosts": 1,
    "pools": 3,
    "recorded": 3,
    "more": 3,
    "internet": 3,
    "ntp": 3,
    "hard": 2,
    "adaptive": 2,
    "ptp": 3,
}
"""By group. Any other has one: a card's run is long, and its error scatters little."""
TITLES = {
    "hosts": "[random hosts on the default configuration](#the-default-configuration)",
    "pools": "[recorded pools](#recorded-pools)",
    "recorded": "[recorded paths](#recorded-paths)",
    "more": "[further recordings](#further-recordings)",
    "internet": "[the Internet's faults](#the-internets-faults)",
    "ntp": "[synthetic networks](#synthetic-networks)",
    "hard": "[harder networks and oscillators](#harder-networks-and-oscillators)",
    "adaptive": "[perfect servers on default polling](#default-polling)",
}
Rows = Iterator[tuple[object, ...]]
POOL = ThreadPoolExecutor(2)


def labels_of(group: str) -> list[str]:
    return [label for label, scenario in EVERY.items() if scenario.group == group]


def results(name: str, labels: list[str], seeds: int | None = None) -> list[Result]:
    def one(label: str) -> Result:
        count = seeds or SEEDS.get(EVERY[label].group, 1)
        return average(name, EVERY[label], range(1, count + 1), POOL)

    with ThreadPoolExecutor(2) as waiting:
        return list(waiting.map(one, labels))


def figure(value: float) -> str:
    """To three digits, with no exponent."""
    return f"{value:,.0f}" if value >= 99.5 else f"{value:#.3g}" if value >= 0.1 else f"{value:.3f}"


def ratios(group: str) -> list[Result]:
    labels = labels_of(group)
    pairs = zip(results("qsyncd", labels), results("chrony", labels), strict=True)
    return [Result(*(a / (b or 1) for a, b in zip(*pair, strict=True))) for pair in pairs]


def summary() -> Rows:
    yield "networks", "RMS error", "the worst scenario's", "behind in", "rate error", "packets"
    for group, title in TITLES.items():
        errors, _, rates, packets, _ = zip(*ratios(group), strict=True)
        behind = f"{sum(error > 1 for error in errors)} of {len(errors)}"
        means = [f"{geometric_mean(each):.2f}" for each in (errors, rates, packets)]
        yield title, means[0], f"{max(errors):.2f}", behind, *means[1:]


def hosts() -> Rows:
    yield "", "qsyncd, median host", "chrony, median host", "ratio, best host", "ratio, worst host"
    both, shares = [results(name, list(HOSTS)) for name in ("qsyncd", "chrony")], ratios("hosts")
    for index, (title, unit) in enumerate(
        (("RMS error, µs", 1e6), ("largest error, µs", 1e6), ("rate error, ppm", 1), ("packets in a day", 1))
    ):
        medians = [figure(unit * median(result[index] for result in each)) for each in both]
        yield title, *medians, *(f"{pick(share[index] for share in shares):.2f}" for pick in (min, max))


def against_chrony(group: str) -> Rows:
    yield "scenario", "conditions", "RMS error, µs", "ratio", "rate error, ppm", "packets", "under 1 ms, s"
    labels = labels_of(group)
    for label, *pair in zip(labels, results("qsyncd", labels), results("chrony", labels), strict=True):
        errors_s, _, rates, packets, settled_s = zip(*pair, strict=True)
        known = EVERY[label].truth_known
        yield (
            label if known else f"{label} †",
            EVERY[label].about,
            " / ".join(figure(error_s * 1e6) for error_s in errors_s),
            f"{errors_s[0] / errors_s[1]:.2f}",
            " / ".join(map(figure, rates)),
            " / ".join(f"{count:,.0f}" for count in packets),
            " / ".join(f"{each_s:,.0f}" for each_s in settled_s) if known else "",
        )


def against_peers(group: str, unit: float) -> Rows:
    """Each row is a scenario's label, and then the cells of qsyncd, of its peers, and of the ratio."""
    labels = labels_of(group)
    columns = [results(name, labels) for name in ("qsyncd", *daemons.peers(EVERY[labels[0]]))]
    for label, *row in zip(labels, *columns, strict=True):
        ours, *theirs = (unit * result.rms_error_seconds for result in row)
        yield label, figure(ours), ", ".join(map(figure, theirs)), f"{ours / min(theirs):.2f}"


def ptp() -> Rows:
    yield "scenario", "conditions", "qsyncd", "ptp4l's `pi` and `linreg`", "ratio"
    for label, *cells in against_peers("ptp", 1e6):
        yield label, EVERY[label].about, *cells


def cards(prefix: str) -> Rows:
    yield (
        "scenario",
        "conditions",
        "qsyncd, PTP",
        "ptp4l and phc2sys",
        "ratio",
        "qsyncd, NTP",
        "chronyd",
        "ratio",
    )
    both = [against_peers(f"{prefix}-{protocol}", 1e9) for protocol in ("ptp", "ntp")]
    for (label, *by_ptp), (_, *by_ntp) in zip(*both, strict=True):
        yield label.removeprefix("card-ptp-"), EVERY[label].about, *by_ptp, *by_ntp


def variants(labels: list[str], names: dict[str, str]) -> Rows:
    yield "", *labels
    for name, title in names.items():
        yield title, *(figure(result.rms_error_seconds * 1e6) for result in results(name, labels, 1))


LAWS = {
    "chrony": "chrony",
    "qsyncd": "`fine`, switched",
    "qsyncd-pi": "`fine`, plain PI",
    "qsyncd-tick": "`tick`, switched",
    "qsyncd-tick-pi": "`tick`, plain PI",
    "qsyncd-tick-auto": '`tick`, switched, `period_seconds = "auto"`',
}
TABLES = {
    "hosts": hosts,
    **{group: partial(against_chrony, group) for group in TITLES if group != "hosts"},
    "summary": summary,
    "ptp": ptp,
    "card": partial(cards, "card"),
    "unseen-card": partial(cards, "unseen-card"),
    "laws": partial(variants, ["lan", "wan"], LAWS),
    "tick": partial(variants, labels_of("tick"), {"qsyncd-tick": "RMS error, µs"}),
    "calibration": calibration.table,
}


def with_table(page: str, name: str, rows: Rows) -> str:
    """The page, with these rows as the table that follows the mark of this name."""
    heading, *body = rows
    lines = [f"| {' | '.join(map(str, row))} |\n" for row in (heading, *body)]
    lines.insert(1, "|---" * len(heading) + "|\n")
    page, found = re.subn(rf"(<!-- table: {name} -->\n)(\|.*\n)*", lambda m: m[1] + "".join(lines), page)
    if found != 1:
        sys.exit(f"{PAGE} must have one line `<!-- table: {name} -->`, and has {found}")
    return page


def main() -> None:
    names = sys.argv[1:] or [*TABLES, "picture"]
    if unknown := set(names) - {*TABLES, "picture"}:
        sys.exit(f"no table is called {unknown.pop()!r}; name some of: {', '.join(TABLES)}, picture")
    shim()
    shim("card")
    for name in names:
        if name == "picture":
            groups = ("pools", "recorded", "internet", "ntp")
            shares = {label: r[0] for g in groups for label, r in zip(labels_of(g), ratios(g), strict=True)}
            plot.draw(PAGE.parent / "img" / "accuracy.png", shares)
        else:
            rows = list(TABLES[name]())
            PAGE.write_text(with_table(PAGE.read_text(), name, iter(rows)))
        print(f"made {name}", flush=True)


if __name__ == "__main__":
    main()

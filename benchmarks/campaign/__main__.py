"""Run the campaign, and exit 1 if any invariant is broken.

python -m benchmarks.campaign --runs 1000
python -m benchmarks.campaign --first 17 --runs 1 --explain
"""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import click

from benchmarks.campaign.faults import scenario_for
from benchmarks.campaign.invariants import INVARIANTS, Referee


def judge(seed):
    return Referee(scenario_for(seed)).run()


def explain(seed):
    scenario = scenario_for(seed)
    click.echo(scenario.model_dump_json(exclude_unset=True))
    referee = Referee(scenario)
    referee.run()
    for line in referee.simulation.log:
        click.echo(f"{line.time_s:10.1f} {line.text}")


@click.command(help=__doc__)
@click.option("--runs", default=1000, show_default=True)
@click.option("--first", default=1, show_default=True, help="The first seed.")
@click.option("--jobs", type=int, help="Processes; by default, one for each core.")
@click.option("--explain", "explaining", is_flag=True, help="Print each scenario and the daemon's log.")
def main(runs, first, jobs, explaining):
    broken, counts, runs_with = Counter(), Counter(), Counter()
    with ProcessPoolExecutor(jobs) as pool:
        for verdict in pool.map(judge, range(first, first + runs)):
            if explaining:
                explain(verdict.seed)
            broken.update(verdict.failures.keys())
            counts.update(verdict.counts)
            runs_with.update(verdict.counts.keys())
            for invariant, text in verdict.failures.items():
                click.echo(f"seed {verdict.seed}: {invariant}: {text}")
    for invariant in INVARIANTS:
        click.echo(f"{invariant:42}broken in {broken[invariant]} of {runs} runs")
    for name, count in counts.items():
        click.echo(f"{name:42}{count} in {runs_with[name]} runs")
    sys.exit(bool(broken))


if __name__ == "__main__":
    main()

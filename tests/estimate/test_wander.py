"""Servers whose own clocks wander, seen through the whole daemon."""

import math

import pytest

from qsyncd.estimate.tuning import TUNING
from qsyncd.sim import Scenario, Simulation, load_scenario

HALF_DAY = 43_200


def pool(*wanders_s, delay_s=10e-3, jitter_s=50e-6, period_s=25_000, **keys):
    servers = [
        {"address": f"192.0.2.{number}", "wander_seconds": wander_s, "wander_period_seconds": period_s}
        for number, wander_s in enumerate(wanders_s, 1)
    ]
    defaults = {"poll": 8, "duration_seconds": HALF_DAY, "settle_seconds": 10_000, "sample_seconds": 200}
    network = {"delay_seconds": delay_s, "jitter_seconds": jitter_s}
    return Scenario(server=servers, network=network, **defaults | keys)


def finished(scenario):
    simulation = Simulation(scenario)
    simulation.run()
    return simulation.summary(), simulation.snapshot().sources


def test_the_built_in_pool_learns_each_servers_wander_and_follows_the_steady_one():
    scenario = load_scenario("wandering-pool")
    summary, sources = finished(scenario)
    true_s = {server.address: server.wander_seconds for server in scenario.server}
    steady, *others = sorted(sources, key=lambda source: true_s[source.address.removesuffix(":123")])
    assert steady.wander_seconds < 150e-6
    for source, wander_s in zip(others, sorted(true_s.values())[1:], strict=True):
        assert wander_s / 2.5 < source.wander_seconds < wander_s * 2.5
    assert summary.rms_error_seconds < 250e-6
    assert summary.rows_outside_bound == 0


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_disagreement_between_polls_is_not_taken_for_a_step_of_the_rate(seed):
    summary, _ = finished(pool(0.7e-3, 1e-3, 2.5e-3, poll=10, seed=seed, duration_seconds=86_400))
    assert summary.max_error_seconds < 3e-3
    assert summary.rms_rate_error_ppm < 0.6


def test_a_server_that_swings_by_100_ms_is_left_out_even_if_no_bound_shows_it():
    summary, sources = finished(pool(50e-3, 0, 0, 0, delay_s=0.15, period_s=60_000))
    assert sources[0].state == "selected"
    assert sources[0].wander_seconds > 10e-3
    assert sources[0].weight < 0.05
    assert summary.max_error_seconds < 2e-3


def test_servers_on_a_lan_learn_a_wander_of_about_zero():
    keys = {"delay_s": 100e-6, "jitter_s": 10e-6, "poll": 4, "duration_seconds": 8000, "settle_seconds": 2000}
    (three, sources), (one, (alone,)) = finished(pool(0, 0, 0, **keys)), finished(pool(0, **keys))
    assert max(source.wander_seconds for source in sources) < 2e-6
    assert three.rms_error_seconds < 0.8 * one.rms_error_seconds
    assert alone.wander_seconds is None


@pytest.mark.parametrize("ppm", [2, -12])
def test_a_step_of_the_rate_that_all_show_is_believed_and_not_blamed_on_them(ppm):
    step = {"kind": "frequency_step", "at_seconds": 10_000, "ppm": ppm}
    summary, sources = finished(pool(0, 0, 0, event=[step], duration_seconds=20_000, settle_seconds=13_000))
    assert summary.max_error_seconds < 200e-6
    assert max(source.wander_seconds for source in sources) < 300e-6


def test_one_server_that_starts_to_drift_does_not_take_the_rate_with_it():
    drift = {"kind": "server", "server": "192.0.2.1", "at_seconds": 15_000, "change": {"drift_ppm": 1}}
    summary, _ = finished(pool(0, 0, 0, 0, event=[drift], duration_seconds=22_000))
    assert summary.rms_rate_error_ppm < 0.25
    assert summary.max_error_seconds < 1e-3


def test_a_leap_second_is_no_wander():
    scenario = pool(0, 0, 0, leap="insert", start="2030-06-30T20:00:00Z", duration_seconds=25_000)
    summary, sources = finished(scenario)
    assert summary.max_error_seconds < 300e-6
    assert max(source.wander_seconds for source in sources) < 200e-6


def test_the_ensemble_takes_the_nearest_of_many_sources():
    count = TUNING.most_members + 4
    servers = [
        {"address": f"192.0.2.{n + 1}", "network": {"delay_seconds": 1e-3 if n >= 4 else 30e-3}}
        for n in range(count)
    ]
    _, sources = finished(Scenario(server=servers, poll=6, duration_seconds=2000))
    assert {source.state for source in sources} == {"selected"}
    assert [source.weight > 0 for source in sources] == [n >= 4 for n in range(count)]
    assert sum(source.weight for source in sources) == pytest.approx(1)


def test_a_simulated_wander_has_the_stated_size_and_outlasts_a_change_of_settings():
    change = {"kind": "server", "at_seconds": 500, "change": {"drift_ppm": 0}}
    simulation, errors_s = Simulation(pool(1e-3, period_s=100, event=[change], poll=10)), []
    for second in range(1, 3000):
        simulation.run(second)
        errors_s.append(simulation.host.references[0].error_ns() / 1e9)
    assert math.sqrt(sum(e * e for e in errors_s) / len(errors_s)) == pytest.approx(1e-3, rel=0.05)
    assert abs(sum(errors_s) / len(errors_s)) < 50e-6


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_far_servers_that_agree_outweigh_a_near_one_that_swings_like_a_warming_crystal(seed):
    near = {"address": "192.0.2.1", "wander_seconds": 1e-3, "wander_period_seconds": 5400}
    servers = [near | {"network": {"delay_seconds": 2e-3}}, *({"address": f"192.0.2.{n}"} for n in (2, 3, 4))]
    scenario = Scenario(
        server=servers,
        network={"delay_seconds": 30e-3, "jitter_seconds": 100e-6},
        source=[{"kind": "ntp", "address": server["address"]} for server in servers],
        seed=seed,
        duration_seconds=HALF_DAY,
        settle_seconds=20_000,
        sample_seconds=200,
    )
    summary, (swinging, *steady) = finished(scenario)
    assert summary.rms_error_seconds < 400e-6
    assert swinging.wander_seconds > 2 * max(source.wander_seconds for source in steady)


@pytest.mark.parametrize("seed", range(1, 7))
def test_the_error_of_the_first_long_poll_is_not_put_off_as_a_switch_of_sources(seed):
    keys = {"poll": 10, "seed": seed, "duration_seconds": 8000, "settle_seconds": 4000}
    summary, _ = finished(pool(0, 0, 0, jitter_s=150e-6, **keys))
    assert summary.max_error_seconds < 1e-3

"""The servo as the engine runs it."""

from collections import Counter

import pytest

from qsyncd.servo import SwitchedPI
from qsyncd.sim import load_scenario, simulate
from tests.sim.runs import Run, event


def ticks(controller, *, raw, drift_ppm):
    scenario = load_scenario("paper").replace(
        servo={"controller": controller, "raw": raw},
        oscillator={"drift_ppm": drift_ppm},
        duration_seconds=300,
    )
    rows = []
    simulate(scenario, on_row=rows.append)
    assert {row.frequency_ppm for row in rows} == {0}
    return Counter(row.tick_us for row in rows if row.time_s > 100)


@pytest.mark.parametrize("drift_ppm", [137, -222])
def test_raw_mode_keeps_to_two_ticks_where_the_plain_pi_ranges_wider(drift_ppm):
    switched, plain = (ticks(law, raw=True, drift_ppm=drift_ppm) for law in ("switched", "pi"))
    assert max(switched) - min(switched) == 1
    assert max(plain) - min(plain) >= 2


def test_the_estimated_loop_keeps_to_two_ticks_too():
    counts = ticks("switched", raw=False, drift_ppm=137)
    assert counts[9999] + counts[9998] >= 0.95 * counts.total()


def test_whole_ticks_with_the_automatic_period_hold_a_quiet_lan_to_microseconds():
    run = Run(poll=0, network={"jitter_seconds": 5e-6}, servo={"actuator": "tick", "period_seconds": "auto"})
    assert run.run(150).rms_s(60) < 4e-6
    assert {row.frequency_ppm for row in run.rows} == {0}
    # The law runs in every period, and the rest of the engine four times a second.
    assert len(run.rates_ppm(100, 150)) == pytest.approx(50 * 16, abs=2)
    assert 50 * 4 - 2 <= len(run.statuses(100, 150)) <= 50 * 6


def test_a_step_between_two_short_periods_is_acted_on_at_once():
    run = Run(poll=0, network={"jitter_seconds": 5e-6}, servo={"actuator": "tick", "period_seconds": "auto"})
    for at_s in (30.0, 39.07, 48.14, 57.21):
        run.run(at_s).world.clock.step(20_000_000)
        assert min(run.run(at_s + 0.063).rates_ppm(at_s)) < -10_000
        # The fast slew leaves 250 µs, which closes with a time constant of four polls at most.
        assert abs(run.run(at_s + 4).row().error_s) < 100e-6
        assert abs(run.run(at_s + 8).row().error_s) < 50e-6


@pytest.mark.parametrize("actuator", ["tick", "fine"])
def test_without_the_law_nothing_in_the_engine_brings_the_clock_back(actuator, monkeypatch):
    def error_after_a_nudge_s():
        run = Run(poll=2, network={"jitter_seconds": 5e-6}, servo={"actuator": actuator}).run(100)
        run.world.clock.step(700_000)  # too small to be detected as a step
        return run.run(300).rms_s(250)

    assert error_after_a_nudge_s() < 50e-6
    monkeypatch.setattr(SwitchedPI, "update", lambda law, error: law.quantized_control)
    assert error_after_a_nudge_s() > 600e-6


@pytest.mark.parametrize(
    "servo",
    [
        {"quantum_seconds": 0.01},
        {"quantum_seconds": 1e-4, "max_slew_ppm": 500},
        {"quantum_seconds": 1e-3, "max_slew_ppm": 500, "raw": True},
    ],
)
def test_a_quantum_that_is_coarse_for_the_slew_limit_lengthens_the_period(servo):
    run = Run(poll=0, oscillator={"offset_seconds": 0.04}, servo=servo).run(300)
    assert run.worst_s(250) < 1.5 * servo["quantum_seconds"]


@pytest.mark.parametrize("actuator", ["tick", "fine"])
def test_raw_mode_rides_out_lost_samples_and_a_pause(actuator):
    run = Run(
        poll=0,
        servo={"raw": True, "actuator": actuator},
        network={"loss": 0.1, "jitter_seconds": 5e-6},
        event=[event("pause", 100, 50), event("outage", 300, 30)],
    ).run(360)
    # The jump that the pause leaves is accepted once it has lasted two minutes.
    assert max(run.worst_s(60, 100), run.worst_s(290)) < 0.001


@pytest.mark.parametrize("actuator", ["tick", "fine"])
@pytest.mark.parametrize(("offset_s", "limit_ppm"), [(0.4, 50_000), (-0.4, 50_000), (0.05, 500), (3, 90_000)])
def test_a_slew_runs_at_its_limit_and_does_not_overshoot(actuator, offset_s, limit_ppm):
    run = Run(
        poll=2,
        sample_seconds=0.25,
        network={"jitter_seconds": 5e-6},
        oscillator={"offset_seconds": offset_s},
        servo={"actuator": actuator, "max_slew_ppm": limit_ppm},
        step={"startup_seconds": "never"},
    ).run(220)
    assert 0.6 * limit_ppm < max(abs(row.rate_error_ppm) for row in run.rows) < 1.005 * limit_ppm
    assert min(row.error_s / offset_s for row in run.rows) * abs(offset_s) > -150e-6
    assert run.worst_s(200) < 150e-6

"""`analyze predict` against `simulate`, which runs the whole engine on real packets."""

import csv
import math
from collections import Counter

import pytest

from tests.analysis.commands import qsyncd, report

SCENARIO = """
duration_seconds = {duration_s}
settle_seconds = {settle_s}
sample_seconds = "period"
poll = {poll}
oscillator = {{ offset_seconds = 0.001, drift_ppm = {drift_ppm}, wander_ppm = 0 }}
network = {{ jitter_seconds = 0 }}
[servo]
{servo}
"""
SETTLING_PERIODS, SCORED_PERIODS = 100, 300


def simulated_rows(folder, drift_ppm, period_s, raw, **servo):
    """One settled row for each control period. The raw loop needs a sample in each."""
    servo |= {"period_seconds": period_s, "raw": raw}
    scenario, trace = folder / "scenario.toml", folder / "trace.csv"
    scenario.write_text(
        SCENARIO.format(
            duration_s=(SETTLING_PERIODS + SCORED_PERIODS) * period_s,
            settle_s=SETTLING_PERIODS * period_s,
            poll=round(math.log2(period_s)) + (0 if raw else 3),
            drift_ppm=drift_ppm,
            servo="\n".join(f"{key} = {value!r}".lower() for key, value in servo.items()),
        )
    )
    assert qsyncd("simulate", scenario, "--csv", trace).exit_code == 0
    rows = csv.DictReader(trace.read_text().splitlines())
    return [row for row in rows if float(row["time_s"]) >= SETTLING_PERIODS * period_s]


def shares(rows, column):
    return {int(value): count / len(rows) for value, count in Counter(row[column] for row in rows).items()}


def assert_errors_agree(rows, predicted, quantum_s):
    errors = [float(row["error_s"]) for row in rows]
    assert [min(errors), max(errors)] == pytest.approx(predicted["error_band_seconds"], abs=0.05 * quantum_s)
    rms_s = math.sqrt(sum(error**2 for error in errors) / len(errors))
    assert rms_s == pytest.approx(predicted["rms_error_seconds"], rel=0.05)


@pytest.mark.parametrize("raw", [False, True], ids=["centred", "raw"])
@pytest.mark.parametrize(
    ("drift_ppm", "period_s", "controller"),
    [(137, 1, "switched"), (-23, 4, "switched"), (9000, 2, "switched"), (137, 1, "pi")],
)
def test_ticks_and_errors_are_as_predicted(tmp_path, drift_ppm, period_s, controller, raw):
    predicted = report(
        f"analyze predict --drift-ppm {drift_ppm} --period {period_s} --controller {controller}"
    )
    rows = simulated_rows(tmp_path, drift_ppm, period_s, raw, actuator="tick", controller=controller)

    ticks = {entry["tick_microseconds"]: entry["share"] for entry in predicted["ticks"]}
    quantized = {entry["quantized_error"]: entry["share"] for entry in predicted["quantized_errors"]}
    assert shares(rows, "tick_us") == pytest.approx(ticks, abs=0.01)
    assert shares(rows, "quantized_error") == pytest.approx(quantized, abs=0.01)
    assert_errors_agree(rows, predicted["raw"] if raw else predicted, predicted["quantum_seconds"])


def test_a_period_under_a_second_is_as_predicted(tmp_path):
    predicted = report("analyze predict --drift-ppm 137 --period 1/8")
    assert_errors_agree(simulated_rows(tmp_path, 137, 0.125, False, actuator="tick"), predicted, 12.5e-6)


def test_the_fine_actuator_is_as_predicted(tmp_path):
    predicted = report("analyze predict --drift-ppm 137 --actuator fine --quantum 3e-5")
    rows = simulated_rows(tmp_path, 137, 1, False, actuator="fine", quantum_seconds=3e-5)
    frequencies = sorted(entry["frequency_ppm"] for entry in predicted["ticks"])
    assert sorted({float(row["frequency_ppm"]) for row in rows}) == pytest.approx(frequencies)
    assert_errors_agree(rows, predicted, 3e-5)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("137", "9999 for 63.02%, 9998 for 36.98%"),
        ("137", "one in 2.70 periods"),
        ("137 --period 1/8", "-6.25 µs to +6.25 µs"),
        ("0", "10000 for 100%"),
        ("150", "close to 1/2"),
        ("0.0001 --alpha 2", "the true band can be wider"),
    ],
)
def test_the_prediction_in_words(arguments, words):
    assert words in qsyncd(f"analyze predict --drift-ppm {arguments}").stdout

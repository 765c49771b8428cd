import math
from random import Random

import pytest

from qsyncd.estimate.estimate import RateHint
from qsyncd.estimate.filter import SourceFilter, Verdict
from qsyncd.measurement import Leg, Measurement
from tests.estimate.paths import EPOCH_NS, TOLERANCE, Path, PtpPath, Pulses, gaussian, queue, rms, worst


@pytest.mark.parametrize("drift", [0.0, 100e-6, -5000e-6, 0.05, -0.05])
def test_three_exchanges_give_the_time_and_the_rate(drift):
    path = Path(drift=drift)
    assert path.run(2) == []
    assert worst(path.run(1)) < 500e-6
    assert path.estimate().rate == pytest.approx(1 / (1 + drift) - 1, abs=150e-6)
    assert path.bounded()


@pytest.mark.parametrize("late", range(4))
def test_one_late_packet_does_not_spoil_the_start(late):
    path = Path(up=queue(100e-6, 10e-6))
    usual = path.up
    path.run(late)
    path.up = lambda _: 0.05
    path.run(1)
    path.up = usual
    path.run(3 - late)
    assert worst(path.run(10)) < 1e-3


def test_a_good_hint_helps():
    def error_s(hint):
        runs = [Path(seed, up=queue(10e-3, 1e-3), poll_s=64, hint=hint).run(6) for seed in range(8)]
        return rms([run[-1] for run in runs] + [run[-3] for run in runs])

    assert error_s(RateHint(-37e-6, 1e-8)) < error_s(None) / 2


@pytest.mark.parametrize("rate", [-36e-6, -20e-6, 400e-6, 0.03])
def test_a_wrong_hint_is_unlearned_and_never_narrows_the_bounds(rate):
    path = Path(hint=RateHint(rate, 1e-9))
    path.run(2)
    for _ in range(30):
        path.run(1)
        assert path.bounded()
    assert worst(path.run(20)) < 100e-6


@pytest.mark.parametrize("size_s", [50e-6, -200e-6, 1e-3, -0.1, 3600.0])
def test_no_single_sample_throws_it(size_s):
    path = Path()
    path.run(100)
    for _ in range(5):
        path.offset_s = size_s
        (glitch,) = path.exchange()
        path.offset_s = 0.0
        assert path.filter.add(glitch) is not Verdict.JUMPED
        path.wait(8)
        assert abs(path.error_s()) < 60e-6
        assert worst(path.run(10)) < 60e-6
    assert Verdict.JUMPED not in path.verdicts


@pytest.mark.parametrize("kind", [Path, PtpPath, Pulses])
@pytest.mark.parametrize("jump_s", [-37.0, 0.02, 5 * 3600.0])
def test_a_jump_is_doubted_and_then_followed(kind, jump_s):
    path = kind(poll_s=2, up=gaussian(0, 20e-6) if kind is Pulses else queue())
    path.run(50)
    path.verdicts, path.offset_s = [Verdict.ACCEPTED] * 4, jump_s
    path.run(1)
    assert Verdict.SUSPECT in path.verdicts
    assert abs(path.error_s() + jump_s) < 200e-6
    path.run(4)
    assert path.verdicts.count(Verdict.JUMPED) == 1
    assert worst(path.run(10)) < 300e-6
    assert path.bounded()


def test_suspects_that_disagree_replace_nothing():
    path = Path()
    path.run(30)
    for offset_s in (5.0, -7.0, 11.0, 2.0, -90.0, 40.0):
        path.offset_s = offset_s
        path.run(1)
    assert set(path.verdicts[30:]) == {Verdict.SUSPECT}
    path.offset_s = 0.0
    assert worst(path.run(5)) < 100e-6


@pytest.mark.parametrize(("step", "limit_s"), [(0.3e-6, 150e-6), (10e-6, 1e-3), (-500e-6, 0.03)])
def test_a_jump_of_the_rate(step, limit_s):
    path = Path()
    path.run(150)
    path.drift += step
    assert worst(path.run(60)) < limit_s
    assert rms(path.run(60)) < 15e-6


def test_a_leap_second_disturbs_nothing():
    plain, leaping = Path(), Path()
    assert plain.run(20) == leaping.run(20)
    leaping.offset_s -= 1
    leaping.filter.shift(-(10**9))
    assert leaping.filter.delay_s == plain.filter.delay_s
    assert leaping.run(100) == pytest.approx(plain.run(100), abs=50e-9)


@pytest.mark.parametrize("ways", ["up", "down", "both"])
def test_the_time_is_held_through_a_detour(ways):
    path = Path()
    path.run(150)
    for floor_s in (2.1e-3, 100e-6):
        path.up = queue(floor_s) if ways != "down" else path.up
        path.down = queue(floor_s) if ways != "up" else path.down
        assert worst(path.run(150)) < 120e-6
        assert path.filter.estimate().path_distance_s == pytest.approx(
            floor_s if ways == "both" else (floor_s + 100e-6) / 2, abs=30e-6
        )


def test_a_route_goes_on_after_a_standing_queue():
    path = Path(up=(usual := queue(5e-3, 5e-3)), down=queue(5e-3), poll_s=1)
    path.run(200)
    path.up = queue(40e-3, 5e-3)
    path.run(80)
    assert path.filter.track.model.path.legs < 80
    path.up = usual
    assert worst(path.run(20)) < 30e-6
    assert path.filter.track.model.path.legs > 200


@pytest.mark.parametrize("seed", range(1, 7))
def test_a_burst_in_both_directions_is_not_blamed_on_the_oscillator(seed):
    usual = queue(1e-3, 20e-6), queue(1e-3)
    path = Path(seed, up=usual[0], down=usual[1])
    path.run(200)
    path.up, path.down = queue(1e-3, 1e-3), queue(1.3e-3, 2e-3)
    errors_s = path.run(30)
    path.up, path.down = usual
    assert worst(errors_s + path.run(50)) < 35e-6


def test_a_shorter_route_is_believed():
    path = Path(up=queue(2.1e-3), down=queue())
    assert path.run(100)[-1] == pytest.approx(1e-3, abs=50e-6)
    path.up = queue()
    path.run(20)
    assert worst(path.run(50)) < 60e-6


def test_a_longer_and_noisier_route_is_learned():
    path = Path()
    path.run(150)
    path.up = path.down = queue(5e-3, 1e-3)
    assert worst(path.run(200)) < 250e-6
    assert path.filter.estimate().path_distance_s == pytest.approx(5e-3, abs=100e-6)


def test_a_floor_that_moves_is_followed():
    path = Path()
    path.up = path.down = lambda random: queue(400e-6 + 300e-6 * math.sin(path.now_s / 1000))(random)
    path.run(250)
    assert rms(path.run(400)) < 15e-6


def test_many_syncs_to_a_delay_request():
    path = PtpPath(up=queue(20e-6, 50e-6), poll_s=1)
    path.syncs = 16
    path.run(200)
    assert rms(path.run(100)) < 2e-6
    assert path.filter.delay_s > 40e-6


def test_syncs_alone_give_no_estimate():
    source = SourceFilter(TOLERANCE)
    for k in range(100):
        assert source.add(Measurement(None, Leg(k * 10**9, EPOCH_NS + k * 10**9))) is Verdict.ACCEPTED
    assert (source.estimate(), source.delay_s, source.poll_advice(1.0)) == (None, None, -1)


@pytest.mark.parametrize("noise_s", [50e-9, 20e-6, 0.05])
def test_readings_with_no_path_are_averaged_and_bounded(noise_s):
    path = Pulses(up=gaussian(0, noise_s), poll_s=1)
    path.run(150)
    errors_s = []
    for _ in range(200):
        errors_s += path.run(1)
        assert path.bounded()
    assert rms(errors_s) < noise_s * 0.6


def test_the_bounds_cover_asymmetry_and_a_holdover_at_the_tolerance():
    for sign in (1, -1):
        path = Path(up=queue(5e-3, 10e-6), down=queue(1e-6, 1e-6), wander=0)
        path.run(200)
        path.drift += sign * TOLERANCE * 0.99
        path.wait(86_400)
        estimate = path.estimate()
        assert path.bounded()
        assert (estimate.latest_ns - estimate.earliest_ns) / 2e9 < 1.2 * TOLERANCE * 86_400


def test_nanoseconds_survive_years_of_a_huge_drift():
    path = Path(up=queue(1e-6, 50e-9), drift=0.05, wander=0, poll_s=1)
    path.run(80)
    path.wait(3e5)
    path.run(100)
    assert worst(path.run(20)) < 200e-9


@pytest.mark.parametrize(
    ("mean_s", "wander", "intervals_s"),
    [(1e-3, 1e-9, {1024}), (10e-6, 1e-9, {256, 512}), (10e-6, 1e-7, {64})],
)
def test_polling_follows_the_noise_and_the_wander(mean_s, wander, intervals_s):
    path = Path(up=queue(100e-6, mean_s), wander=wander, poll_s=64)
    used_s = []
    for _ in range(150):
        path.run(1)
        path.poll_s = min(max(path.poll_s * 2 ** path.filter.poll_advice(path.poll_s), 64), 1024)
        used_s.append(path.poll_s)
    assert sum(interval_s in intervals_s for interval_s in used_s[50:]) > 80


@pytest.mark.parametrize("seed", range(40))
def test_nonsense_never_breaks_it(seed):
    """Stamps that repeat, go back, have no noise, or are far out."""
    random, source = Random(seed), SourceFilter(Random(seed).choice([0.0, TOLERANCE, 1e-3]))
    raw_ns = lead_ns = 0
    for _ in range(8):
        noise_ns, step_ns = (
            random.choice([0, 1, 10**4, 10**9]),
            random.choice([0, -1000, 10**6, 10**9, 10**14]),
        )
        floor_ns, shape = (
            random.choice([0, 0, 10**5, -(10**4)]),
            random.choice(["both", "both", "one", "same"]),
        )
        lead_ns += random.choice([0, 0, 0, 10**6, -(10**17)])
        for _ in range(random.choice([1, 5, 40])):
            raw_ns += step_ns
            there_ns = EPOCH_NS + raw_ns + lead_ns
            out = Leg(raw_ns - floor_ns - random.randint(0, noise_ns), there_ns)
            back = Leg(raw_ns + floor_ns + random.randint(0, noise_ns), there_ns)
            legs = {
                "both": (out, back),
                "same": (out, out),
                "one": random.choice([(out, None), (None, back)]),
            }
            source.add(Measurement(*legs[shape], random.choice([1e-9, 1e-9, 1e-9, 1e-6])))
            assert source.poll_advice(64.0) in (-1, 0, 1)
            if estimate := source.estimate():
                assert all(map(math.isfinite, estimate.at(raw_ns + 10**12)))
                assert estimate.earliest_ns <= estimate.reference_ns <= estimate.latest_ns
                assert estimate.sigma_s > 0


@pytest.mark.parametrize("seed", range(3))
def test_a_detour_in_both_directions_does_not_pull_the_time_to_one_of_them(seed):
    path = Path(seed, up=queue(10e-3, 30e-6), poll_s=1024.0, wander=3e-9)
    path.run(20)
    path.up = path.down = queue(16e-3, 30e-6)
    assert worst(path.run(30)) < 3e-3

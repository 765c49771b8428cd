"""Several sources on one oscillator."""

from collections import deque
from random import Random

import pytest

from qsyncd.estimate.combination import Combiner
from qsyncd.estimate.filter import SourceFilter
from tests.estimate.paths import TOLERANCE, Path, queue, rms


class Host(Path):
    """Each source is a pair of delays. Those in `selected` are combined after every poll."""

    def __init__(self, *sources, **keys):
        super().__init__(**keys)
        self.sources = [(SourceFilter(TOLERANCE), *delays) for delays in sources]
        self.selected = list(range(len(sources)))
        self.drifts = [0.0] * len(sources)
        self.combiner = Combiner()

    def run(self, polls):
        errors_s = []
        for _ in range(polls):
            for (source, up, down), drift in zip(self.sources, self.drifts, strict=True):
                self.up, self.down, self.offset_s = up, down, drift * self.now_s
                source.add(*self.exchange())
            self.offset_s = 0.0
            self.wait(self.poll_s)
            tracks = [self.sources[index][0].track for index in self.selected]
            if all(track.model for track in tracks):
                self.combined, self.weights = self.combiner.combine(tracks, self.raw_ns())
                errors_s.append((self.combined.reference_ns - self.reference_ns()) / 1e9)
        return errors_s


NEAR = (queue(400e-6, 400e-6),) * 2
FAR = (queue(15e-3, 20e-6), queue(13e-3, 20e-6))


def test_the_level_comes_from_the_nearest_source_and_its_changes_from_the_quietest():
    both, near = Host(NEAR, FAR, wander=1e-8), Host(NEAR, wander=1e-8)
    errors_s = [rms(host.run(400)[200:]) for host in (both, near)]
    assert both.weights[0] > 0.99
    assert errors_s[0] < errors_s[1] / 3
    assert both.combined.rate_sigma < near.combined.rate_sigma


def test_like_sources_have_like_weights_and_lessen_the_error():
    four, one = Host(*[NEAR] * 4, wander=1e-8), Host(NEAR, wander=1e-8)
    assert rms(four.run(300)[100:]) < 0.7 * rms(one.run(300)[100:])
    assert four.weights == pytest.approx([0.25] * 4, abs=0.05)


def test_scatter_between_sources_counts_as_uncertainty():
    host = Host(*[(queue(10e-3 + gap_s, 10e-6), queue(10e-3 - gap_s, 10e-6)) for gap_s in (-1e-3, 0, 1e-3)])
    host.run(40)
    assert 300e-6 < host.combined.sigma_s < 1e-3


def test_a_source_that_is_no_longer_selected_cannot_move_the_others():
    def errors_s(drift):
        host = Host(NEAR, NEAR, FAR)
        host.run(60)
        host.selected = [0, 1]
        host.run(1)
        host.drifts[2] = drift
        return host.run(40)

    assert errors_s(1e-7) == errors_s(0.0)


@pytest.mark.parametrize("seed", range(4))
def test_sources_may_come_and_go(seed):
    host, random = Host(*[(queue(),) * 2] * 4, seed=seed), Random(seed)
    host.run(30)
    for _ in range(15):
        host.selected = random.sample(range(4), random.randint(1, 4))
        assert max(map(abs, host.run(random.randint(1, 8)))) < 60e-6
        assert sum(host.weights) == pytest.approx(1)


def test_sources_of_very_different_precision_stay_well_conditioned():
    exact, poor = (queue(1e-6, 5e-9),) * 2, (queue(0.2, 20e-3),) * 2
    both, alone = Host(exact, poor, poor, poll_s=1.0), Host(exact, poll_s=1.0)
    assert rms(both.run(600)[200:]) < 1.5 * rms(alone.run(600)[200:])
    assert both.weights[0] > 0.999


def test_a_floor_that_moves_with_its_route_does_not_unsettle_the_sources_bias():
    path = Path(up=queue(10e-3, 30e-6), poll_s=64.0)
    path.run(100)
    exchanges = path.filter.track.exchanges = deque()
    path.up = queue(27e-3, 30e-6)
    path.run(40)
    assert path.filter.track.model.path.delay_s > 18e-3
    assert max(abs(exchange.refitted_s) for exchange in exchanges) < 50e-6

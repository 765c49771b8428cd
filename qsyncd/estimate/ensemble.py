"""One filter of the oscillator and of several sources' clocks, as in a time scale's ensemble.

Each source's own filter has learned its path. The ensemble takes the same legs with the same distributions,
and tells the oscillator from the sources by what they show together.
"""

import math
from collections import deque
from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

from qsyncd.estimate.bank import Bank
from qsyncd.estimate.estimate import Estimate
from qsyncd.estimate.joint import PHASE, RATE, SIZE, THIRD, WANDER, WANDER_RATE, JointState
from qsyncd.estimate.member import Member
from qsyncd.estimate.model import Exchange
from qsyncd.estimate.polling import Forecast
from qsyncd.estimate.track import Track
from qsyncd.estimate.tuning import TUNING, Hypothesis
from qsyncd.estimate.wander import Evidence, Transition
from qsyncd.measurement import SECOND_NS

_LEARN_EVERY_S = 200.0
"""A fifteenth of the time that makes one independent look at a wander. More often would only cost time."""
_START_SIGMAS = 2.0
"""The sources' first rates share the oscillator's error, and rest on a guess at their noise."""
_WAITING_EXCHANGES = 16
"""Of one source, between two selections. Only PTP's highest rates bring more, and can spare some."""


class View(NamedTuple):
    """What the ensemble believes, as of its latest leg."""

    times_s: list[float]
    """Each member's lead over the raw clock, without its wander."""
    covariance: list[list[float]]
    with_rate_s: list[float]
    """The covariance of each of those with the rate."""
    rate: float
    rate_sigma: float
    aging: float


def _common_rate(estimates: Sequence[Estimate], tracks: Sequence[Track]) -> tuple[float, float]:
    """A weighted mean of their rates, in which one far from the rest counts for little, and its variance."""
    rates = [e.rate for e in estimates]
    variances = [e.rate_sigma**2 + t.wander.rate_sigma**2 for e, t in zip(estimates, tracks, strict=True)]
    rate = median(rates)
    for _ in rates:
        weights = [1 / (v + ((r - rate) / _START_SIGMAS) ** 2) for r, v in zip(rates, variances, strict=True)]
        rate = sum(w * r for w, r in zip(weights, rates, strict=True)) / sum(weights)
    return rate, _START_SIGMAS**2 / sum(weights)


class Ensemble:
    """Its phase is counted from an arbitrary origin, which the biases make up for."""

    def __init__(self, estimates: dict[Track, Estimate]) -> None:
        self.raw_ns = max(estimate.raw_ns for estimate in estimates.values())
        present = [estimate.at(self.raw_ns) for estimate in estimates.values()]
        self.origin_ns = present[0].reference_ns - self.raw_ns
        rate, variance = _common_rate(present, list(estimates))
        state = JointState([0.0, rate, 0.0], [[0.0, 0.0, 0.0], [0.0, variance, 0.0], [0.0, 0.0, 0.0]])
        self._bank = Bank(TUNING.shared_bank, TUNING.shared_price_nats)
        self._states = [state.copy() for _ in self._bank.noises]
        self.members: list[Member] = []
        self.interval_s = 0.0
        """Between the latest measurement and its source's previous one."""

    def view(self) -> View:
        rows, firsts = self._best.covariance, range(SIZE, SIZE * (1 + len(self.members)), SIZE)
        times_s, rate, aging = [0.0] * len(firsts), 0.0, 0.0
        for index, share in self._bank.shares():
            mean, has_excursion = self._states[index].mean, self._bank.hypotheses[index].excursion
            phase_s = mean[PHASE] - mean[THIRD] if has_excursion else mean[PHASE]
            times_s = [t + share * (phase_s + mean[first]) for t, first in zip(times_s, firsts, strict=True)]
            rate += share * mean[RATE]
            aging += 0.0 if has_excursion else share * mean[THIRD]
        top = rows[PHASE]
        return View(
            times_s,
            [[top[PHASE] + top[i] + top[j] + rows[i][j] for j in firsts] for i in firsts],
            [top[RATE] + rows[RATE][first] for first in firsts],
            rate,
            math.sqrt(abs(rows[RATE][RATE])),
            aging,
        )

    @property
    def _best(self) -> JointState:
        return self._states[self._bank.best]

    @property
    def wander_per_s(self) -> float:
        """The variance that the oscillator's rate is expected to gain in a second."""
        total = 0.0
        for index, share in self._bank.shares():
            noise = self._bank.noises[index]
            by_aging = 2 * abs(self._states[index].covariance[RATE][THIRD]) if noise.aging else 0.0
            total += share * (noise.rate + by_aging)
        return total

    def _first_index(self, member: Member) -> int:
        return SIZE * (1 + self.members.index(member))

    def join(self, track: Track, estimate: Estimate) -> None:
        """Add a source, where its own filter puts it."""
        estimate, wander = estimate.at(self.raw_ns), track.wander
        time_s = (estimate.reference_ns - self.raw_ns - self.origin_ns) / SECOND_NS
        for state in self._states:
            state.append(time_s, estimate.sigma_s**2, wander.sigma_s**2, wander.rate_sigma**2)
        self.members.append(Member(track, estimate, self.raw_ns))
        track.exchanges = deque(maxlen=_WAITING_EXCHANGES)

    def leave(self, member: Member) -> None:
        for state in self._states:
            state.remove(self._first_index(member))
        self.members.remove(member)
        member.track.exchanges = member.track.forecast = None

    def catch_up(self) -> None:
        """Take the members' new measurements, in the order in which they were made."""
        waiting = []
        for member in self.members:
            while member.track.exchanges:
                waiting.append((member, member.track.exchanges.popleft()))
        for member, exchange in sorted(waiting, key=lambda pair: pair[1].raw_ns):
            self._add(member, exchange)

    def _add(self, member: Member, exchange: Exchange) -> None:
        first, raw_ns = self._first_index(member), max(exchange.raw_ns, self.raw_ns)
        self.interval_s = (raw_ns - member.sampled_ns) / SECOND_NS
        self._predict(first, raw_ns, member.track.wander.transition(self.interval_s), exchange.refitted_s)
        member.sampled_ns, base_s = raw_ns, (member.origin_ns - self.origin_ns) / SECOND_NS
        member.rate, member.rate_variance = exchange.state.r, exchange.state.rr
        if not self._reconcile(member, exchange, base_s):
            return
        likelihoods = self._observe(first, exchange, base_s)
        if exchange.steady:
            self._bank.reweigh(likelihoods, len(exchange.samples))
        self._restart_laggards()
        self._learn(member, first)

    def _excursion_s2(self, hypothesis: Hypothesis) -> float:
        """What the sources show together is sized by the steadiest of them."""
        return (hypothesis.excursion * min(member.sizes[0] for member in self.members)) ** 2

    def _predict(self, first: int, raw_ns: int, transition: Transition, refitted_s: float) -> None:
        elapsed_s, self.raw_ns = (raw_ns - self.raw_ns) / SECOND_NS, raw_ns
        kept = math.exp(-elapsed_s / TUNING.wander_time_s)
        for state, noise, hypothesis in zip(
            self._states, self._bank.noises, self._bank.hypotheses, strict=True
        ):
            state.predict(elapsed_s, noise, first, transition, kept)
            state.covariance[first][first] += refitted_s**2
            if hypothesis.excursion:
                state.excite((1 - kept * kept) * self._excursion_s2(hypothesis))

    def _restart_laggards(self) -> None:
        for index in self._bank.review():
            self._states[index], hypothesis = self._best.copy(), self._bank.hypotheses[index]
            if not (self._bank.is_like_best(index) and (hypothesis.aging or hypothesis.excursion)):
                self._states[index].restart_third(self._excursion_s2(hypothesis))

    def _learn(self, member: Member, first: int) -> None:
        """Tell the source how well its time is known, and what has been seen of its wander."""
        track, mean, rows = member.track, self._best.mean, self._best.covariance
        _, variance_s2, column = self._best.time(first)
        track.forecast = Forecast(variance_s2, column[RATE], rows[RATE][RATE], self.wander_per_s)
        if (elapsed_s := (self.raw_ns - member.learned_ns) / SECOND_NS) > _LEARN_EVERY_S:
            member.learned_ns, parts = self.raw_ns, (first + WANDER, first + WANDER_RATE)
            offset, rate = (Evidence(mean[part], rows[part][part]) for part in parts)
            track.wander.learn(elapsed_s, offset, rate, member.most_wander(self.members, elapsed_s))
            self._resize(member)

    def _observe(self, first: int, exchange: Exchange, base_s: float) -> list[float]:
        """The legs observe one quantity, so they update that alone, and it then updates the whole state."""
        likelihoods = []
        lags_s = [(self.raw_ns - sample.raw_ns) / SECOND_NS for sample in exchange.samples]
        for state, price in zip(self._states, self._bank.prices, strict=True):
            prior_s, prior_s2, column = state.time(first)
            moved_s, variance_s2, product = 0.0, prior_s2, 1.0
            for sample, lag_s in zip(exchange.samples, lags_s, strict=True):
                predicted_s = prior_s + moved_s - base_s - lag_s * state.mean[RATE]
                gradient, curvature, likelihood = sample.against(predicted_s, variance_s2, price)
                moved_s += gradient * variance_s2
                variance_s2 += curvature * variance_s2 * variance_s2
                product *= likelihood
            state.update(column, moved_s / prior_s2, (variance_s2 - prior_s2) / prior_s2**2)
            likelihoods.append(product)
        return likelihoods

    def _reconcile(self, member: Member, exchange: Exchange, base_s: float) -> bool:
        """If the source's own filter is far from the ensemble, find the cause. False means not yet known."""
        first, best, own = self._first_index(member), self._best, exchange.state
        time_s, variance_s2, _ = best.time(first)
        lag_s = (self.raw_ns - exchange.raw_ns) / SECOND_NS
        gap_s = member.gap_s = own.p + base_s + lag_s * best.mean[RATE] - time_s
        member.gap_s2 = variance_s2 + own.pp + (exchange.queued_s / 2) ** 2
        was_astray, member.astray = member.astray, False
        telling_s2 = (gap_s / TUNING.astray_sigmas) ** 2
        if telling_s2 <= member.gap_s2:
            return True
        # Each member has a vote as far as it could see such a gap.
        votes = [(min(1.0, telling_s2 / m.gap_s2), m.gap_s / gap_s > 0.5) for m in self.members]
        if 2 * sum(vote for vote, same in votes if same) > sum(vote for vote, _ in votes):
            rate_gap = own.r - best.mean[RATE]
            for state in self._states:
                state.mean[PHASE] += gap_s
                state.mean[RATE] += rate_gap
                state.covariance[PHASE][PHASE] += gap_s**2
                state.covariance[RATE][RATE] += (
                    rate_gap**2 + own.rr + telling_s2 / max(self.interval_s, 1.0) ** 2
                )
            for each in self.members:
                each.gap_s, each.astray = 0.0, False
        elif was_astray:  # the others have had a poll in which to show the same
            member.track.wander.strayed(gap_s, self.interval_s)
            self._resize(member)
            for state in self._states:
                state.mean[first + WANDER] += gap_s
                state.covariance[first + WANDER][first + WANDER] += telling_s2
            member.gap_s = 0.0
        else:
            member.astray = True
        return not member.astray

    def _resize(self, member: Member) -> None:
        """Give the member's wander the size that has been learned."""
        first, wander = self._first_index(member), member.track.wander
        before, member.sizes = member.sizes, (wander.sigma_s, wander.rate_sigma)
        for part, old, new in zip((WANDER, WANDER_RATE), before, member.sizes, strict=True):
            if new != old:
                for state in self._states:
                    state.change_prior(first + part, old**2, new**2)

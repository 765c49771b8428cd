"""One source's time as the raw oscillator sees it: a bank of three-state filters, reported as one.

It cannot tell the source's wander from the oscillator's, and follows their sum. Only an excursion that soon
returns, and is about as large as the path's noise, is left out.
"""

from qsyncd.estimate.bank import Bank, Sample
from qsyncd.estimate.kalman import State, phase, predict, predict_excursion, update, without_excursion
from qsyncd.estimate.tuning import TUNING
from qsyncd.measurement import SECOND_NS


class OscillatorFilter:
    def __init__(self, state: State, raw_ns: int) -> None:
        self._bank = Bank(TUNING.own_bank, TUNING.own_price_nats)
        self._typical_s = 0.0
        self._states = [state] * len(self._bank.noises)
        self.raw_ns = raw_ns
        self.state = state
        """The filters' states as one, as of `raw_ns`."""
        self.wander_per_s = 0.0
        """The variance that the rate is expected to gain in a second."""

    def advance(self, raw_ns: int, typical_s: float) -> None:
        """Go on to the next measurement. Excursions are sized by the path's typical delay."""
        if raw_ns <= self.raw_ns:
            return
        elapsed_s, self.raw_ns, self._typical_s = (raw_ns - self.raw_ns) / SECOND_NS, raw_ns, typical_s
        self._states = [
            predict_excursion(state, elapsed_s, noise, 1 - 1 / h.samples, (h.excursion * typical_s) ** 2)
            if h.excursion
            else predict(state, elapsed_s, noise)
            for state, noise, h in zip(self._states, self._bank.noises, self._bank.hypotheses, strict=True)
        ]

    def observe(self, sample: Sample, *, reweigh: bool) -> tuple[float, float]:
        """Update every filter. Return the phase that the best one had predicted, and its variance."""
        lag_s, against = (self.raw_ns - sample.raw_ns) / SECOND_NS, sample.against
        prediction = phase(self._states[self._bank.best], lag_s)
        states, likelihoods = [], []
        for state, price in zip(self._states, self._bank.prices, strict=True):
            predicted_s, variance_s2 = phase(state, lag_s) if lag_s else (state[0], state[3])
            gradient, curvature, likelihood = against(predicted_s, variance_s2, price)
            states.append(update(state, lag_s, gradient, curvature))
            likelihoods.append(likelihood)
        self._states = states
        if reweigh:
            self._bank.reweigh(likelihoods)
        return prediction

    def mix(self) -> None:
        """After the legs of one measurement: restart the filters that have fallen behind, and merge all."""
        bank, states = self._bank, self._states
        best = states[bank.best]
        for index in bank.review():
            states[index] = best
            if not bank.is_like_best(index):
                size_s = bank.hypotheses[index].excursion * self._typical_s
                states[index] = State(best.p, best.r, 0.0, best.pp, best.pr, 0.0, best.rr, 0.0, size_s**2)
        p = r = a = pp = pr = rr = wander = 0.0
        for index, share in bank.shares():
            state = without_excursion(states[index]) if bank.hypotheses[index].excursion else states[index]
            dp, dr = state.p - best.p, state.r - best.r
            p += share * dp
            r += share * dr
            a += share * state.a
            pp += share * (state.pp + dp * dp)
            pr += share * (state.pr + dp * dr)
            rr += share * (state.rr + dr * dr)
            wander += share * (bank.noises[index].rate + 2 * abs(state.ra))
        pp, pr, rr = abs(pp - p * p), pr - p * r, abs(rr - r * r)
        self.state = State(best.p + p, best.r + r, a, pp, pr, 0.0, rr, 0.0, 0.0)
        self.wander_per_s = wander

"""Every number that shapes the estimate, with its reason. docs/estimator.md has the model that they are in.

They are no settings: one set serves all networks. Tolerances of the arithmetic stay beside their code.
"""

from dataclasses import dataclass
from typing import NamedTuple


class Hypothesis(NamedTuple):
    """One filter of a bank."""

    odds: float
    """Its prior weight."""
    walk: float
    """The random walk of the oscillator's rate in one second."""
    aging: float = 0.0
    """The same for the rate's aging."""
    excursion: float = 0.0
    """In place of aging: the size of a part of the phase that is not the oscillator's, and dies away."""
    samples: float = 1.0
    """In a source's own bank: the excursion's time constant, in measurements."""


@dataclass
class Tuning:
    # The oscillator
    own_bank: tuple[Hypothesis, ...] = (
        Hypothesis(7, 2.5e-10),
        Hypothesis(10, 9e-10),
        Hypothesis(8, 3e-9),
        Hypothesis(3, 1.2e-8),
        Hypothesis(1.5, 7e-8),
        Hypothesis(0.5, 5e-7),
        Hypothesis(0.5, 4e-6),
        Hypothesis(4, 6e-10, aging=1e-12),
        Hypothesis(2, 6e-10, aging=8e-12),
        Hypothesis(0.5, 6e-10, aging=6e-11),
        Hypothesis(2, 2e-9, excursion=1.5, samples=50),
        Hypothesis(2, 2e-9, excursion=0.5, samples=8),
    )
    """Each source's own. Crystals lie around 1e-9, and the two largest walks are for steps; one that is
    wrong by a factor of two loses only a few per cent. Aging follows a smooth change of temperature better
    than any walk. Excursions are in typical delays: a radio link's floor moves by about that."""
    shared_bank: tuple[Hypothesis, ...] = (
        Hypothesis(12, 7e-10),
        Hypothesis(10, 2.8e-9),
        Hypothesis(2, 1.2e-8),
        Hypothesis(0.5, 1e-7),
        Hypothesis(4, 6e-10, aging=2e-12),
        Hypothesis(1, 6e-10, aging=2e-11),
        Hypothesis(1, 2e-9, excursion=4),
    )
    """The ensemble's, which is coarser as its filters cost more. Large steps are left to the members' vote.
    The excursion is in wanders of the steadiest member: smaller ones would pass for the members' own."""
    crystal_walk: float = 1e-8
    """A cheap crystal in a draught. More is seldom the oscillator's doing, and often the path's."""
    own_price_nats: float = 0.07
    """What a filter pays for each degree of freedom that it uses, for each e-fold of walk beyond that.
    At 0.1 a warming crystal is followed late. With none, a satellite's handovers pass for the oscillator."""
    shared_price_nats: float = 0.15
    """The same in the ensemble, where a true change has several sources to pay for it."""
    greatest_ratio: float = 15.0
    """The most that a leg can change the odds of two filters, so that no one exchange changes the leader."""
    restart_weight: float = 0.01
    """Times a filter's usual weight. From there it takes two or three exchanges to become the leader."""
    long_run_samples: float = 256
    """The usual weight is the mean over this many, so that after a step the filter from before returns."""
    negligible_weight: float = 0.02
    """Filters with less are left out of the estimate, as a jumpy one would add noise at each late packet."""
    aging_memories: float = 4.0
    """Aging is extrapolated for this many of the filter's memories: about as long as it took to measure."""

    # The sources' clocks
    most_members: int = 8
    """Of the ensemble, whose cost grows with the square of them. It is twice the default pool."""
    asymmetry: float = 0.04
    """The bias to expect of a source, as a share of its distance. Long recorded paths show 2 to 4%."""
    wander_share: float = 0.05
    """The wander to expect, likewise: 0.5 ms of a server that is 10 ms away, and microseconds on a LAN."""
    wander_spread: float = 2.0
    """Of that prior, in e-folds. Two of these span a server with a receiver and a poor one of the pool."""
    wander_time_s: float = 4000.0
    """The usual time constant of a wander. Recorded servers swing with periods of five to ten hours."""
    wander_time_spread: float = 0.8
    """Of that prior, in e-folds, so that periods of an hour and of a day are both plausible."""
    rate_evidence_s: float = 3000.0
    """How long it takes for one independent look at a wander's rate: a little under its time constant."""
    offset_evidence_s: float = 8000.0
    """The same for the wander itself, which is correlated for two time constants."""
    wander_memory_s: float = 100_000.0
    """Evidence fades over about a day, as a server's load and temperature have that cycle."""
    agreement_memory_s: float = 12_000.0
    """Two sources' rates are compared over three time constants, in which chance agreement ends."""
    agreement_margin: float = 2.0
    """A wander's rate is at most this many times their RMS difference, which so short a time understates."""
    astray_sigmas: float = 5.0
    """A member's own filter is astray beyond this. At 4, the heavy tails of real delays pass for that."""

    # The path's distribution
    window_legs: int = 768
    """Enough to fit three queues. Half are the latest legs, and half are thinned older ones."""
    longest_stride: int = 32
    """Of that thinning, so that the window still holds a dozen of the latest legs."""
    window_memories: float = 8.0
    """The window outlasts the filter's memory by this, or the floors would absorb an error of rate."""
    refit_legs: int = 256
    """Fits come at each doubling of a route's legs, and then whenever a third of the window is new."""
    warm_up_legs: int = 128
    """Warm-up ends here, where another replay would no longer change the result."""
    outliers: float = 0.002
    """The share of legs that are outliers: about one in a window, which no fit could have ruled out."""
    parameter_nats: float = 3.0
    """What a parameter must gain. It is the Bayesian information criterion's price for 400 legs."""
    most_queues: int = 3
    """An idle path, a load and a tail."""
    legs_for_detail: int = 24
    """With fewer, a second queue cannot earn its price but by chance."""
    legs_for_ceiling: int = 96
    """With fewer, the top of any sample looks like the end of a uniform wait."""

    # The bias
    distinct: float = 2.0
    """The directions differ beyond this Kolmogorov-Smirnov statistic: by chance, one fit in a thousand."""
    still_distinct: float = 1.4
    """The same at one in twenty. The gap keeps them from parting and joining at every fit."""
    greatest_discount: float = 2.5
    """Correlation inflates that statistic. With more discount, a quiet direction passes for a wide one."""
    alike_legs: int = 48
    """With fewer, the test misses differences that would put the bias well off."""
    minimum_sigmas: float = 4.0
    """A delay that is further below the floor is an outlier, and too rare to serve as a minimum."""
    known_legs: int = 32
    """A route's bias is remembered after this many, and believed over an older one's after half."""
    significant_sigmas: float = 3.0
    """Two routes differ in bias or in length only beyond this, which chance passes once in 370 times."""
    rare_minimum: float = 1.5
    """A least delay is kept after it has left the window, if it lies below the window's by no more than this
    many times the spread of the lowest tenth. A sharp floor that creeps is then still followed."""

    # Changes of route
    change_nats: float = 14.0
    """The evidence needed for a change of route, which independent delays give once in a million legs."""
    leg_nats: float = 3.0
    """The most evidence that one leg gives, so that it takes five to make a change."""
    suspect_nats: float = 4.5
    """More than one leg gives. A run with this much is kept out of fits, or they would hide the change."""
    longest_change_legs: int = 64
    """A change that is too small to show in this many is left to the next fit."""
    lasting_legs: int = 48
    """A route that lasts for fewer was no route, but part of the noise."""
    detour_legs: int = 256
    """A third of the window. After a longer detour, too few of the former route's legs are left."""
    detour_delays: float = 4.0
    """Both legs are on a detour if they are late by this many typical delays, as one pair in 300 is."""
    detour_share: float = 0.4
    """And if each has this much of their mean delay. With less, one may be on its floor and tell the time."""

    # Correlated delays
    longest_lag: int = 64
    """Of the round trips' autocorrelation: a sixth of those it is measured on. The rest is mostly noise."""
    usual_share: float = 0.9
    """A round trip longer than this share of them, or below their minimum, may be the start of a change."""
    moving_legs: float = 3.0
    """With a longer correlation time, the latest round trips predict the next better than the median."""
    moving_gain: float = 0.2
    """The floor is then followed within five exchanges, with a third of the noise of one."""
    moving_together: float = 0.4
    """The least rank correlation of floors that move as one. With less, following them only adds noise."""

    # Polling
    worthwhile: float = 0.95
    """The uncertainty at which to poll, in ordinary delays. Near one, it sends fewer packets than chrony."""
    patience_octaves: float = 1.5
    """Over one, so that an ideal interval between two powers of two does not change at every poll."""
    most_credit_octaves: float = 0.5
    """A sample counts for this much at most towards a longer interval, so each is tried a few times."""


TUNING = Tuning()

"""Forecasts how likely an item is to be asked for next, from the cell's own requests.

An item's history is five counts of its requests, which fade at speeds far apart. Its rate is their
weighted sum: a Hawkes process. The weights are fitted as requests come, by expectation
maximisation: each request is credited to the counts in the measure that they foretold it, and a
weight is its credit over its exposure. Time is the number of requests that the cell has seen.

This runs for most requests, so the five terms are written out rather than looped over.
"""

from math import exp
from operator import add, sub
from typing import TypeAlias

Five: TypeAlias = tuple[float, float, float, float, float]

LIFETIMES = (20, 500, 5000, 60_000, 1_600_000)
"""The time constant of each count: the requests in which it falls to 1/e."""
FIRST_GUESS = (0.03, 0.15, 0.6, 1.0, 1.0)
"""The prior: how many further requests one request brings within each lifetime."""
GUESS_STRENGTH = 1  # The weight of the first guess, in requests.
HORIZON = 250
"""The time over which a rate is averaged, since a brief spike does not pay for what it evicts."""
PLAIN_COUNT = 12.0
"""The count above which recent requests set a rate directly, whatever other items have taught."""
NEGLIGIBLE = (0.02, 0.02, 0.02, 0, 0)
"""For each count, a chance of a quick repeat too slight to be worth writing an item to disk."""
DROPPED_ODDS = 0.02
"""The odds that demand for an item has ended with any given request."""
MOST_MISSED = 12.0

_A, _B, _C, _D, _E = (-1 / lifetime for lifetime in LIFETIMES)
ONE_REQUEST: Five = (1.0, 1.0, 1.0, 1.0, 1.0)


def faded(counts: Five, elapsed: float, requests: int = 0) -> Five:
    """The counts after decaying for `elapsed`, during which `requests` more came evenly."""
    a, b, c, d, e = counts
    a *= exp(_A * elapsed)
    b *= exp(_B * elapsed)
    c *= exp(_C * elapsed)
    d *= exp(_D * elapsed)
    e *= exp(_E * elapsed)
    if requests:
        a += requests / (1.0 - _A * elapsed)
        b += requests / (1.0 - _B * elapsed)
        c += requests / (1.0 - _C * elapsed)
        d += requests / (1.0 - _D * elapsed)
        e += requests / (1.0 - _E * elapsed)
    return a, b, c, d, e


def burst_rate(counts: Five) -> float:
    """The rate that several requests in quick succession show, whatever has been learned."""
    return max((counts[0] - 1.5) / (LIFETIMES[0] / 2), (counts[1] - 3.0) / LIFETIMES[1])


def long_run_rates(counts: Five, age: int) -> Five:
    """Rates by plain frequency since the cell's start, which is `age` requests ago."""
    window = LIFETIMES[3] * (1 - exp(_D * age)) + HORIZON
    return 0.0, 0.0, 0.0, counts[3] / window, 1e-30


def after_silence(rates: Five, elapsed: int) -> Five:
    """Discount the rates of an item that has missed several expected requests in a row."""
    missed = sum(rates) * elapsed
    if missed < 1.0:
        return rates
    a, b, c, d, e = rates
    odds = 1.0 + DROPPED_ODDS * exp(min(missed, MOST_MISSED))
    return a / odds, b / odds, c / odds, d / odds, e / odds


def time_to_lose(rates: Five, loss: float) -> float:
    """Roughly when the sum of the rates will have fallen by this much, if no request comes."""
    term, shorter_ones_gone = 0, 0.0
    while rates[term] <= loss and term < 4:
        loss -= rates[term]
        shorter_ones_gone = 2.0 * LIFETIMES[term]
        term += 1
    return shorter_ones_gone + LIFETIMES[term] * loss / rates[term]


class Forecast:
    """The learned weights that turn counts into rates, for one kind of item."""

    def __init__(self, guess_scale: float, first_guess: Five = FIRST_GUESS) -> None:
        self._guess = [
            guess_scale * guess / lifetime
            for guess, lifetime in zip(first_guess, LIFETIMES, strict=True)
        ]
        self._credit, self._exposure = [0.0] * 5, [0.0] * 5
        self._total = [0.0] * 5
        """The counts of all items of this kind, at the last fit."""
        self._moved = [0.0] * 5
        self.requests = 0
        """The requests since the last fit. Each added 1 to every count of an item of this kind."""
        self.fit(1, 1)

    def rates(self, counts: Five) -> Five:
        """Weight an item's counts into five terms, whose sum is its rate."""
        a, b, c, d, e = counts
        wa, wb, wc, wd, we = self._averaged_weights
        b = b * wb if b < PLAIN_COUNT else max(b * wb, (b - PLAIN_COUNT) / (LIFETIMES[1] + HORIZON))
        return a * wa, b, c * wc, d * wd, e * we + 1e-30

    def credit(self, counts: Five) -> None:
        """Credit a request to an item's counts, as faded by now: the expectation step."""
        a, b, c, d, e = counts
        wa, wb, wc, wd, we = self._weights
        a, b, c, d, e = a * wa, b * wb, c * wc, d * wd, e * we + 1e-30
        rate = a + b + c + d + e
        ca, cb, cc, cd, ce = self._credit
        self._credit = [ca + a / rate, cb + b / rate, cc + c / rate, cd + d / rate, ce + e / rate]

    def gain(self, counts: Five) -> None:
        """Add the counts of an item that has become of this kind."""
        self._moved = list(map(add, self._moved, counts))

    def lose(self, counts: Five) -> None:
        self._moved = list(map(sub, self._moved, counts))

    def fit(self, elapsed: int, memory: float) -> None:
        """Refit the weights. What was learned `memory` requests ago counts 1/e as much."""
        kept, self._weights, self._averaged_weights = exp(-elapsed / memory), [], []
        for term, lifetime in enumerate(LIFETIMES):
            fading = exp(-elapsed / lifetime)
            before, change = self._total[term], self._moved[term] + self.requests
            after = before * fading + change * lifetime / elapsed * (1 - fading)
            # Whatever has faded away was exposed for one lifetime.
            exposure = self._exposure[term] * kept + (before + change - after) * lifetime
            credit = self._credit[term]
            self._total[term], self._moved[term] = after, 0.0
            self._exposure[term], self._credit[term] = exposure, credit * kept
            weight = (credit + GUESS_STRENGTH) / (
                max(exposure, 0) + GUESS_STRENGTH / self._guess[term]
            )
            self._weights.append(weight)
            brings = max(weight * lifetime - NEGLIGIBLE[term], 0)
            self._averaged_weights.append(brings / (lifetime + HORIZON))
        self.requests = 0
        self.newcomers_rates = self.rates(ONE_REQUEST)

"""Intervals that cover the draw of speakers, however few they are.

A speaker's errors go together, so the speaker is the unit. Leaving each out in turn gives the
standard error, and Student's t makes up for estimating that from few. Percentiles of a bootstrap
make no such allowance.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import stdtrit

BySpeaker = Float[np.ndarray, " speakers"]

RISK, POWER = 0.05, 0.8


class Doubt(NamedTuple):
    """A standard error that does not come from the speakers, with its degrees of freedom."""

    error: float = 0.0
    freedom: float = math.inf

    @staticmethod
    def of_mean(values: Float[np.ndarray, " repeats"]) -> "Doubt":
        return Doubt(float(values.std(ddof=1) / np.sqrt(len(values))), len(values) - 1)


class Rate(NamedTuple):
    """Errors in percent of the words, with a standard error of that many degrees of freedom."""

    value: float
    error: float
    freedom: float

    def widened(self, other: "Doubt") -> "Rate":
        """With a second, independent source of error. The freedom is Welch's."""
        if not other.error:
            return self
        error = math.hypot(self.error, other.error)
        freedom = error**4 / (self.error**4 / self.freedom + other.error**4 / other.freedom)
        return Rate(self.value, error, freedom)

    def interval(self, risk: float = RISK) -> list[float]:
        return _rounded(self.value - self.reach(risk), self.value + self.reach(risk))

    def reach(self, risk: float = RISK) -> float:
        """Half the width of the interval that misses the true rate with that probability."""
        return self.error * float(stdtrit(self.freedom, 1 - risk / 2))

    def detectable(self, risk: float = RISK) -> float:
        """The true rate that such an interval would tell from zero four times in five."""
        return self.reach(risk) + self.error * float(stdtrit(self.freedom, POWER))


def rate_of(errors: BySpeaker, words: BySpeaker) -> Rate | None:
    """`errors` may be the differences of two systems. One speaker alone gives None."""
    speakers = np.count_nonzero(words)
    if speakers < 2:
        return None
    without_each = 100 * (errors.sum() - errors) / (words.sum() - words)
    error = np.sqrt(len(words) - 1) * without_each.std()
    if not np.ptp(without_each):  # a few speakers can agree by chance; counts vary even so
        error = 100 * np.sqrt(abs(errors.sum())) / words.sum()
    return Rate(float(100 * errors.sum() / words.sum()), float(error), int(speakers) - 1)


def wer_interval(
    errors: BySpeaker, words: BySpeaker, training: Doubt | None = None
) -> list[float] | None:
    """It is symmetric in the square root, as error rates are skewed and cannot be negative."""
    if (rate := rate_of(errors, words)) is None:
        return None
    if not rate.value:  # the highest rate of Poisson errors that would show none
        return _rounded(0, -100 * np.log(RISK / 2) / words.sum())
    root = np.sqrt(rate.value)
    reach = rate.widened(training or Doubt()).reach() / (2 * root)
    return _rounded(max(root - reach, 0) ** 2, (root + reach) ** 2)


def _rounded(*ends: float) -> list[float]:
    return [round(float(end), 4) for end in ends]

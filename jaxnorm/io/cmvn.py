"""Kaldi's CMVN statistics: the doubles [[sum of x, count], [sum of x^2, 0]]."""

import numpy as np
from jaxtyping import Float

from jaxnorm.errors import InputError

# Below this share of the mean square, a variance is the rounding error of the sums.
_ROUNDING = 1e-13


def cmvn_statistics(x: Float[np.ndarray, "frames dims"]) -> Float[np.ndarray, "2 dims+1"]:
    statistics = np.zeros((2, x.shape[1] + 1))
    statistics[0] = [*x.sum(axis=0, dtype=np.float64), len(x)]
    statistics[1, :-1] = np.einsum("td,td->d", x, x, dtype=np.float64)
    return statistics


def add_frames(totals: dict[str, np.ndarray], name: str, x: np.ndarray) -> None:
    if len(x):
        totals[name] = totals.get(name, 0) + cmvn_statistics(x)


def mean_and_deviation(statistics: np.ndarray, where: str) -> tuple[np.ndarray, np.ndarray]:
    """A constant dimension gets deviation 1, as do statistics of no frames."""
    if len(statistics) != 2 or statistics.shape[1] < 2 or statistics[0, -1] < 0:
        raise InputError(
            f"{where}: not CMVN statistics, which are 2 x (dims + 1) with a count; "
            f"this matrix is {statistics.shape[0]} x {statistics.shape[1]}"
        )
    with np.errstate(all="ignore"):
        mean, square = statistics[:, :-1].astype(np.float64) / (statistics[0, -1] or 1)
        variance = square - mean**2
    if not np.isfinite(variance).all():
        raise InputError(f"{where}: damaged CMVN statistics, whose variance is not finite")
    return mean, np.sqrt(np.where(variance > _ROUNDING * np.abs(square), variance, 1))

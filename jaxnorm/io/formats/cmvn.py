"""Kaldi's CMVN statistics: the doubles [[sum of x, count], [sum of x^2, 0]]."""

import numpy as np

from jaxnorm.errors import InputError, some, warn
from jaxnorm.io.digital_silence import heard_frames

# Below this share of the mean square, a variance is the rounding error of the sums.
_ROUNDING = 1e-13


def add_frames(totals: dict[str, np.ndarray], name: str, x: np.ndarray) -> bool:
    """Frames of digital silence do not count. Returns whether there were any."""
    heard = heard_frames(x)
    if len(x):
        sums = [*heard.sum(axis=0, dtype=np.float64), len(heard)]
        squares = [*np.einsum("td,td->d", heard, heard, dtype=np.float64), 0]
        totals[name] = totals.get(name, 0) + np.array([sums, squares])
    return len(heard) < len(x)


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


def warn_if_degenerate(statistics: np.ndarray, where: str, *, variances: bool) -> None:
    """Name what `mean_and_deviation` passes over in stored statistics."""
    count = statistics[0, -1]
    if not count:
        warn(f"{where}: the statistics count no frames, so those features are left unchanged")
        return
    mean, square = statistics[:, :-1].astype(np.float64) / count
    flat = np.flatnonzero(square - mean**2 <= _ROUNDING * np.abs(square))
    if variances and len(flat):
        warn(
            f"{where}: the variance is zero or negative in dimension {some(map(str, flat))}, "
            "which is left unscaled"
        )
    elif count < 1:
        warn(f"{where}: the statistics count only {count:g} of a frame")

"""Find, in any features, the frames of exact zeros that editors and noise gates leave in audio.

Their log energy is the front end's floor, ten deviations below a quiet room. They tell nothing of
the speaker, and would rule every mean, variance and transform.
"""

from collections.abc import Collection

import numpy as np
from jaxtyping import Bool, Float

from jaxnorm.errors import some, warn

Frames = Float[np.ndarray, "frames dims"]
Mask = Bool[np.ndarray, " frames"]

# Fewer dimensions can repeat by chance.
_LEAST_DIMS = 8
_LOG_FLOOR = -15.9  # just above the log of float32's epsilon
_FLOOR_TOLERANCE, _REPEAT_TOLERANCE = 5e-3, 1e-5
_LEAST_REPEATS = 4
# A window of 25 ms, every 10, overlaps the silence for this many frames on either side.
_OVERLAP = 2


def silent_frames(x: Frames, *, transformed: bool = False) -> Mask:
    """Frames at the floor of a log spectrum, or runs of one frame that is lower than the rest.

    In `transformed` features, as after LDA, that frame may lie anywhere.
    """
    silent = floor_frames(x) | _repeated(x, transformed)
    if not silent.any():
        return silent
    near = np.convolve(silent, np.ones(2 * _OVERLAP + 1))
    return near[_OVERLAP:-_OVERLAP] > 0


def heard_frames(x: Frames) -> Frames:
    silent = silent_frames(x)
    return x[~silent] if silent.any() else x


def floor_frames(x: Frames) -> Mask:
    """Frames in which each value is the log floor, or is 0 like a flat spectrum's cepstra."""
    if x.shape[1] < _LEAST_DIMS:
        return np.zeros(len(x), bool)
    low = x[:, 0] < _LOG_FLOOR
    if low.any():
        rows = x[low]
        from_flat = np.minimum(np.abs(rows), np.abs(rows - rows[:, :1])).max(axis=1)
        low[low] = from_flat <= _FLOOR_TOLERANCE * -rows[:, 0]
    return low


def _repeated(x: Frames, anywhere: bool) -> Mask:
    """The frames that equal one which repeats in runs.

    There are none if several frames repeat, as in a codebook or synthesizer, or if all are equal.
    """
    nothing = np.zeros(len(x), bool)
    if x.shape[1] < _LEAST_DIMS:
        return nothing
    first = x[:, 0]
    steady = np.abs(np.diff(first)) <= _REPEAT_TOLERANCE * (1 + np.abs(first[1:]))
    if np.count_nonzero(steady) < _LEAST_REPEATS:
        return nothing
    tolerance = _REPEAT_TOLERANCE * np.abs(x).max()
    steady &= np.abs(np.diff(x, axis=0)).max(axis=1) <= tolerance
    starts = np.flatnonzero(np.convolve(steady, np.ones(_LEAST_REPEATS), "valid") == _LEAST_REPEATS)
    if not len(starts):
        return nothing
    same = np.abs(x - x[starts[0]]).max(axis=1) <= tolerance
    if same.all() or not same[starts].all():
        return nothing
    is_lowest = first[starts[0]] <= np.percentile(first[~same], 5)
    return same if anywhere or is_lowest else nothing


def warn_of_silence(keys: Collection[str]) -> None:
    """Name the utterances, if any, that had frames left out."""
    if keys:
        warn(f"digital silence is left out of the statistics: {some(keys)}")

"""`gaussianize` for a CPU's host loops. NumPy sorts with vector instructions, and XLA does not."""

from collections.abc import Sequence

import numpy as np
import scipy
from jaxtyping import Float

from jaxnorm.parallel.threads import threaded

Matrix = Float[np.ndarray, "frames dims"]

_VALUES_AT_ONCE, _VALUES_PER_TASK = 2**16, 2**18
_PLACE_BITS = 32


def gaussianize_each(matrices: Sequence[Matrix]) -> list[Matrix]:
    """Finite float32 matrices, none of them empty, in tasks that fill the cores."""
    outputs = [np.empty(x.shape[::-1], x.dtype) for x in matrices]
    tables = {frames: _scores(frames) for frames in set(map(len, matrices))}
    tasks: list[list[tuple[np.ndarray, np.ndarray]]] = [[]]
    values = 0
    for x, y in zip(matrices, outputs, strict=True):
        columns = max(_VALUES_AT_ONCE // len(x), 1)
        for first in range(0, len(y), columns):
            if values >= _VALUES_PER_TASK:
                tasks.append([])
                values = 0
            tasks[-1].append((x.T[first : first + columns], y[first : first + columns]))
            values += tasks[-1][-1][0].size

    def run(task: list[tuple[np.ndarray, np.ndarray]]) -> None:
        for columns, into in task:
            _fill(into, columns, tables[columns.shape[1]])

    # In short calls, threads would only pass Python's lock to and fro.
    is_short = max(x.size for x in matrices) < _VALUES_AT_ONCE // 2
    for _ in map(run, tasks) if is_short else threaded(run, tasks):
        pass
    return [y.T for y in outputs]


def _scores(frames: int) -> Float[np.ndarray, " 2*frames-1"]:
    """Phi^-1((place + 1/2) / frames) at each whole and half place, from the lower tail."""
    lower = scipy.special.ndtri(np.arange(1, frames) / (2 * frames)).astype(np.float32)
    return np.concatenate([lower, np.zeros(1, np.float32), -lower[::-1]])


def _fill(into: np.ndarray, columns: Float[np.ndarray, "dims frames"], scores: np.ndarray) -> None:
    dims, frames = columns.shape
    # Integers in the order of the floats, each above its own place. Adding 0 turns -0 into 0.
    bits = np.add(columns, np.float32(0), order="C").view(np.int32)
    bits ^= (bits >> 31) & np.iinfo(np.int32).max
    packed = bits.astype(np.int64) << _PLACE_BITS
    packed |= np.arange(dims * frames).reshape(dims, frames)
    packed.sort(axis=1)
    keys, places = packed >> _PLACE_BITS, packed.ravel() & (2**_PLACE_BITS - 1)

    ordered = np.tile(scores[::2], dims)
    is_repeat = np.zeros((dims, frames), bool)
    is_repeat[:, 1:] = keys[:, 1:] == keys[:, :-1]
    if len(repeats := np.flatnonzero(is_repeat)):
        # A tie is a run of repeats and the place before it, and gets the score of its middle.
        opens = np.diff(repeats, prepend=-1) > 1
        first, last = repeats[opens] - 1, repeats[np.roll(opens, -1)]
        shared = scores[first % frames + last % frames]
        ordered[first], ordered[repeats] = shared, shared[np.cumsum(opens) - 1]
    into.reshape(-1)[places] = ordered

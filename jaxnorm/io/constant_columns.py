"""Find the dimensions of features that never vary, as padding or a dead neural unit gives."""

import numpy as np
from jaxtyping import Float

from jaxnorm.errors import some

_ROUNDING = 4 * np.finfo(np.float32).eps


class Ranges:
    """The least and the greatest value of each dimension, over the matrices that were added."""

    def __init__(self) -> None:
        self._ends: Float[np.ndarray, "2 dims"] | None = None

    def add(self, x: Float[np.ndarray, "frames dims"]) -> None:
        if x.size:
            rows = [x.min(axis=0), x.max(axis=0), *([] if self._ends is None else self._ends)]
            self._ends = np.array([np.min(rows, axis=0), np.max(rows, axis=0)], float)

    @property
    def constant(self) -> tuple[int, ...]:
        if self._ends is None:
            return ()
        low, high = self._ends
        return tuple(np.flatnonzero(high - low <= _ROUNDING * np.abs(high)).tolist())

    @property
    def complaint(self) -> str:
        listed = some(map(str, self.constant), 10)
        subject = f"dimensions {listed} are" if len(self.constant) > 1 else f"dimension {listed} is"
        return f"{subject} constant (counting from 0)"

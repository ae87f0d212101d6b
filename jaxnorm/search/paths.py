"""One way through an utterance, in units and in words."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxnorm.search.vocabulary import SILENCE_UNITS


class Path(NamedTuple):
    """Each frame's unit, or -1 throughout if no path fits. A word ends before its `ends` frame."""

    units: Int[np.ndarray, " frames"]
    spellings: Int[np.ndarray, " words"]
    starts: Int[np.ndarray, " words"]
    ends: Int[np.ndarray, " words"]
    log_likelihood: float

    @property
    def found(self) -> bool:
        return len(self.units) > 0 and self.units[0] >= 0

    @staticmethod
    def through(
        states: Int[np.ndarray, " frames"],
        label: Int[np.ndarray, " states"],
        begins: Int[np.ndarray, " states"],
        log_likelihood: float = 0.0,
    ) -> "Path":
        """From a graph's states, whose `begins` name the pronunciation that they are first in."""
        real, states = states >= 0, np.maximum(states, -1)
        units = np.where(real, label[states], -1).astype(np.int32)
        starts = np.flatnonzero(real & (begins[states] >= 0) & (np.diff(states, prepend=-1) != 0))
        is_stop = np.append(units <= max(SILENCE_UNITS), True)
        is_stop[starts] = True
        stops = np.flatnonzero(is_stop)
        ends = stops[np.searchsorted(stops, starts, side="right")]
        return Path(units, begins[states[starts]], starts, ends, float(log_likelihood))

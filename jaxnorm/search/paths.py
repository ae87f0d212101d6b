"""The best ways through utterances, in units and in words."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxnorm.hmm.graph import Tensor
from jaxnorm.parallel.placement import filled
from jaxnorm.search.likelihoods import Likelihoods
from jaxnorm.search.vocabulary import SILENCE_UNITS


class Marks(NamedTuple):
    """Each frame's unit, and the pronunciation that begins there. Both are -1 for none."""

    unit: Int[Tensor, " frames"]
    begins: Int[Tensor, " frames"]


class Path(NamedTuple):
    """Each frame's unit, or -1 where no path fits. A word ends before its `ends` frame."""

    units: Int[np.ndarray, " frames"]
    spellings: Int[np.ndarray, " words"]
    starts: Int[np.ndarray, " words"]
    ends: Int[np.ndarray, " words"]
    log_likelihood: float

    @property
    def found(self) -> bool:
        return bool((self.units >= 0).any())

    @staticmethod
    def of(units: np.ndarray, begins: np.ndarray, log_likelihood: float = 0.0) -> "Path":
        """From one utterance's `Marks`."""
        (starts,) = (begins >= 0).nonzero()
        is_stop = np.ones(len(units) + 1, bool)
        is_stop[:-1] = (units <= max(SILENCE_UNITS)) | (begins >= 0)
        (stops,) = is_stop.nonzero()
        ends = stops[stops.searchsorted(starts, side="right")]
        return Path(units, begins[starts], starts, ends, float(log_likelihood))


class Paths(NamedTuple):
    """What a search found for the members of some `likelihoods`. `marks` has each shard's."""

    likelihoods: Likelihoods
    marks: list[Marks]
    found: Bool[np.ndarray, " members"]
    log_likelihood: Float[np.ndarray, " members"]

    @staticmethod
    def blank(likelihoods: Likelihoods) -> "Paths":
        """No path yet, for searches to fill in."""
        shards, members = likelihoods.shards, len(likelihoods.members)
        columns = Marks._make([jax.ShapeDtypeStruct((shards.rows,), np.int32)] * 2)
        marks = shards.kept((filled(columns, -1, at) for at in range(len(shards))), frame_bytes=8)
        return Paths(likelihoods, marks, np.zeros(members, bool), np.zeros(members))

    def fetched(self) -> list[Path]:
        units, begins = map(self.likelihoods.shards.parts, zip(*self.marks, strict=True))
        pairs = zip(self.likelihoods.members.tolist(), self.log_likelihood.tolist(), strict=True)
        return [Path.of(units[member], begins[member], total) for member, total in pairs]

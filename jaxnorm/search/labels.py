"""Frames labelled with states, hard or soft."""

from typing import NamedTuple

from jaxtyping import Array, Float, Int


class FrameLabels(NamedTuple):
    """For each row of a shard: the state of an alignment, or the few likeliest of a posterior.

    An entry of weight 0 is unused.
    """

    state: Int[Array, "rows entries"]
    weight: Float[Array, "rows entries"]

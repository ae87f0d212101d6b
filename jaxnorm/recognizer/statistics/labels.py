"""Frames with their labels, on the devices: what all statistics are taken from."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxnorm.hmm.graph import Tensor
from jaxnorm.parallel.compiling import compiled
from jaxnorm.parallel.placement import uploaded
from jaxnorm.parallel.shards import Indices, Shards
from jaxnorm.recognizer.fit import Aligned
from jaxnorm.recognizer.front.frames import ShardedFrames
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.search.labels import FrameLabels
from jaxnorm.search.vocabulary import SILENCE


class Observed(NamedTuple):
    """Each shard's features and labels."""

    frames: ShardedFrames
    labels: Sequence[FrameLabels]

    @property
    def shards(self) -> Shards:
        return self.frames.shards


def observed(
    fit: Aligned, work: Workspace, tying: Indices, *, silence_weight: float = 1.0, keep: bool = True
) -> Observed:
    """The features with the states of the alignment. Those that are read once need not be kept."""
    return labelled_frames(fit, work.frames(fit.front, keep=keep), tying, silence_weight)


def labelled_frames(
    fit: Aligned, frames: ShardedFrames, tying: Indices, silence_weight: float
) -> Observed:
    shards, tables = frames.shards, (tying, fit.vocabulary.units.phone)
    units = shards.placed_column(fit.units)

    def of_shard(shard: int) -> FrameLabels:
        return compiled(_labels)(*uploaded(tables, shard), units[shard], np.float32(silence_weight))

    return Observed(frames, shards.kept(shards.each(of_shard), frame_bytes=8))


def _labels(
    tying: Int[Array, " units"], phones: Int[Array, " units"], units: Tensor, silence_weight: Array
) -> FrameLabels:
    unit = jnp.maximum(units, 0)[:, None]
    weight = jnp.where(phones[unit] == SILENCE, silence_weight, 1)
    return FrameLabels(tying[unit].astype(jnp.int32), jnp.where(units[:, None] >= 0, weight, 0))

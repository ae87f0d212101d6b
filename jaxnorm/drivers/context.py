"""Deltas and splicing over a stream of features."""

import jax
import numpy as np
from jaxtyping import Array

from jaxnorm.drivers.stream import FeatureStream, Matrices, merged
from jaxnorm.features.context import add_deltas, splice
from jaxnorm.parallel.batching import map_padded


def add_context(stream: FeatureStream, *, deltas: int, frames: int) -> Matrices:
    """Deltas up to the order `deltas`, and then `frames` frames of context on either side."""
    growth = (1 + deltas) * (1 + 2 * frames)
    for chunk in merged(({key: x} for key, x in stream.read(stream.keys)), growth):
        with jax.enable_x64(stream.dtype == np.float64):
            padded = map_padded(_widen, list(chunk.values()), deltas=deltas, frames=frames)
        for (key, x), y in zip(chunk.items(), padded, strict=True):
            yield key, y[: len(x)].copy()


def _widen(_shared: None, x: Array, mask: Array, _: None, *, deltas: int, frames: int) -> Array:
    return splice(add_deltas(x, mask, order=deltas), mask, context=frames)

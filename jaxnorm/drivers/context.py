"""Deltas and splicing over a list or a stream of features."""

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
            outputs = with_context(list(chunk.values()), deltas=deltas, frames=frames)
        yield from zip(chunk, outputs, strict=True)


def with_context(features: list[np.ndarray], *, deltas: int, frames: int) -> list[np.ndarray]:
    padded = map_padded(_widen, features, deltas=deltas, frames=frames)
    return [y[: len(x)].copy() for x, y in zip(features, padded, strict=True)]


def _widen(_shared: None, x: Array, mask: Array, _: None, *, deltas: int, frames: int) -> Array:
    return splice(add_deltas(x, mask, order=deltas), mask, context=frames)

"""Carry one piece of speech between the model and the pure functions.

The model takes any length. For JAX, which compiles each shape, frames are padded to a few lengths.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool

from jaxnorm.neural.model import Features, OpenModel, Samples, Scores
from jaxnorm.normalize.fitted import Normalizer
from jaxnorm.normalize.moments import Standardizer
from jaxnorm.parallel.batching import bucket, pad_stack
from jaxnorm.parallel.compiling import compiled
from jaxnorm.transforms.affine import Affine
from jaxnorm.transforms.confidence import suta_loss, teacher_loss
from jaxnorm.transforms.layer import Descent, descend, mismatch

_LEAST_FRAMES = 512


class Heard(NamedTuple):
    """A piece's audio, and the layer's output for it."""

    samples: Samples
    x: Features

    @staticmethod
    def by(model: OpenModel, samples: Samples) -> "Heard":
        return Heard(samples, model.features(samples))

    def sounding(self) -> Features:
        """Without the frames of digital silence, which say nothing of a speaker or a room."""
        return self.x[[part.any() for part in np.array_split(self.samples, len(self.x))]]


def padded(x: np.ndarray) -> np.ndarray:
    return pad_stack([x], 1, bucket(len(x), least=_LEAST_FRAMES))[0]


def with_mask(x: np.ndarray) -> tuple[np.ndarray, Bool[np.ndarray, " frames"]]:
    return padded(x), padded(np.ones(len(x), bool))


def of_frames(function: Callable[..., Array], shared: Any, x: np.ndarray) -> np.ndarray:
    """`function(shared, x)`, for one that treats each frame by itself."""
    return np.asarray(compiled(function)(shared, padded(x)))[: len(x)]


def transformed(transform: Affine | Normalizer, x: Features) -> Features:
    return of_frames(_apply, transform, x)


def _apply(transform: Affine | Normalizer, x: Array) -> Array:
    return transform.apply(x)


def transform_of(descent: Descent, units: Standardizer) -> Affine:
    return compiled(_transform_of)(descent, units)


def _transform_of(descent: Descent, units: Standardizer) -> Affine:
    return descent.offsets.transform(units)


def mismatch_of(units: Standardizer, x: Features) -> float:
    return float(compiled(mismatch)(units, *with_mask(x)))


def doubt(model: OpenModel, logits: Scores) -> float:
    return float(compiled(_loss)(*with_mask(logits), model.blank, None))


def _loss(logits: Array, mask: Array, blank: Array, teacher: Array | None) -> Array:
    if teacher is None:
        return suta_loss(logits, mask, blank=blank)
    return teacher_loss(logits, teacher, mask)


def _slope(logits: Array, mask: Array, blank: Array, teacher: Array | None) -> Array:
    return jax.grad(_loss)(logits, mask, blank, teacher)


def stepped(
    model: OpenModel,
    descent: Descent,
    units: Standardizer,
    heard: Heard,
    rate: float,
    teacher: Scores | None = None,
) -> Descent:
    """One gradient step toward the teacher's logits or, without them, on SUTA's loss."""
    y = transformed(transform_of(descent, units), heard.x)
    logits, pull_back = model.scores_and_slope(heard.samples, y)
    wanted = None if teacher is None else padded(teacher)
    at_logits = np.asarray(compiled(_slope)(*with_mask(logits), model.blank, wanted))
    at_layer = pull_back(at_logits[: len(logits)])
    return compiled(descend)(descent, units, padded(heard.x), padded(at_layer), np.float32(rate))

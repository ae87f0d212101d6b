"""Move a speaker's features toward those of the calibration speech, by any normalizer."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jaxtyping import Array

from jaxnorm.drivers.normalizers import normalize_utterances
from jaxnorm.drivers.own_normalizer import OwnFunction, name_of
from jaxnorm.errors import InputError
from jaxnorm.neural.model import Features
from jaxnorm.neural.steps import of_frames, transformed, with_mask
from jaxnorm.normalize.fitted import Normalizer
from jaxnorm.normalize.methods import find_method, fit_toward
from jaxnorm.normalize.moments import Standardizer, fit_mvn
from jaxnorm.normalize.transport import Gaussian

Target = Normalizer | Gaussian
Map = Callable[[Features], Features]

# How much of the way to go. The whole way would also remove what tells the sounds apart.
SHARE = 0.5


def fit_target(method: str | OwnFunction, frames: Features) -> Target:
    """What the method has to know of the calibration speech."""
    form = None if callable(method) else find_method(method)
    if form and (describe := form.fit_reference or form.fit):
        return jax.device_get(describe(*with_mask(frames)))
    # With no inverse to use, its output is given the mean and the deviation of the frames.
    wanted, found = (fit_mvn(*with_mask(x)) for x in (frames, _normalized(method, frames)))
    scale = wanted.scale / found.scale
    return jax.device_get(Standardizer(wanted.mean - scale * found.mean, scale))


def fit_map(method: str | OwnFunction, target: Target, frames: Features, share: float) -> Map:
    """The map for the speaker of these frames, which goes that share of the way to the target."""
    if callable(method) or not find_method(method).fit:
        matched: Map = partial(_matched_after, method, target, frames)
    else:
        matched = partial(transformed, fit_toward(target, method, *with_mask(frames)))
    return lambda x: x + np.float32(share) * (matched(x) - x)


def _invert(target: Normalizer, y: Array) -> Array:
    return target.invert(y)


def _matched_after(
    method: str | OwnFunction, target: Target, frames: Features, x: Features
) -> Features:
    """A method with no fitted form learns of the speaker by running on their frames first."""
    return of_frames(_invert, target, _normalized(method, np.concatenate([frames, x]))[-len(x) :])


def _normalized(method: str | OwnFunction, x: Features) -> Features:
    (y,) = normalize_utterances([x], method)
    if callable(method) and y.shape != x.shape:
        raise InputError(
            f"{name_of(method)} turns {x.shape[1]} dimensions into {y.shape[1]}, but the model "
            "needs as many as its layer has"
        )
    return y

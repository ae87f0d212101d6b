"""Move a speaker's features toward those of the calibration speech, by any normalizer."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxnorm.drivers.normalizers import normalize_utterances
from jaxnorm.drivers.own_normalizer import OwnFunction, name_of
from jaxnorm.errors import InputError
from jaxnorm.neural.model import Features
from jaxnorm.neural.steps import of_frames, transformed, with_mask
from jaxnorm.normalize.fitted import Normalizer
from jaxnorm.normalize.methods import find_method
from jaxnorm.normalize.moments import Standardizer, fit_mvn
from jaxnorm.normalize.transport import Gaussian

Target = Normalizer | Gaussian
Map = Callable[[Features], Features]
_Fitter = Callable[..., Any]

# How much of the way to go. The whole way would also remove what tells the sounds apart.
SHARE = 0.5


def fit_target(method: str | OwnFunction, frames: Features) -> Target:
    """What the method has to know of the calibration speech."""
    fit, fit_reference = _fitters(method)
    if describe := fit_reference or fit:
        return jax.device_get(describe(*with_mask(frames)))
    # With no inverse to use, its output is given the mean and the deviation of the frames.
    wanted, found = (fit_mvn(*with_mask(x)) for x in (frames, _normalized(method, frames)))
    scale = wanted.scale / found.scale
    return jax.device_get(Standardizer(wanted.mean - scale * found.mean, scale))


def fit_map(method: str | OwnFunction, target: Target, frames: Features, share: float) -> Map:
    """The map for the speaker of these frames, which goes that share of the way to the target."""
    fit, fit_reference = _fitters(method)
    if fit is None:
        matched: Map = partial(_matched_after, method, target, frames)
    elif fit_reference:
        matched = partial(transformed, fit(*with_mask(frames), reference=target))
    else:
        matched = partial(of_frames, _there_and_back, (fit(*with_mask(frames)), target))
    return lambda x: x + np.float32(share) * (matched(x) - x)


def _fitters(method: str | OwnFunction) -> tuple[_Fitter | None, _Fitter | None]:
    """What gives the method's fitted form and its reference, as far as it has them."""
    if callable(method):
        return None, None
    form = find_method(method)
    return form.fit, form.fit_reference


def _there_and_back(pair: tuple[Normalizer, Normalizer], x: Array) -> Array:
    speaker, target = pair
    return target.invert(speaker.apply(x))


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

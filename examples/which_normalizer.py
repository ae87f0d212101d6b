"""Variants of the normalizers, for which_normalizer.toml. Each is a `function(x, mask)`."""

import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, Bool, Float

from jaxnorm import fit_cmn, fit_double_gaussianize, fit_gaussianize, fit_mvn

Frames = Float[Array, "frames dims"]
Mask = Bool[Array, " frames"]

CEPSTRA, SILENCE_WEIGHT = 13, 0.2


def cepstra(x: Float[np.ndarray, "frames bins"], _mask: object) -> np.ndarray:
    return scipy.fft.dct(x, norm="ortho")[:, :CEPSTRA]


def speech_weights(x: Frames, mask: Mask) -> Float[Array, " frames"]:
    """A frame whose C0 is below the mean is taken for silence."""
    loud = fit_cmn(x, mask).apply(x)[:, 0] > 0
    return mask * jnp.where(loud, 1, SILENCE_WEIGHT)


def mvn_of_speech(x: Frames, mask: Mask) -> Frames:
    return fit_mvn(x, speech_weights(x, mask)).apply(x)


def ranks_of_speech(x: Frames, mask: Mask) -> Frames:
    return fit_gaussianize(x, speech_weights(x, mask)).apply(x)


def mixture_of_speech(x: Frames, mask: Mask) -> Frames:
    return fit_double_gaussianize(x, speech_weights(x, mask)).apply(x)


def ranks_and_mvn(x: Frames, mask: Mask) -> Frames:
    return (fit_gaussianize(x, mask).apply(x) + fit_mvn(x, mask).apply(x)) / 2


def mixture_and_mvn(x: Frames, mask: Mask) -> Frames:
    return (fit_double_gaussianize(x, mask).apply(x) + fit_mvn(x, mask).apply(x)) / 2

"""From samples to power spectra, and spectral subtraction."""

from typing import NamedTuple

import chex
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxnorm.features.config import FeatureConfig
from jaxnorm.numerics.masking import divide
from jaxnorm.numerics.precision import as_float

_QUIET_SHARE = 0.1
_OVERSUBTRACTION = 2.0
_SPECTRAL_FLOOR = 0.1


class Spectra(NamedTuple):
    """Each frame's power below the Nyquist frequency, and its energy before pre-emphasis."""

    power: Float[Array, "frames lines"]
    energy: Float[Array, " frames"]


def spectra(samples: Float[Array, " samples"], rate: int, config: FeatureConfig) -> Spectra:
    """Cut whole frames; remove each one's mean, pre-emphasize, taper and transform it."""
    chex.assert_rank(samples, 1)
    samples, window = as_float(samples), config.window(rate)
    size = 1 << (window - 1).bit_length()
    frames = _cut(samples, config.frames(len(samples), rate), window, config.shift(rate))
    frames -= frames.mean(axis=1, keepdims=True)
    before = jnp.concatenate([frames[:, :1], frames[:, :-1]], axis=1)
    taper = (np.hanning(window) ** 0.85).astype(samples.dtype)[None]
    lines = jnp.fft.rfft((frames - config.preemphasis * before) * taper, size)[:, : size // 2]
    return Spectra(jnp.square(lines.real) + jnp.square(lines.imag), jnp.sum(frames**2, axis=1))


def _cut(samples: Array, frames: int, window: int, shift: int) -> Float[Array, "frames window"]:
    """Overlapping frames as slices of rows of `shift` samples, which is faster than a gather."""
    spans = -(-window // shift)
    needed = (frames + spans) * shift
    rows = jnp.pad(samples, (0, max(0, needed - len(samples))))[:needed].reshape(-1, shift)
    return jnp.concatenate([rows[i : i + frames] for i in range(spans)], axis=1)[:, :window]


def noise_weights(
    energy: Float[Array, " frames"], mask: Bool[Array, " frames"]
) -> Float[Array, " frames"]:
    """Weights that average the quietest tenth of the frames. Digital silence is not noise."""
    heard = mask & (energy > 0)
    ordered = jnp.sort(jnp.where(heard, energy, jnp.inf))
    threshold = ordered[(heard.sum() * _QUIET_SHARE).astype(int)]
    quiet = (heard & (energy <= threshold)).astype(energy.dtype)
    return divide(quiet, quiet.sum())


def subtract_noise(noisy: Spectra, noise: Float[Array, " lines"]) -> Spectra:
    """max(P - 2 N, P / 10) on each line. The energy is left as it is."""
    power = noisy.power
    cleaned = jnp.maximum(power - _OVERSUBTRACTION * noise[None], _SPECTRAL_FLOOR * power)
    return noisy._replace(power=cleaned)

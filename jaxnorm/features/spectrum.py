"""From samples to power spectra."""

from typing import NamedTuple

import chex
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxnorm.features.config import FeatureConfig
from jaxnorm.numerics.precision import as_float


class Spectra(NamedTuple):
    """Each frame's power below the Nyquist frequency, and its energy before pre-emphasis."""

    power: Float[Array, "frames lines"]
    energy: Float[Array, " frames"]


def spectra(samples: Float[Array, " samples"], rate: int, config: FeatureConfig) -> Spectra:
    """Cut whole frames; remove each one's mean, pre-emphasize, taper and transform it."""
    chex.assert_rank(samples, 1)
    samples, window = as_float(samples), config.window(rate)
    size = 1 << (window - 1).bit_length()
    spans = _spans(samples, rate, config)
    mean = sum(span.sum(axis=1, keepdims=True) for span in spans) / window
    energy = sum(jnp.sum(jnp.square(span - mean), axis=1) for span in spans)
    # Pre-emphasis before cutting differs only in a frame's first sample, where the taper is zero.
    emphasized = _spans(samples - config.preemphasis * jnp.roll(samples, 1), rate, config)
    taper = (np.hanning(window) ** 0.85).astype(samples.dtype)[None]
    tapers = np.hsplit(taper, range(config.shift(rate), window, config.shift(rate)))
    offset = (1 - config.preemphasis) * mean
    parts = [(span - offset) * part for span, part in zip(emphasized, tapers, strict=True)]
    padding = jnp.zeros((len(parts[0]), size - window), samples.dtype)
    lines = jnp.fft.rfft(jnp.hstack([*parts, padding]))[:, : size // 2]
    return Spectra(jnp.square(lines.real) + jnp.square(lines.imag), jnp.asarray(energy))


def _spans(samples: Array, rate: int, config: FeatureConfig) -> list[Float[Array, "frames _"]]:
    """The overlapping frames, in spans of one shift. Each span is a slice, which needs no copy."""
    frames, window, shift = (
        config.frames(len(samples), rate),
        config.window(rate),
        config.shift(rate),
    )
    rows = jnp.pad(samples, (0, -len(samples) % shift)).reshape(-1, shift)
    return [rows[i : i + frames, : window - i * shift] for i in range(-(-window // shift))]

"""The mel filterbank, with vocal-tract length warping."""

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxnorm.features.config import FeatureConfig

# The warp bends this far inside the band, so that the band's edges stay in place.
_LOWER_KNEE_HZ = 80.0
_UPPER_KNEE_HZ = 500.0


def to_mel(hertz: ArrayLike) -> Array:
    return 1127 * jnp.log1p(hertz / 700)


def to_hertz(mel: Array) -> Array:
    return 700 * jnp.expm1(mel / 1127)


def filter_corners(
    rate: int, config: FeatureConfig, warp: Float[Array, ""]
) -> Float[Array, " bins+2"]:
    """The corners of the triangular filters in hertz: even in mel, then moved to f / warp."""
    low, high = config.band(rate)
    edges = to_mel(jnp.array([low, high], warp.dtype))
    corners = to_hertz(jnp.linspace(edges[0], edges[1], config.bins + 2, dtype=warp.dtype))
    room = (high - low) / 4
    lower = (low + min(_LOWER_KNEE_HZ, room)) * jnp.maximum(warp, 1)
    upper = (high - min(_UPPER_KNEE_HZ, room)) * jnp.minimum(warp, 1)
    below = low + (corners - low) * (lower / warp - low) / (lower - low)
    above = high + (corners - high) * (high - upper / warp) / (high - upper)
    return jnp.where(corners < lower, below, jnp.where(corners < upper, corners / warp, above))


def mel_filters(
    corners: Float[Array, " bins+2"], rate: int, lines: int
) -> Float[Array, "bins lines"]:
    """Triangles on the mel scale, sampled at the lines of the spectrum."""
    mel = to_mel(jnp.arange(lines, dtype=corners.dtype) * (rate / 2 / lines))[None]
    corners = to_mel(corners)[:, None]
    left, centre, right = corners[:-2], corners[1:-1], corners[2:]
    rising, falling = (mel - left) / (centre - left), (right - mel) / (right - centre)
    return jnp.maximum(jnp.minimum(rising, falling), 0)

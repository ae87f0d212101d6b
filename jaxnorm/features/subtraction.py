"""Spectral subtraction, with one noise spectrum for an utterance or one that follows its pauses.

The second is after Segura, Benitez, de la Torre and Rubio (ICSLP 2002).
"""

import math
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxnorm.features.config import FeatureConfig
from jaxnorm.features.spectrum import Spectra
from jaxnorm.numerics.masking import divide

Values = TypeVar("Values")

_QUIET_SHARE = 0.1
_POWER_EXCESS, _POWER_FLOOR = 2.0, 0.1
_MAGNITUDE_EXCESS, _MAGNITUDE_FLOOR = 1.1, 0.3
# The share of the noise estimate that one frame of a pause replaces.
_UPDATE = 0.05
# A pause is where nearly all frames within this reach are less than 3 dB above the background.
_REACH, _NEARLY_ALL, _ABOVE_BACKGROUND = 10, 0.9, 2.0


class Noise(NamedTuple, Generic[Values]):
    """The noise `level` on each line at the start, and the share of it that each frame replaces."""

    level: Values
    updates: Values


def levels(heard: Spectra, config: FeatureConfig) -> Float[Array, "frames lines"]:
    """What is averaged and subtracted: magnitudes if the noise is tracked, and else powers."""
    if config.subtract_noise != "tracked":
        return heard.power
    sounding = heard.power > 0  # the root has no derivative at 0
    return jnp.where(sounding, jnp.sqrt(jnp.where(sounding, heard.power, 1)), 0)


def noise_weights(
    energy: Float[Array, " frames"], mask: Bool[Array, " frames"]
) -> Float[Array, " frames"]:
    """Weights that average the quietest tenth of the frames. Digital silence is not noise."""
    heard = mask & (energy > 0)
    quiet = (heard & (energy <= _quiet_limit(energy, heard))).astype(energy.dtype)
    return divide(quiet, quiet.sum())


def _quiet_limit(energy: Float[Array, " frames"], heard: Bool[Array, " frames"]) -> Array:
    ordered = jnp.sort(jnp.where(heard, energy, jnp.inf))
    return ordered[(heard.sum() * _QUIET_SHARE).astype(int)]


def noise_updates(
    energy: Float[Array, " frames"], mask: Bool[Array, " frames"]
) -> Float[Array, " frames"]:
    """Find pauses by order statistics of the energy. The last one's median is the background."""
    heard = mask & (energy > 0)
    # Beyond the ends and in digital silence nothing is known, so no pause comes near them.
    padded = jnp.pad(jnp.where(heard, energy, jnp.inf), _REACH, constant_values=jnp.inf)
    around = jnp.sort(jnp.stack([padded[at : at + len(energy)] for at in range(2 * _REACH + 1)]), 0)
    medians, peaks = around[_REACH], around[math.floor(_NEARLY_ALL * 2 * _REACH)]

    def step(background: Array, frame: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        is_heard, median, peak = frame
        pause = is_heard & (peak < _ABOVE_BACKGROUND * background)
        return jnp.where(pause, median, background), pause

    _, pauses = lax.scan(step, _quiet_limit(medians, heard), (heard, medians, peaks))
    return _UPDATE * pauses.astype(energy.dtype)


def follow(
    noise: Noise[Array], heard: Float[Array, "frames lines"]
) -> Float[Array, "frames lines"]:
    """N_t = N_(t-1) + u_t (Y_t - N_(t-1))."""

    def step(level: Array, frame: tuple[Array, Array]) -> tuple[Array, Array]:
        level += frame[0] * (frame[1] - level)
        return level, level

    return lax.scan(step, noise.level, (noise.updates, heard))[1]


def subtract_noise(noisy: Spectra, noise: Noise[Array], config: FeatureConfig) -> Spectra:
    """max(Y - excess N, floor Y) on each line. The energy is left as it is."""
    y = levels(noisy, config)
    if config.subtract_noise != "tracked":
        power = jnp.maximum(y - _POWER_EXCESS * noise.level[None], _POWER_FLOOR * y)
        return noisy._replace(power=power)
    magnitude = jnp.maximum(y - _MAGNITUDE_EXCESS * follow(noise, y), _MAGNITUDE_FLOOR * y)
    return noisy._replace(power=jnp.square(magnitude))

"""Log filterbanks, MFCC and PLP, with the values that Kaldi gives."""

from functools import partial
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxnorm.errors import InputError
from jaxnorm.features.config import FeatureConfig
from jaxnorm.features.mel import filter_corners, mel_filters
from jaxnorm.features.spectrum import Spectra, spectra
from jaxnorm.features.subtraction import Noise, levels, noise_updates, noise_weights, subtract_noise
from jaxnorm.numerics.precision import as_float, einsum, matmul
from jaxnorm.numerics.rules import MASK, POSITIVE
from jaxnorm.numerics.validation import checked

# Keeps digital silence finite.
_POWER_FLOOR = float(np.finfo(np.float32).eps)
_LOUDNESS_EXPONENT = 0.33333
_LEAST_PREDICTION_ERROR = 1e-5
_DEFAULT = FeatureConfig()


@checked
@partial(jax.jit, static_argnames=("rate", "config"))
def compute_features(
    samples: Float[Array, " samples"],
    mask: Annotated[Bool[Array, " samples"], MASK] | None = None,
    *,
    rate: int,
    config: FeatureConfig = _DEFAULT,
    warp: Annotated[Float[ArrayLike, ""], POSITIVE] = 1.0,
    key: Array | None = None,
) -> Float[Array, "frames dims"]:
    """The features of one waveform, differentiable in `samples` and `warp`.

    Args:
        samples: `[samples]`, one channel on the 16-bit scale. Use `vmap` for a batch.
        mask: `[samples]`, true for the real samples. A frame that reaches beyond them is zero.
        rate: the sample rate in hertz.
        config: the kind of features, and their settings.
        warp: the VTLN factor a, which moves each filter from f to f / a.
        key: the random key that `config.dither` needs.

    Returns:
        `[frames, config.dims]`. Only whole frames are kept, so very short audio gives none.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import FeatureConfig, compute_features
        >>> tone = 1000 * np.sin(2 * np.pi * 1000 * np.arange(800) / 8000)  # 0.1 s of 1 kHz
        >>> bands = compute_features(tone, rate=8000, config=FeatureConfig(kind="fbank"))
        >>> bands.shape, int(bands[0].argmax())
        ((8, 23), 10)
    """
    config.check_rate(rate)
    samples = as_float(samples)
    starts = np.arange(config.frames(len(samples), rate)) * config.shift(rate)
    if not len(starts):
        return jnp.zeros((0, config.dims), samples.dtype)
    if config.dither:
        if key is None:
            raise InputError("dither needs a random key: pass key=jax.random.key(seed)")
        samples += config.dither * jax.random.normal(key, samples.shape, samples.dtype)
    real = jnp.ones(len(starts), bool)
    if mask is not None:
        samples = jnp.where(mask, samples, 0)
        gaps = jnp.cumulative_sum(mask == 0, dtype=int, include_initial=True)
        real = gaps[starts + config.window(rate)] == gaps[starts]
    heard = spectra(samples, rate, config)
    if config.subtract_noise:
        level = matmul(noise_weights(heard.energy, real), levels(heard, config))
        heard = subtract_noise(heard, Noise(level, noise_updates(heard.energy, real)), config)
    return jnp.where(real[:, None], from_spectra(heard, rate, config, warp), 0)


def from_spectra(
    heard: Spectra, rate: int, config: FeatureConfig, warp: ArrayLike
) -> Float[Array, "frames dims"]:
    """The part of the front end that depends on the warp."""
    dtype = heard.power.dtype
    corners = filter_corners(rate, config, jnp.asarray(warp, dtype))
    filters = mel_filters(corners, rate, heard.power.shape[1])
    bands = jnp.maximum(einsum("tl,bl->tb", heard.power, filters), _POWER_FLOOR)
    energy = jnp.log(jnp.maximum(heard.energy, _POWER_FLOOR))[:, None]
    if config.kind == "fbank":
        return jnp.hstack([energy, jnp.log(bands)]) if config.use_energy else jnp.log(bands)
    if config.kind == "mfcc":
        cepstra = matmul(jnp.log(bands), _dct(config.bins, config.cepstra).astype(dtype))
    else:
        cepstra = _plp(bands, corners[1:-1], config.cepstra)
    if config.lifter:
        lift = 1 + config.lifter / 2 * np.sin(np.pi * np.arange(config.cepstra) / config.lifter)
        cepstra *= lift.astype(dtype)[None]
    return jnp.hstack([energy, cepstra[:, 1:]]) if config.use_energy else cepstra


def _dct(bins: int, cepstra: int) -> Float[np.ndarray, "bins cepstra"]:
    """The first columns of the orthonormal DCT-II."""
    basis = np.cos(np.pi / bins * np.outer(np.arange(bins) + 0.5, np.arange(cepstra)))
    return basis / np.linalg.norm(basis, axis=0)


def _plp(
    bands: Float[Array, "frames bins"], centres: Float[Array, " bins"], cepstra: int
) -> Float[Array, "frames cepstra"]:
    """Cepstra of an all-pole fit to the loudness spectrum. C0 is the log prediction error."""
    f2 = jnp.square(centres)[None]
    equal_loudness = jnp.square(f2 / (f2 + 1.6e5)) * (f2 + 1.44e6) / (f2 + 9.61e6)
    loudness = jnp.pad((bands * equal_loudness) ** _LOUDNESS_EXPONENT, ((0, 0), (1, 1)), "edge")
    # The autocorrelation is the cosine transform of the spectrum, by the trapezoid rule.
    steps = loudness.shape[1] - 1
    cosines = np.cos(np.pi / steps * np.outer(np.arange(steps + 1), np.arange(cepstra))) / steps
    cosines[[0, -1]] /= 2
    predictor, error = jax.vmap(_levinson)(matmul(loudness, cosines.astype(bands.dtype)))
    return jax.vmap(_all_pole_cepstra)(predictor).at[:, 0].set(jnp.maximum(jnp.log(error), 0))


def _levinson(r: Float[Array, " lags"]) -> tuple[Float[Array, " lags"], Float[Array, ""]]:
    """The polynomial `[1, a_1, ...]` that best predicts autocorrelation `r`, and its error."""

    def extend(n: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        a, error = state
        backward = jnp.roll(a[::-1], n + 1)
        reflection = -jnp.sum(backward * r) / error
        kept = jnp.maximum(1 - reflection**2, _LEAST_PREDICTION_ERROR)
        return a + reflection * backward, error * kept

    return jax.lax.fori_loop(1, len(r), extend, (jnp.zeros_like(r).at[0].set(1), r[0]))


def _all_pole_cepstra(a: Float[Array, " lags"]) -> Float[Array, " lags"]:
    """c_n = -a_n - sum_(k<n) (k / n) c_k a_(n-k)."""
    k = jnp.arange(len(a), dtype=a.dtype)

    def extend(n: Array, c: Array) -> Array:
        return c.at[n].set(-a[n] - jnp.sum(k * c * jnp.roll(a[::-1], n + 1)) / k[n])

    return jax.lax.fori_loop(1, len(a), extend, jnp.zeros_like(a))

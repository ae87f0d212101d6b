"""Mean and variance normalization."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Shaped

from jaxnorm.normalize.fitted import apply_masked
from jaxnorm.numerics.masking import divide, masked
from jaxnorm.numerics.precision import as_float


class Standardizer(NamedTuple):
    """y = (x - mean) / scale."""

    mean: Float[Array, " dims"]
    scale: Float[Array, " dims"]

    def apply(self, x: Float[Array, "frames dims"]) -> Float[Array, "frames dims"]:
        chex.assert_shape(x, (None, len(self.mean)))
        return (as_float(x) - self.mean[None]) / self.scale[None]

    def invert(self, y: Float[Array, "frames dims"]) -> Float[Array, "frames dims"]:
        chex.assert_shape(y, (None, len(self.mean)))
        return as_float(y) * self.scale[None] + self.mean[None]

    def log_derivative(self, x: Float[Array, "frames dims"]) -> Float[Array, "frames dims"]:
        chex.assert_shape(x, (None, len(self.mean)))
        return jnp.broadcast_to(-jnp.log(self.scale), x.shape)


@jax.jit
def fit_cmn(
    x: Float[Array, "frames dims"], mask: Shaped[Array, " frames"] | None = None
) -> Standardizer:
    """The mean of the frames, under a mask or weights."""
    x, weights = masked(x, mask)
    # Summing about a value of the data makes the mean of a constant column exact.
    top = jnp.max(x, axis=0, where=weights[:, None] != 0, initial=-jnp.inf)
    anchor = lax.stop_gradient(jnp.where(top > -jnp.inf, top, 0))
    mean = anchor + _average(x - anchor[None], weights)
    return Standardizer(mean, jnp.ones_like(mean))


@jax.jit
def fit_mvn(
    x: Float[Array, "frames dims"], mask: Shaped[Array, " frames"] | None = None
) -> Standardizer:
    """The mean and standard deviation of the frames. A constant column gets scale 1."""
    mean = fit_cmn(x, mask).mean
    residual, weights = masked(as_float(x) - mean[None], mask)
    # Squares of very large or very small values would leave the range of float32.
    unit = lax.stop_gradient(jnp.max(jnp.abs(residual), axis=0, initial=0))
    variance = _average(jnp.square(divide(residual, unit[None])), weights)
    varies = variance > 0
    return Standardizer(mean, jnp.where(varies, unit * jnp.sqrt(jnp.where(varies, variance, 1)), 1))


def _average(x: Float[Array, "frames dims"], weights: Float[Array, " frames"]) -> Array:
    return divide(jnp.sum(weights[:, None] * x, axis=0), weights.sum())


@jax.jit
def cmn(
    x: Float[Array, "frames dims"], mask: Shaped[Array, " frames"] | None = None
) -> Float[Array, "frames dims"]:
    """Cepstral mean normalization: y = x - mean. Masked frames become 0."""
    return apply_masked(fit_cmn(x, mask), x, mask)


@jax.jit
def mvn(
    x: Float[Array, "frames dims"], mask: Shaped[Array, " frames"] | None = None
) -> Float[Array, "frames dims"]:
    """Mean and variance normalization: y = (x - mean) / deviation. Masked frames become 0."""
    return apply_masked(fit_mvn(x, mask), x, mask)

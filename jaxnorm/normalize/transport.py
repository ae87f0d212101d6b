"""Move a speaker's mean and full covariance to a reference, displacing the frames least."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Shaped

from jaxnorm.normalize.fitted import apply_masked
from jaxnorm.normalize.moments import fit_cmn, fit_mvn
from jaxnorm.numerics.bures import gaussian_map
from jaxnorm.numerics.factor import inverse, log_det
from jaxnorm.numerics.linalg import rank_tolerance, symmetric, whitener
from jaxnorm.numerics.masking import divide, masked
from jaxnorm.numerics.precision import as_float, matmul


class Gaussian(NamedTuple):
    mean: Float[Array, " dims"]
    covariance: Float[Array, "dims dims"]


class Transport(NamedTuple):
    """y = matrix (x - mean) + target."""

    mean: Float[Array, " dims"]
    matrix: Float[Array, "dims dims"]
    target: Float[Array, " dims"]

    def apply(self, x: Float[Array, "frames dims"]) -> Float[Array, "frames dims"]:
        chex.assert_shape(x, (None, len(self.mean)))
        return matmul(as_float(x) - self.mean[None], self.matrix.T) + self.target[None]

    def invert(self, y: Float[Array, "frames dims"]) -> Float[Array, "frames dims"]:
        chex.assert_shape(y, (None, len(self.mean)))
        residual = as_float(y) - self.target[None]
        return matmul(residual, inverse(self.matrix).T) + self.mean[None]

    def log_derivative(self, x: Float[Array, "frames dims"]) -> Float[Array, "frames dims"]:
        """The log-determinant, shared evenly between the dimensions."""
        chex.assert_shape(x, (None, len(self.mean)))
        return jnp.full(x.shape, log_det(self.matrix) / len(self.mean))


@jax.jit
def fit_gaussian(
    x: Float[Array, "frames dims"], mask: Shaped[Array, " frames"] | None = None
) -> Gaussian:
    """A reference for `transport`. Its covariance is shrunk toward its own diagonal."""
    standard = fit_mvn(x, mask)
    target = jnp.diag(jnp.square(standard.scale))
    return Gaussian(standard.mean, _shrunk_covariance(x, mask, standard.mean, target, None))


@jax.jit
def fit_transport(
    x: Float[Array, "frames dims"],
    mask: Shaped[Array, " frames"] | None = None,
    *,
    reference: Gaussian,
    shrinkage: ArrayLike | None = None,
) -> Transport:
    """The affine map from the frames' mean and covariance to those of `reference`.

    The covariance S is first shrunk to (1 - `shrinkage`) S + `shrinkage` m R, where R is the
    reference's and m makes the two equally large. So the fewer the frames, the nearer the map is to
    a shift and one common scale. By default the data choose the shrinkage.
    """
    chex.assert_shape(x, (None, len(reference.mean)))
    mean = fit_cmn(x, mask).mean
    covariance = _shrunk_covariance(x, mask, mean, reference.covariance, shrinkage)
    return Transport(mean, gaussian_map(covariance, reference.covariance), reference.mean)


@jax.jit
def transport(
    x: Float[Array, "frames dims"],
    mask: Shaped[Array, " frames"] | None = None,
    *,
    reference: Gaussian,
    shrinkage: ArrayLike | None = None,
) -> Float[Array, "frames dims"]:
    """`x` under its own `fit_transport`. Masked frames become 0."""
    return apply_masked(fit_transport(x, mask, reference=reference, shrinkage=shrinkage), x, mask)


def _shrunk_covariance(
    x: Array, mask: Array | None, mean: Array, target: Array, shrinkage: ArrayLike | None
) -> Float[Array, "dims dims"]:
    """Oracle approximating shrinkage (Chen et al.), in the space where `target` is white."""
    residual, weights = masked(as_float(x) - mean[None], mask)
    count, dims = weights.sum(), len(mean)
    sample = divide(matmul(residual.T * weights[None], residual), count)
    whiten = whitener(target)
    white = matmul(matmul(whiten, sample), whiten.T)
    size = jnp.trace(white) / dims
    size = jnp.where(size > 0, size, 1)
    if shrinkage is None:
        squares = jnp.sum(jnp.square(white / size))
        noise, signal = squares + dims**2, (count + 1) * (squares - dims)
        shrinkage = noise / jnp.maximum(signal, noise)
    # Rounding must not make a singular sample indefinite.
    sample += 4 * rank_tolerance(sample) * jnp.diag(jnp.diag(sample))
    return symmetric((1 - shrinkage) * sample + shrinkage * size * target)

"""Move a speaker's mean and full covariance to a reference, displacing the frames least."""

from functools import partial
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxnorm.normalize.fitted import apply_masked, framewise
from jaxnorm.normalize.moments import fit_cmn, fit_mvn
from jaxnorm.numerics.bures import gaussian_map
from jaxnorm.numerics.factor import inverse, log_det
from jaxnorm.numerics.linalg import check_square, rank_tolerance, symmetric, whitener
from jaxnorm.numerics.masking import divide, masked
from jaxnorm.numerics.precision import as_float, matmul
from jaxnorm.numerics.rules import (
    FINITE,
    POSITIVE_DEFINITE,
    Batch,
    BatchMask,
    Frames,
    Weights,
    between,
)
from jaxnorm.numerics.validation import checked

_Share = Annotated[Float[ArrayLike, ""], between(0, 1)]


class Gaussian(NamedTuple):
    """What `transport` maps to.

    Attributes:
        mean: `[dims]`.
        covariance: `[dims, dims]`, symmetric and positive definite.
    """

    mean: Float[Array, " dims"]
    covariance: Annotated[Float[Array, "dims dims"], POSITIVE_DEFINITE]


class Transport(NamedTuple):
    """y = matrix (x - mean) + target.

    Attributes:
        mean: `[dims]`, the mean of the frames that it was fitted on.
        matrix: `[dims, dims]`, symmetric.
        target: `[dims]`, the reference's mean.
    """

    mean: Float[Array, " dims"]
    matrix: Annotated[Float[Array, "dims dims"], FINITE]
    target: Float[Array, " dims"]

    @checked
    def apply(self, x: Batch, mask: BatchMask | None = None) -> Batch:
        """The normalized frames of `[..., dims]`, with 0 where the mask is false."""
        return framewise(partial(_moved, self.mean, self.matrix, self.target), x, mask)

    @checked
    def invert(self, y: Batch, mask: BatchMask | None = None) -> Batch:
        """The frames that `apply` takes to `y`."""
        return framewise(partial(_moved, self.target, inverse(self.matrix), self.mean), y, mask)

    @checked
    def log_derivative(self, x: Batch, mask: BatchMask | None = None) -> Batch:
        """The log-determinant, shared evenly between the dimensions."""
        share = log_det(self.matrix) / len(self.mean)
        return framewise(lambda x: jnp.full(x.shape, share), x, mask)


def _moved(origin: Array, matrix: Array, target: Array, x: Frames) -> Frames:
    return matmul(x - origin[None], matrix.T) + target[None]


@checked
@jax.jit
def fit_gaussian(x: Frames, mask: Weights | None = None) -> Gaussian:
    """A reference for `transport`. Its covariance is shrunk toward its own diagonal.

    Args:
        x: `[frames, dims]`.
        mask: `[frames]`, true for the real frames, or a weight for each.

    Returns:
        A `Gaussian`, whose covariance is positive definite however few the frames.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import fit_gaussian
        >>> x = np.array([[1.0], [2.0], [4.0], [9.0]])
        >>> reference = fit_gaussian(x)
        >>> print(reference.mean, reference.covariance.round(2))
        [4.] [[9.5]]
    """
    check_square(x.shape[1], "transport")
    standard = fit_mvn(x, mask)
    target = jnp.diag(jnp.square(standard.scale))
    return Gaussian(standard.mean, _shrunk_covariance(x, mask, standard.mean, target, None))


@checked
@jax.jit
def fit_transport(
    x: Frames, mask: Weights | None = None, *, reference: Gaussian, shrinkage: _Share | None = None
) -> Transport:
    """The affine map from the frames' mean and covariance to those of `reference`.

    The covariance S is first shrunk to (1 - `shrinkage`) S + `shrinkage` m R, where R is the
    reference's and m makes the two equally large. So the fewer the frames, the nearer the map is to
    a shift and one common scale.

    Args:
        x: `[frames, dims]`.
        mask: `[frames]`, true for the real frames, or a weight for each.
        reference: the mean and covariance to reach, from `fit_gaussian`.
        shrinkage: from 0 to 1; by default the data choose it.

    Returns:
        A `Transport`, which applies to new data.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import fit_gaussian, fit_transport
        >>> x = np.array([[1.0], [2.0], [4.0], [9.0]])
        >>> fitted = fit_transport(2 * x + 5, reference=fit_gaussian(x))
        >>> print(fitted.mean, fitted.matrix.round(2), fitted.target)
        [13.] [[0.5]] [4.]
    """
    mean = fit_cmn(x, mask).mean
    covariance = _shrunk_covariance(x, mask, mean, reference.covariance, shrinkage)
    return Transport(mean, gaussian_map(covariance, reference.covariance), reference.mean)


@checked
@jax.jit
def transport(
    x: Frames, mask: Weights | None = None, *, reference: Gaussian, shrinkage: _Share | None = None
) -> Frames:
    """Move the frames' mean m and covariance S to a reference's, m_r and R, displacing them least.

        y = A (x - m) + m_r,    A = S^(-1/2) (S^(1/2) R S^(1/2))^(1/2) S^(-1/2)

    See `fit_transport` for how S is shrunk.

    Args:
        x: `[frames, dims]`.
        mask: `[frames]`, true for the real frames, or a weight for each.
        reference: the mean and covariance to reach, from `fit_gaussian`.
        shrinkage: from 0 to 1; by default the data choose it.

    Returns:
        `[frames, dims]`, with 0 in masked frames.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import fit_gaussian, transport
        >>> x = np.array([[1.0], [2.0], [4.0], [9.0]])
        >>> print(transport(2 * x + 5, reference=fit_gaussian(x)).round(2).T)
        [[1. 2. 4. 9.]]
    """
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

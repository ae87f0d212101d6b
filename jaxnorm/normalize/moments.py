"""Mean and variance normalization."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxnorm.normalize.fitted import apply_masked, framewise
from jaxnorm.numerics.masking import divide, masked
from jaxnorm.numerics.precision import as_float
from jaxnorm.numerics.rules import POSITIVE, Batch, BatchMask, Frames, Weights
from jaxnorm.numerics.validation import checked


class RunningMoments(NamedTuple):
    """The moments of a stream so far.

    Attributes:
        weight: that of the frames.
        mean: their mean.
        squares: their sum of squares about it.
    """

    weight: Float[Array, ""]
    mean: Float[Array, " dims"]
    squares: Float[Array, " dims"]


class Standardizer(NamedTuple):
    """y = (x - mean) / scale.

    Attributes:
        mean: `[dims]`.
        scale: `[dims]`, the deviations, or ones if only the mean is removed.
    """

    mean: Float[Array, " dims"]
    scale: Annotated[Float[Array, " dims"], POSITIVE]

    @checked
    def apply(self, x: Batch, mask: BatchMask | None = None) -> Batch:
        """The normalized frames of `[..., dims]`, with 0 where the mask is false."""
        return framewise(lambda x: (x - self.mean[None]) / self.scale[None], x, mask)

    @checked
    def invert(self, y: Batch, mask: BatchMask | None = None) -> Batch:
        """The frames that `apply` takes to `y`."""
        return framewise(lambda y: y * self.scale[None] + self.mean[None], y, mask)

    @checked
    def log_derivative(self, x: Batch, mask: BatchMask | None = None) -> Batch:
        """log dy/dx, whose sum over dimensions is the log-determinant of the Jacobian."""
        return framewise(lambda x: jnp.broadcast_to(-jnp.log(self.scale), x.shape), x, mask)


@checked
@jax.jit
def fit_cmn(x: Frames, mask: Weights | None = None) -> Standardizer:
    """`cmn` as a map that applies to new data.

    Args:
        x: `[frames, dims]`.
        mask: `[frames]`, true for the real frames, or a weight for each.

    Returns:
        A `Standardizer` with the mean of the frames, and a scale of 1.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import fit_cmn
        >>> x = np.array([[1.0], [2.0], [4.0], [9.0]])
        >>> print(fit_cmn(x).mean, fit_cmn(x, np.array([1, 0.5, 0.5, 0])).mean)
        [4.] [2.]
    """
    x, weights = masked(x, mask)
    # Summing about a value of the data makes the mean of a constant column exact.
    top = jnp.max(x, axis=0, where=weights[:, None] != 0, initial=-jnp.inf)
    anchor = lax.stop_gradient(jnp.where(top > -jnp.inf, top, 0))
    mean = anchor + _average(x - anchor[None], weights)
    return Standardizer(mean, jnp.ones_like(mean))


@checked
@jax.jit
def fit_mvn(x: Frames, mask: Weights | None = None) -> Standardizer:
    """`mvn` as a map that applies to new data.

    Args:
        x: `[frames, dims]`.
        mask: `[frames]`, true for the real frames, or a weight for each.

    Returns:
        A `Standardizer` with the mean and deviation of the frames. A constant column gets scale 1.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import fit_mvn
        >>> x = np.array([[1.0], [2.0], [4.0], [9.0]])
        >>> fitted = fit_mvn(x)
        >>> print(fitted.mean, fitted.scale.round(2))
        [4.] [3.08]
        >>> print(fitted.invert(fitted.apply(x)).round(2).T)
        [[1. 2. 4. 9.]]
    """
    mean = fit_cmn(x, mask).mean
    residual, weights = masked(as_float(x) - mean[None], mask)
    # Squares of very large or very small values would leave the range of float32.
    unit = lax.stop_gradient(jnp.max(jnp.abs(residual), axis=0, initial=0))
    variance = _average(jnp.square(divide(residual, unit[None])), weights)
    varies = variance > 0
    return Standardizer(mean, jnp.where(varies, unit * jnp.sqrt(jnp.where(varies, variance, 1)), 1))


def _average(x: Frames, weights: Float[Array, " frames"]) -> Array:
    return divide(jnp.sum(weights[:, None] * x, axis=0), weights.sum())


@checked
@jax.jit
def cmn(x: Frames, mask: Weights | None = None) -> Frames:
    """Cepstral mean normalization: y = x - mean.

    Args:
        x: `[frames, dims]`.
        mask: `[frames]`, true for the real frames, or a weight for each.

    Returns:
        `[frames, dims]`, with 0 in masked frames.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import cmn
        >>> x = np.array([[1.0], [2.0], [4.0], [9.0]])
        >>> print(cmn(x).T)
        [[-3. -2.  0.  5.]]
    """
    return apply_masked(fit_cmn(x, mask), x, mask)


@checked
@jax.jit
def mvn(x: Frames, mask: Weights | None = None) -> Frames:
    """Mean and variance normalization: y = (x - mean) / deviation.

    Args:
        x: `[frames, dims]`.
        mask: `[frames]`, true for the real frames, or a weight for each.

    Returns:
        `[frames, dims]`, with 0 in masked frames. A constant column becomes 0.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import mvn
        >>> x = np.array([[1.0], [2.0], [4.0], [9.0]])
        >>> print(mvn(x, np.array([True, True, False, False])).T)
        [[-1.  1.  0.  0.]]
    """
    return apply_masked(fit_mvn(x, mask), x, mask)

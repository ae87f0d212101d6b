"""A prior for every normalizer: frames that stand for the training speech, lent to a short one.

It holds only how a speaker's frames lie about their own mean. A microphone or a recording level
adds a constant to cepstra, so where that mean lies is left to the frames.
"""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxnorm.normalize.moments import fit_cmn
from jaxnorm.numerics.masking import divide, masked
from jaxnorm.numerics.precision import matmul
from jaxnorm.numerics.rules import FINITE, NON_NEGATIVE, POSITIVE, Frames, NonNegative, Weights
from jaxnorm.numerics.validation import checked

PRIOR_FRAMES = 300.0
_PLACING_STEPS = 5


class NormalizerPrior(NamedTuple):
    """The training speakers' frames, each less its speaker's mean.

    Attributes:
        points: a few frames whose columns have the quantiles of all.
        weights: those of a mixture of all the frames, which finds where the points belong.
        means: that mixture's.
        variances: likewise.
    """

    points: Annotated[Float[Array, "points dims"], FINITE]
    weights: Annotated[Float[Array, " components"], NON_NEGATIVE]
    means: Annotated[Float[Array, "components dims"], FINITE]
    variances: Annotated[Float[Array, "components dims"], POSITIVE]


@checked
@jax.jit
def with_prior(
    prior: NormalizerPrior,
    x: Frames,
    mask: Weights | None = None,
    *,
    frames: NonNegative = PRIOR_FRAMES,
) -> tuple[Float[Array, "frames+points dims"], Float[Array, " frames+points"]]:
    """The frames followed by the prior's points, for any `fit_` function of a normalizer.

    The points are moved to the offset b that maximizes sum_t log p(x_t - b) under the prior's
    mixture, which depends far less than the mean does on what was said. MVN then leans on the
    training variance, and a CDF is mixed with the training CDF.

    Args:
        prior: from `fit_normalizer_prior`.
        x: the frames.
        mask: true for the real frames, or a weight for each.
        frames: what the points weigh together.

    Returns:
        The frames and points, and the weight of each.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import NormalizerPrior, fit_mvn, with_prior
        >>> one = np.ones((1, 1))
        >>> prior = NormalizerPrior(np.array([[-2.0], [2.0]]), one[0], 0 * one, 4 * one)
        >>> fitted = fit_mvn(*with_prior(prior, np.array([[7.0]]), frames=3.0))
        >>> print(fitted.mean, (fitted.scale**2).round(2))
        [7.] [3.]
    """
    x, weights = masked(x, mask)
    points = prior.points + best_offset(prior, x, weights)[None]
    shares = jnp.full(len(points), frames / len(points), weights.dtype)
    return jnp.concatenate([x, points]), jnp.concatenate([weights, shares])


def best_offset(
    prior: NormalizerPrior, x: Frames, weights: Float[Array, " frames"]
) -> Float[Array, " dims"]:
    """EM from the frames' mean."""

    def improved(_: Array, offset: Array) -> Array:
        pull, precision = offset_terms(prior, x - offset[None])
        return offset + divide(matmul(weights, pull), matmul(weights, precision))

    return jax.lax.fori_loop(0, _PLACING_STEPS, improved, fit_cmn(x, weights).mean)


def offset_terms(prior: NormalizerPrior, z: Frames) -> tuple[Frames, Frames]:
    """For each frame, sum_m gamma_m (z - mu_m) / sigma_m^2 and sum_m gamma_m / sigma_m^2."""
    precisions = 1 / prior.variances
    scaled = prior.means * precisions
    constant = jnp.log(prior.weights) + jnp.sum(jnp.log(precisions) - prior.means * scaled, 1) / 2
    gamma = jax.nn.softmax(constant[None] + matmul(z, scaled.T) - matmul(z * z, precisions.T) / 2)
    precision = matmul(gamma, precisions)
    return precision * z - matmul(gamma, scaled), precision

"""A prior for every normalizer: frames that stand for the training speech, lent to a short one.

It holds only how a speaker's frames lie about their own mean. A microphone or a recording level
adds a constant to cepstra, so where that mean lies is left to the frames. Noise narrows them, so
their spread is left to the frames too, as far as it differs by more than chance.
"""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxnorm.normalize.moments import Standardizer, fit_cmn
from jaxnorm.numerics.masking import divide, masked
from jaxnorm.numerics.precision import matmul
from jaxnorm.numerics.rules import FINITE, NON_NEGATIVE, POSITIVE, Frames, NonNegative, Weights
from jaxnorm.numerics.validation import checked

PRIOR_FRAMES = 300.0
_PLACING_STEPS = 5
# By chance, the log-scale that N frames give has about this variance over N. Independent frames
# would give 1/2, but those of one sound say the same.
_SCALE_NOISE = 8.0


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

    The points are moved to where the prior's mixture fits the frames best, which depends far less
    than their mean does on what was said. MVN then leans on the training variance, and a CDF is
    mixed with the training CDF. Frames that are clearly narrower or wider than the training ones,
    as they are in noise, scale the points too.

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
    return with_points(x, weights, placement(prior, x, weights).invert(prior.points), frames)


def with_points(
    x: Frames, weights: Float[Array, " frames"], points: Array, frames: NonNegative
) -> tuple[Array, Array]:
    shares = jnp.full(len(points), frames / len(points), weights.dtype)
    return jnp.concatenate([x, points]), jnp.concatenate([weights, shares])


def placement(prior: NormalizerPrior, x: Frames, weights: Float[Array, " frames"]) -> Standardizer:
    """The offset and scale that take the frames to the prior's mixture.

    The logarithms of the likeliest scales are shrunk toward 0 by James and Stein's rule.
    """
    offset = best_offset(prior, x, weights)
    unscaled = Standardizer(offset, jnp.ones_like(offset))
    log_scale = jnp.log(likeliest(prior, x, weights, unscaled, scaling=True).scale)
    evidence = weights.sum() * jnp.mean(log_scale**2)
    kept = 1 - _SCALE_NOISE / jnp.maximum(evidence, _SCALE_NOISE)
    scaled = Standardizer(fit_cmn(x, weights).mean, jnp.exp(kept * log_scale))
    return likeliest(prior, x, weights, scaled, scaling=False)


def best_offset(
    prior: NormalizerPrior, x: Frames, weights: Float[Array, " frames"]
) -> Float[Array, " dims"]:
    """The b that maximizes sum_t log p(x_t - b) under the prior's mixture."""
    start = Standardizer(fit_cmn(x, weights).mean, jnp.ones_like(x, shape=x.shape[1:]))
    return likeliest(prior, x, weights, start, scaling=False).mean


def likeliest(
    prior: NormalizerPrior,
    x: Frames,
    weights: Array,
    start: Standardizer,
    *,
    scaling: bool,
    steps: int = _PLACING_STEPS,
) -> Standardizer:
    """EM for z = a (x - start.mean) + b: a diagonal fMLLR toward the mixture."""
    u = x - start.mean[None]

    def improved(_: Array, line: tuple[Array, Array]) -> tuple[Array, Array]:
        a, b = line
        precision, target = _mixture_terms(prior, a[None] * u + b[None])
        total = matmul(weights, precision)
        u_mean = divide(matmul(weights, precision * u), total)
        if scaling:
            # One more frame, at one deviation from the mean, keeps the scale of a constant finite.
            about, count = u - u_mean[None], weights.sum() + 1
            g, k = matmul(weights, precision * about**2) + 1, matmul(weights, target * about)
            a = (k + jnp.sqrt(k * k + 4 * g * count)) / (2 * g)
        return a, divide(matmul(weights, target), total) - a * u_mean

    first = 1 / start.scale, jnp.zeros_like(start.scale)
    a, b = jax.lax.fori_loop(0, steps, improved, first)
    return Standardizer(start.mean - b / a, 1 / a)


def _mixture_terms(prior: NormalizerPrior, z: Frames) -> tuple[Frames, Frames]:
    """For each frame, sum_m gamma_m / sigma_m^2 and sum_m gamma_m mu_m / sigma_m^2."""
    precisions = 1 / prior.variances
    scaled = prior.means * precisions
    constant = jnp.log(prior.weights) + jnp.sum(jnp.log(precisions) - prior.means * scaled, 1) / 2
    gamma = jax.nn.softmax(constant[None] + matmul(z, scaled.T) - matmul(z * z, precisions.T) / 2)
    return matmul(gamma, precisions), matmul(gamma, scaled)

"""Sequence criteria for discriminative training, and the occupancies that are their gradients."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from jaxnorm.hmm.graph import Graph
from jaxnorm.hmm.inference import LogLikelihoods, Mask, forward_score, occupancies
from jaxnorm.numerics.precision import matmul


class Contrast(NamedTuple):
    """The objective's gradient in the log-likelihoods is `scale * (numerator - denominator)`."""

    numerator: Float[Array, "frames labels"]
    denominator: Float[Array, "frames labels"]
    objective: Float[Array, ""]


@jax.jit
def mmi_objective(
    numerator: Graph,
    denominator: Graph,
    log_likelihoods: LogLikelihoods,
    mask: Mask | None = None,
    *,
    scale: ArrayLike = 1.0,
    boost: ArrayLike = 0.0,
    accuracy: Float[Array, "frames labels"] | None = None,
) -> Float[Array, ""]:
    """log P(transcript | x): the forward score of `numerator` less that of `denominator`.

    `scale` is the acoustic scale. Boosting weighs each competing path by exp(-boost A), where A
    sums `accuracy` along the path; it defaults to the numerator's occupancy, held constant.
    """
    scaled = scale * log_likelihoods
    if accuracy is None:
        accuracy, _ = occupancies(numerator, jax.lax.stop_gradient(scaled), mask)
    competing = forward_score(denominator, scaled - boost * accuracy, mask)
    return forward_score(numerator, scaled, mask) - competing


def mmi_contrast(
    numerator: Graph,
    denominator: Graph,
    log_likelihoods: LogLikelihoods,
    mask: Mask | None = None,
    *,
    scale: ArrayLike = 1.0,
    boost: ArrayLike = 0.0,
) -> Contrast:
    """`mmi_objective` with the occupancies of its two graphs."""
    scaled = scale * log_likelihoods
    correct, score = occupancies(numerator, scaled, mask)
    competing, total = occupancies(denominator, scaled - boost * correct, mask)
    return Contrast(correct, competing, score - total)


def mpe_contrast(
    numerator: Graph,
    denominator: Graph,
    log_likelihoods: LogLikelihoods,
    mask: Mask | None = None,
    *,
    phones: Int[Array, " labels"],
    scale: ArrayLike = 1.0,
) -> Contrast:
    """The expected number of frames with the right phone, and the two signs of its gradient.

    A frame's accuracy is the transcript's posterior of the label's phone, held constant. The
    gradient gamma (c - c_mean) is the covariance of occupancy and accuracy, which is the
    derivative of the occupancy along the accuracy: one forward-mode pass computes it.
    """
    scaled = scale * log_likelihoods
    correct, _ = occupancies(numerator, scaled, mask)
    accuracy = matmul(correct, (phones[:, None] == phones).astype(correct.dtype))
    gamma, slope = jax.jvp(lambda s: occupancies(denominator, s, mask)[0], (scaled,), (accuracy,))
    gain, loss = jnp.maximum(slope, 0), jnp.maximum(-slope, 0)
    return Contrast(gain, loss, jnp.sum(gamma * accuracy))

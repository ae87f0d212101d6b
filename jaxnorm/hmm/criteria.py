"""Sequence criteria for discriminative training, and the occupancies that are their gradients."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxnorm.hmm.graph import Graph
from jaxnorm.hmm.inference import LogLikelihoods, forward_score, occupancies
from jaxnorm.hmm.trellis import Trellis
from jaxnorm.numerics.annotations import Axes
from jaxnorm.numerics.masking import masked
from jaxnorm.numerics.precision import matmul
from jaxnorm.numerics.rules import FINITE, Mask, NonNegative
from jaxnorm.numerics.validation import checked


class Contrast(NamedTuple):
    """The objective's gradient in the log-likelihoods is `scale * (numerator - denominator)`."""

    numerator: Float[Array, "frames labels"]
    denominator: Float[Array, "frames labels"]
    objective: Float[Array, ""]


@checked
@jax.jit
def mmi_objective(
    numerator: Graph | Trellis,
    denominator: Annotated[Graph | Trellis, Axes(states="competing_states")],
    log_likelihoods: LogLikelihoods,
    mask: Mask | None = None,
    *,
    scale: NonNegative = 1.0,
    boost: Annotated[Float[ArrayLike, ""], FINITE] = 0.0,
    accuracy: Annotated[Float[Array, "frames labels"], FINITE] | None = None,
) -> Float[Array, ""]:
    """log P(transcript | x): the forward score of `numerator` less that of `denominator`.

    Args:
        numerator: the paths of the transcript.
        denominator: the paths of all that competes, the transcript included.
        log_likelihoods: `[frames, labels]`, with a column for every label of either graph.
        mask: `[frames]`, true for the real frames.
        scale: the acoustic scale, which multiplies `log_likelihoods`, and a trellis's transitions.
        boost: weighs each competing path by exp(-boost A), where A sums `accuracy` along it.
        accuracy: `[frames, labels]`; by default the numerator's occupancy, held constant.

    Returns:
        The objective of the whole utterance, differentiable in `log_likelihoods`.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import dense_graph, mmi_objective
        >>> start, moves = np.log([0.5, 0.5]), np.log([[0.9, 0.1], [0.1, 0.9]])
        >>> ends_in_0 = dense_graph(start, moves, np.array([0, -np.inf]))
        >>> scores = np.log([[0.9, 0.1], [0.4, 0.6], [0.9, 0.1]])
        >>> print(f"{np.exp(mmi_objective(ends_in_0, dense_graph(start, moves), scores)):.3f}")
        0.955
    """
    numerator, denominator = (_as_graph(one, scale) for one in (numerator, denominator))
    scaled = scale * masked(log_likelihoods, mask)[0]
    if accuracy is None:
        accuracy, _ = occupancies(numerator, jax.lax.stop_gradient(scaled), mask)
    competing = forward_score(denominator, scaled - boost * masked(accuracy, mask)[0], mask)
    return forward_score(numerator, scaled, mask) - competing


def _as_graph(graph: Graph | Trellis, scale: ArrayLike) -> Graph:
    return graph.scaled(scale) if isinstance(graph, Trellis) else graph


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
    accuracy = matmul(correct, (phones[:, None] == phones[None]).astype(correct.dtype))
    gamma, slope = jax.jvp(lambda s: occupancies(denominator, s, mask)[0], (scaled,), (accuracy,))
    gain, loss = jnp.maximum(slope, 0), jnp.maximum(-slope, 0)
    return Contrast(gain, loss, jnp.sum(gamma * accuracy))

"""Vocal tract length normalization: the frequency warp under which a model likes a speaker best."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxnorm.gmm.diagonal import Gmm, model_centre
from jaxnorm.gmm.labels import States, labelled
from jaxnorm.gmm.posteriors import sharing
from jaxnorm.numerics.factor import log_det
from jaxnorm.numerics.linalg import has_full_rank, outer
from jaxnorm.numerics.masking import divide
from jaxnorm.numerics.precision import matmul
from jaxnorm.numerics.rules import FINITE, Frames, NonNegative, Weights
from jaxnorm.numerics.validation import checked
from jaxnorm.transforms.rows import with_one


class WarpEstimate(NamedTuple):
    """The outcome of a search over warps.

    Attributes:
        warp: the best one.
        choice: its place in the list.
        scores: every warp's score per frame.
    """

    warp: Float[Array, ""]
    choice: Int[Array, ""]
    scores: Float[Array, " warps"]


@checked
@jax.jit
def search_warp(
    gmm: Gmm,
    warped: Float[Array, "warps frames dims"],
    warps: Annotated[Float[ArrayLike, " warps"], FINITE],
    states: States = None,
    weights: Weights | None = None,
    *,
    jacobian: NonNegative = 1.0,
) -> WarpEstimate:
    """One speaker's warp: the one with the highest score per frame,

        mean log p(x | state) + jacobian * log det Cov(x) / 2.

    Warping a filterbank has no Jacobian in closed form. If a warp acts on the features as a matrix,
    its log-determinant is half that of their covariance, up to a constant.

    Args:
        gmm: the model.
        warped: the same frames, extracted under each of `warps`.
        warps: the candidates. With no frames, the one nearest to 1 is chosen.
        states: each frame's state, or -1 for none; or `[frames, states]` posteriors. Without them,
            all states are equally likely.
        weights: a weight for each frame, or a mask.
        jacobian: the weight of the second term, without which warps that merely shrink the
            features win. It is left out when frames are too few for a covariance.

    Returns:
        The best warp, and every warp's score.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import Gmm, search_warp
        >>> gmm = Gmm(np.ones((1, 1)), np.zeros((1, 1, 2)), np.ones((1, 1, 2)))
        >>> x = np.random.default_rng(0).normal(size=(9000, 2))
        >>> warps = np.array([0.5, 1.0, 2.0])
        >>> print(search_warp(gmm, warps[:, None, None] * x / 2, warps).warp)
        2.0
    """
    if states is None:  # the whole model is then one mixture
        gmm = Gmm(*(leaf.reshape(1, -1, *leaf.shape[2:]) for leaf in gmm))
        gmm = gmm._replace(weights=gmm.weights / gmm.weights.sum())
    log_likelihoods, scatter = jax.vmap(lambda x: _sums(gmm, x, states, weights))(warped)
    count, warps = scatter[0, -1, -1], jnp.asarray(warps)
    moments = divide(scatter, count)
    covariances = moments[:, :-1, :-1] - outer(moments[:, -1, :-1], moments[:, -1, :-1])
    volumes = jnp.where(has_full_rank(moments).all(), log_det(covariances) / 2, 0)
    scores = divide(log_likelihoods, count) + jacobian * volumes
    choice = jnp.argmin(jnp.where(scores == scores.max(), jnp.abs(warps - 1), jnp.inf))
    return WarpEstimate(jnp.where(jnp.isnan(scores).any(), jnp.nan, warps[choice]), choice, scores)


def _sums(gmm: Gmm, x: Frames, states: States, weights: Weights | None) -> tuple[Array, Array]:
    """The frames' log-likelihood, and the scatter of [x - the model's centre, 1]."""
    frames = labelled(x, states, weights, states=len(gmm.weights))
    share, centre = sharing(gmm, soft=frames.soft), model_centre(gmm)

    def of_block(x: Array, labels: Array, weights: Array) -> tuple[Array, Array]:
        zeta = with_one(x - centre[None])
        return share(x, labels, weights)[1], matmul(zeta.T * weights[None], zeta)

    return frames.sum(of_block)

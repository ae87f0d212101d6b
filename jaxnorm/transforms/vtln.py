"""Vocal tract length normalization: the frequency warp under which a model likes a speaker best."""

from typing import Annotated, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxnorm.gmm.diagonal import Gmm, model_centre
from jaxnorm.gmm.labels import States, labelled
from jaxnorm.gmm.posteriors import sharing
from jaxnorm.numerics.additive import add_statistics
from jaxnorm.numerics.factor import log_det
from jaxnorm.numerics.linalg import has_full_rank, outer
from jaxnorm.numerics.masking import divide
from jaxnorm.numerics.precision import matmul
from jaxnorm.numerics.rules import FINITE, NonNegative, Weights
from jaxnorm.numerics.validation import checked
from jaxnorm.transforms.rows import with_one


class WarpStatistics(NamedTuple):
    """Sums over frames under each warp. Statistics of one model add."""

    log_likelihoods: Float[Array, " warps"]
    scatter: Float[Array, "warps dims+1 dims+1"]  # of [x - the model's centre, 1]

    def __add__(self, other: object) -> Self:
        return add_statistics(self, other)

    def __radd__(self, other: object) -> Self:
        return add_statistics(self, other)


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


@jax.jit
def accumulate_warps(
    gmm: Gmm,
    warped: Float[Array, "warps frames dims"],
    states: States = None,
    weights: Weights | None = None,
) -> WarpStatistics:
    """Score the same frames under every warp. Without `states`, all states are equally likely."""
    if states is None:  # the whole model is then one mixture
        gmm = Gmm(*(leaf.reshape(1, -1, *leaf.shape[2:]) for leaf in gmm))
        gmm = gmm._replace(weights=gmm.weights / gmm.weights.sum())
    centre = model_centre(gmm)

    def of_warp(x: Array) -> WarpStatistics:
        frames = labelled(x, states, weights, states=len(gmm.weights))
        share = sharing(gmm, soft=frames.soft)

        def block_sums(x: Array, labels: Array, weights: Array) -> WarpStatistics:
            zeta = with_one(x - centre[None])
            scatter = matmul(zeta.T * weights[None], zeta)
            return WarpStatistics(share(x, labels, weights)[1], scatter)

        return frames.sum(block_sums)

    return jax.vmap(of_warp)(warped)


@jax.jit
def estimate_warp(
    stats: WarpStatistics, warps: Float[Array, " warps"], *, jacobian: Float[ArrayLike, ""] = 1.0
) -> WarpEstimate:
    """The warp with the highest mean log-likelihood plus `jacobian` times log det(covariance) / 2.

    Warping a filterbank has no Jacobian in closed form, and without one the search favours warps
    that merely shrink the features. If a warp acts on the features as a matrix, its log-determinant
    is half that of their covariance, up to a constant. The term is left out when frames are too few
    for a covariance. With no frames, the warp nearest to 1 is chosen.
    """
    count = stats.scatter[0, -1, -1]
    moments = divide(stats.scatter, count)
    covariances = moments[:, :-1, :-1] - outer(moments[:, -1, :-1], moments[:, -1, :-1])
    volumes = jnp.where(has_full_rank(moments).all(), log_det(covariances) / 2, 0)
    scores = divide(stats.log_likelihoods, count) + jacobian * volumes
    choice = jnp.argmin(jnp.where(scores == scores.max(), jnp.abs(warps - 1), jnp.inf))
    return WarpEstimate(jnp.where(jnp.isnan(scores).any(), jnp.nan, warps[choice]), choice, scores)


@checked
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
    stats = accumulate_warps(gmm, warped, states, weights)
    return estimate_warp(stats, jnp.asarray(warps), jacobian=jacobian)

"""Vocal tract length normalization: the frequency warp under which a model likes a speaker best."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxnorm.errors import InputError
from jaxnorm.gmm.diagonal import Gmm, component_posteriors
from jaxnorm.numerics.factor import log_det
from jaxnorm.numerics.linalg import has_full_rank, outer
from jaxnorm.numerics.masking import divide
from jaxnorm.numerics.precision import matmul
from jaxnorm.numerics.scatter import sum_blocks
from jaxnorm.transforms.frames import labelled, model_centre
from jaxnorm.transforms.rows import with_one


class WarpStatistics(NamedTuple):
    """Sums over frames under each warp. Statistics of one model add, leaf by leaf."""

    log_likelihoods: Float[Array, " warps"]
    scatter: Float[Array, "warps dims+1 dims+1"]  # of [x - the model's centre, 1]


class WarpEstimate(NamedTuple):
    """The best warp, its place in the list, and every warp's score per frame."""

    warp: Float[Array, ""]
    choice: Int[Array, ""]
    scores: Float[Array, " warps"]


@jax.jit
def accumulate_warps(
    gmm: Gmm,
    warped: Float[Array, "warps frames dims"],
    states: Int[Array, " frames"] | None = None,
    weights: Float[Array, " frames"] | None = None,
) -> WarpStatistics:
    """Score the same frames under every warp. Without `states`, all states are equally likely."""
    centre = model_centre(gmm)

    def block_sums(weights: Array, x: Array, labels: Array) -> WarpStatistics:
        if states is None:
            scores = jax.nn.logsumexp(gmm.log_likelihoods(x), axis=1) - jnp.log(gmm.weights.sum())
        else:
            scores = component_posteriors(gmm, x, labels)[1]
        zeta = with_one(x - centre)
        return WarpStatistics(jnp.sum(weights * scores), matmul(zeta.T * weights, zeta))

    def of_warp(x: Array) -> WarpStatistics:
        labels = jnp.zeros(len(x), int) if states is None else states
        x, labels, kept = labelled(x, labels, weights, len(centre))
        return sum_blocks(block_sums, kept, x, labels)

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
    warps = jnp.asarray(warps)
    if warps.shape != stats.log_likelihoods.shape:
        raise InputError(
            f"got {warps.size} warps for {len(stats.log_likelihoods)} versions of the features"
        )
    count = stats.scatter[0, -1, -1]
    moments = divide(stats.scatter, count)
    covariances = moments[:, :-1, :-1] - outer(moments[:, -1, :-1], moments[:, -1, :-1])
    volumes = jnp.where(has_full_rank(moments).all(), log_det(covariances) / 2, 0)
    scores = divide(stats.log_likelihoods, count) + jacobian * volumes
    choice = jnp.argmin(jnp.where(scores == scores.max(), jnp.abs(warps - 1), jnp.inf))
    return WarpEstimate(warps[choice], choice, scores)


def search_warp(
    gmm: Gmm,
    warped: Float[Array, "warps frames dims"],
    warps: Float[ArrayLike, " warps"],
    states: Int[Array, " frames"] | None = None,
    weights: Float[Array, " frames"] | None = None,
    *,
    jacobian: Float[ArrayLike, ""] = 1.0,
) -> WarpEstimate:
    """One speaker's warp, from features extracted under each of `warps`. See `estimate_warp`."""
    stats = accumulate_warps(gmm, warped, states, weights)
    return estimate_warp(stats, jnp.asarray(warps), jacobian=jacobian)

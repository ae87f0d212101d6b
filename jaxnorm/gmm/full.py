"""States that are single Gaussians with full covariances."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxnorm.gmm.diagonal import LOG_2PI, Gmm, state_means
from jaxnorm.gmm.statistics import Moments
from jaxnorm.numerics.factor import eye_like
from jaxnorm.numerics.linalg import diagonal, has_full_rank, outer, symmetric, whitener
from jaxnorm.numerics.masking import divide, masked
from jaxnorm.numerics.precision import as_float, einsum, matmul
from jaxnorm.numerics.scatter import pair_products


class FullGaussians(NamedTuple):
    means: Float[Array, "states dims"]
    covariances: Float[Array, "states dims dims"]

    def log_likelihoods(self, x: Float[Array, "frames dims"]) -> Float[Array, "frames states"]:
        """log p(x_t | state) for every frame and state."""
        return expand_full(self).log_likelihoods(x)

    def diagonal(self) -> Gmm:
        """The states without their correlations. Its moments are about the same means."""
        weights = jnp.ones((len(self.means), 1), self.means.dtype)
        return Gmm(weights, self.means[:, None], diagonal(self.covariances)[:, None])


class ExpandedFull(NamedTuple):
    """`FullGaussians` whose log-densities are linear in the pairs of `[x - centre, 1]`."""

    centre: Float[Array, " dims"]
    coefficients: Float[Array, "states pairs"]

    def log_likelihoods(self, x: Float[Array, "frames dims"]) -> Float[Array, "frames states"]:
        chex.assert_shape(x, (None, len(self.centre)))
        z = jnp.pad(as_float(x) - self.centre, ((0, 0), (0, 1)), constant_values=1)
        return matmul(self.coefficients, pair_products(z)).T


@jax.jit
def expand_full(model: FullGaussians) -> ExpandedFull:
    chex.assert_rank(model, [2, 3])
    dims = model.means.shape[1]
    centre = jax.lax.stop_gradient(model.means.mean(axis=0))
    whiten = whitener(model.covariances)
    shift = einsum("sij,sj->si", whiten, centre - model.means)
    standardize = jnp.concatenate([whiten, shift[..., None]], axis=-1)
    first, second = np.triu_indices(dims + 1)
    form = matmul(standardize.mT, standardize)[:, first, second]
    constant = jnp.log(diagonal(whiten)).sum(axis=-1) - dims * LOG_2PI / 2
    return ExpandedFull(
        centre, jnp.where(first == second, -form / 2, -form).at[:, -1].add(constant)
    )


def merge_components(gmm: Gmm) -> FullGaussians:
    """Each state's mixture as one Gaussian of the same mean and covariance."""
    means = state_means(gmm)
    offsets = gmm.means - means[:, None]
    between = einsum("smi,smj->sij", gmm.weights[..., None] * offsets, offsets)
    within = einsum("sm,smi->si", gmm.weights, gmm.variances)
    within = jnp.where(within > 0, within, 1)  # a state with no weight at all is padding
    return FullGaussians(means, between + within[..., None] * eye_like(between))


@jax.jit
def accumulate_full(
    model: FullGaussians,
    x: Float[Array, "frames dims"],
    states: Int[Array, " frames"],
    weights: Float[Array, " frames"] | None = None,
) -> Moments:
    """Full moments about the model's means, with one component, and the exact log-likelihood."""
    x, weights = masked(x, weights)
    states = jnp.where(weights != 0, states, 0)
    residual = x - model.means[states]
    first = weights[:, None] * residual
    count, first, second = (
        jax.ops.segment_sum(term, states, len(model.means))
        for term in (weights, first, outer(first, residual))
    )
    whiten = whitener(model.covariances)
    constant = jnp.log(diagonal(whiten)).sum(axis=-1) - x.shape[1] * LOG_2PI / 2
    log_likelihood = jnp.sum(count * constant) - jnp.sum(matmul(whiten, second) * whiten) / 2
    return Moments(count[:, None], first[:, None], second[:, None], log_likelihood)


@jax.jit
def em_update_full(
    model: FullGaussians, moments: Moments, *, shrinkage: ArrayLike = 50.0
) -> FullGaussians:
    """The M step, from full moments with one component about the model's means.

    Each covariance counts `shrinkage` extra frames of the pooled within-state covariance. A state
    with no frames keeps its parameters, and one whose estimate is singular keeps its covariance.
    """
    chex.assert_shape(moments.second, (len(model.means), 1, *model.covariances.shape[1:]))
    count, first = moments.count, moments.first[:, 0]
    step = divide(first, count)
    scatter = symmetric(moments.second[:, 0] - outer(first, step))
    pooled = divide(scatter.sum(axis=0), count.sum())
    covariances = divide(scatter + shrinkage * pooled, count[..., None] + shrinkage)
    usable = (count[:, 0] > 0) & has_full_rank(covariances)
    covariances = jnp.where(usable[:, None, None], covariances, model.covariances)
    return FullGaussians(model.means + step, covariances)

"""Sufficient statistics of a mixture, taken about its own means.

Residuals x - mu keep float32 accurate wherever the data lie, and each update becomes a step from
the present model. Statistics of one model add, leaf by leaf.
"""

from functools import partial
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxnorm.gmm.diagonal import Gmm, coefficients, component_posteriors, powers, state_means
from jaxnorm.numerics.masking import masked
from jaxnorm.numerics.precision import einsum


class Moments(NamedTuple):
    """Sums over frames of gamma, gamma (x - mu) and gamma (x - mu)^2 for each Gaussian.

    Full moments hold the outer product (x - mu)(x - mu)^T in `second`.
    """

    count: Float[Array, "states components"]  # type: ignore[assignment]
    first: Float[Array, "states components dims"]
    second: Float[Array, "states components dims *dims"]
    log_likelihood: Float[Array, ""]


@partial(jax.jit, static_argnames="full")
def accumulate_moments(
    gmm: Gmm,
    x: Float[Array, "frames dims"],
    states: Int[Array, " frames"],
    weights: Float[Array, " frames"] | None = None,
    *,
    full: bool = False,
) -> Moments:
    """Moments of frames that are labelled with states.

    For soft labels, repeat a frame once for each of its states with the posterior as its weight.
    """
    x, weights = masked(x, weights)
    states = jnp.where(weights != 0, states, 0)
    gamma, log_likelihoods = component_posteriors(gmm, x, states)
    gamma = gamma * weights[:, None]
    residual = x[:, None] - gmm.means[states]
    first = gamma[..., None] * residual
    second = first[..., None] * residual[..., None, :] if full else first * residual
    total = partial(jax.ops.segment_sum, segment_ids=states, num_segments=len(gmm.weights))
    return Moments(total(gamma), total(first), total(second), jnp.sum(weights * log_likelihoods))


@partial(jax.jit, static_argnames="full")
def accumulate_runs(
    gmm: Gmm,
    x: Float[Array, "runs frames dims"],
    states: Int[Array, " runs"],
    weights: Float[Array, "runs frames"],
    *,
    full: bool = False,
) -> Moments:
    """`accumulate_moments` for frames sorted into runs of one state, as two matrix products."""
    chex.assert_shape(x, (*weights.shape, gmm.means.shape[-1]))
    dims = x.shape[-1]
    centre = state_means(gmm)[:, None]
    z = jnp.where(weights[..., None] != 0, x - centre[states], 0)
    terms = powers(z)
    joint = einsum("rmk,rtk->rmt", coefficients(gmm, centre)[states], terms)
    log_likelihoods = jax.nn.logsumexp(joint, axis=1)
    gamma = jnp.exp(joint - log_likelihoods[:, None]) * weights[:, None]
    total = partial(jax.ops.segment_sum, segment_ids=states, num_segments=len(gmm.weights))
    sums = total(einsum("rmt,rtk->rmk", gamma, terms))
    count, first, second = sums[..., 0], sums[..., 1 : dims + 1], sums[..., dims + 1 :]
    if full:
        second = total(einsum("rmtd,rte->rmde", gamma[..., None] * z[:, None], z))
    about_centre = Moments(count, first, second, jnp.sum(weights * log_likelihoods))
    return recentre(about_centre, gmm.means - centre)


def recentre(moments: Moments, shift: Float[Array, "states components dims"]) -> Moments:
    """The same moments about means that have moved by `shift`."""
    first = moments.first - moments.count[..., None] * shift
    if moments.second.ndim > moments.first.ndim:
        cross = shift[..., :, None] * moments.first[..., None, :]
        cross += first[..., :, None] * shift[..., None, :]
    else:
        cross = shift * (moments.first + first)
    return moments._replace(first=first, second=moments.second - cross)

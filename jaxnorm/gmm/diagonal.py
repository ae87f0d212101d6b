"""Diagonal-covariance Gaussian mixtures, one per state."""

import math
from functools import reduce
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxnorm.numerics.masking import LOG_ZERO, divide
from jaxnorm.numerics.precision import as_float, einsum, matmul

_FEW_COMPONENTS = 32
LOG_2PI = math.log(2 * math.pi)


class Gmm(NamedTuple):
    """A mixture for each state. Unused components have weight 0 and any positive variance."""

    weights: Float[Array, "states components"]
    means: Float[Array, "states components dims"]
    variances: Float[Array, "states components dims"]

    def log_likelihoods(self, x: Float[Array, "frames dims"]) -> Float[Array, "frames states"]:
        """log p(x_t | state) for every frame and state."""
        return expand(self).log_likelihoods(x)


class Expanded(NamedTuple):
    """A `Gmm` whose log-densities are linear in `[1, z, z^2]`, where z = x - centre."""

    centre: Float[Array, " dims"]
    coefficients: Float[Array, "states components terms"]

    def log_likelihoods(self, x: Float[Array, "frames dims"]) -> Float[Array, "frames states"]:
        chex.assert_shape(x, (None, len(self.centre)))
        # With frames innermost, the sum over components runs on whole vectors.
        joint = einsum("smk,tk->smt", self.coefficients, powers(as_float(x) - self.centre))
        return sum_components(joint).T


def sum_components(
    joint: Float[Array, "states components frames"],
) -> Float[Array, "states frames"]:
    """The log-sum-exp over components. Written out for a few, it fuses into one loop."""
    if joint.shape[1] > _FEW_COMPONENTS:
        return jax.nn.logsumexp(joint, axis=1)
    parts = jnp.unstack(joint, axis=1)
    top = jax.lax.stop_gradient(reduce(jnp.maximum, parts))
    return top + jnp.log(reduce(jnp.add, (jnp.exp(part - top) for part in parts)))


def powers(z: Float[Array, "*frames dims"]) -> Float[Array, "*frames terms"]:
    """`[1, z, z^2]`."""
    return jnp.concatenate([jnp.ones_like(z[..., :1]), z, z * z], axis=-1)


def log_weights(weights: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.where(weights > 0, jnp.log(jnp.where(weights > 0, weights, 1)), LOG_ZERO)


def state_means(gmm: Gmm) -> Float[Array, "states dims"]:
    return einsum("sm,smd->sd", gmm.weights, gmm.means)


def coefficients(gmm: Gmm, centre: Float[Array, "*#states 1 dims"]) -> Array:
    """The weights of `powers(x - centre)` in each component's weighted log-density."""
    means, precisions = gmm.means - centre, 1 / gmm.variances
    constant = log_weights(gmm.weights) - 0.5 * jnp.sum(
        LOG_2PI + jnp.log(gmm.variances) + means * means * precisions, axis=-1
    )
    return jnp.concatenate([constant[..., None], means * precisions, -0.5 * precisions], axis=-1)


def expand(gmm: Gmm) -> Expanded:
    chex.assert_rank(gmm, [2, 3, 3])
    centre = jax.lax.stop_gradient(divide(state_means(gmm).sum(0), gmm.weights.sum()))
    return Expanded(centre, coefficients(gmm, centre[None, None]))


def component_posteriors(
    gmm: Gmm, x: Float[Array, "frames dims"], states: Int[Array, " frames"]
) -> tuple[Float[Array, "frames components"], Float[Array, " frames"]]:
    """p(component | x_t, state_t), and log p(x_t | state_t)."""
    chex.assert_shape(x, (len(states), gmm.means.shape[-1]))
    constant = log_weights(gmm.weights) - 0.5 * jnp.sum(LOG_2PI + jnp.log(gmm.variances), axis=-1)
    distance = jnp.square(x[:, None] - gmm.means[states]) * (1 / gmm.variances)[states]
    joint = constant[states] - 0.5 * matmul(distance, jnp.ones(x.shape[1], distance.dtype))
    return jax.nn.softmax(joint, axis=1), jax.nn.logsumexp(joint, axis=1)

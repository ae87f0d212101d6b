"""Diagonal-covariance Gaussian mixtures, one per state."""

import math
from functools import reduce
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float

from jaxnorm.numerics.masking import LOG_ZERO, divide
from jaxnorm.numerics.precision import as_float, einsum
from jaxnorm.numerics.rules import ANYTHING, FINITE, NON_NEGATIVE, POSITIVE, Frames
from jaxnorm.numerics.validation import checked

_FEW_COMPONENTS = 32
# The rounding that expanding (x - mu)^2 may leave in it, as a share of the variance.
_MOST_ROUNDING = 1e-3
LOG_2PI = math.log(2 * math.pi)

Joint = Float[Array, "states components frames"]  # log w_m + log N(x_t; mu_m, sigma_m^2)


class Gmm(NamedTuple):
    """A mixture for each state. For a lone one, such as scikit-learn's, index with `[None]`.

    A gradient step can make a weight or a variance negative: train an `UnconstrainedGmm`.

    Attributes:
        weights: `[states, components]`. An unused component has weight 0.
        means: `[states, components, dims]`.
        variances: `[states, components, dims]`, positive in unused components too.
    """

    weights: Annotated[Float[Array, "states components"], NON_NEGATIVE]
    means: Annotated[Float[Array, "states components dims"], FINITE]
    variances: Annotated[Float[Array, "states components dims"], POSITIVE]

    @checked
    def log_likelihoods(self, x: Annotated[Frames, ANYTHING]) -> Float[Array, "frames states"]:
        """log p(x_t | state) for every frame and state. A frame with NaN gets NaN."""
        return _log_likelihoods(self, x)


class Expanded(NamedTuple):
    """A `Gmm` whose log-densities are linear in `[1, z, z^2]`, where z = x - centre."""

    centre: Float[Array, " dims"]
    coefficients: Float[Array, "states components terms"]

    def log_likelihoods(self, x: Float[Array, "frames dims"]) -> Float[Array, "frames states"]:
        return sum_components(self.joint(x)).T

    def joint(self, x: Frames) -> Joint:
        # With frames innermost, the sum over components runs on whole vectors.
        return einsum("smk,tk->smt", self.coefficients, powers(as_float(x) - self.centre[None]))


def sum_components(joint: Joint) -> Float[Array, "states frames"]:
    """The log-sum-exp over components. Written out for a few, it fuses into one loop."""
    if joint.shape[1] > _FEW_COMPONENTS:
        return jax.nn.logsumexp(joint, axis=1)
    parts = jnp.unstack(joint, axis=1)
    top = jax.lax.stop_gradient(reduce(jnp.maximum, parts))
    return top + jnp.log(reduce(jnp.add, (jnp.exp(part - top) for part in parts)))


def powers(z: Float[Array, "..."], axis: int = -1) -> Float[Array, "..."]:
    """`[1, z, z^2]` along the axis of the dimensions."""
    ones = jnp.ones_like(jax.lax.slice_in_dim(z, 0, 1, axis=axis))
    return jnp.concatenate([ones, z, z * z], axis=axis)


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


def model_centre(gmm: Gmm) -> Float[Array, " dims"]:
    """The mean of the states' means: a point near the data that all speakers share."""
    return divide(state_means(gmm).sum(axis=0), gmm.weights.sum())


def expand(gmm: Gmm) -> Expanded:
    centre = jax.lax.stop_gradient(model_centre(gmm))
    return Expanded(centre, coefficients(gmm, centre[None, None]))


def is_spread_out(gmm: Gmm) -> Bool[Array, ""]:
    """Whether a Gaussian lies so many of its deviations from the centre that `expand` loses it."""
    gmm = jax.lax.stop_gradient(gmm)
    squares = jnp.square(gmm.means - model_centre(gmm)[None, None]) / gmm.variances
    rounding = jnp.finfo(squares.dtype).eps * jnp.where(gmm.weights[..., None] > 0, squares, 0)
    return _any(rounding > _MOST_ROUNDING)


@custom_vmap
def _any(flags: Array) -> Array:
    return flags.any()


@_any.def_vmap
def _any_in_batch(_size: int, _mapped: list[bool], flags: Array) -> tuple[Array, bool]:
    # A `cond` whose answer differs within a batch would run both of its branches.
    return _any(flags), False


def direct_joint(gmm: Gmm, x: Frames) -> Joint:
    """From each residual, a dimension at a time: slower than `expand`, but exact."""

    def add_dimension(joint: Joint, dimension: tuple[Array, ...]) -> tuple[Joint, None]:
        column, means, variances = dimension
        residuals = column[None, None] - means[..., None]
        return joint - residuals * residuals * (0.5 / variances)[..., None], None

    peaks = log_peaks(gmm).astype(jnp.result_type(x, *gmm))
    start = jnp.broadcast_to(peaks[..., None], (*peaks.shape, len(x)))
    dimensions = tuple(jnp.moveaxis(a, -1, 0) for a in (x, gmm.means, gmm.variances))
    return jax.lax.scan(jax.checkpoint(add_dimension), start, dimensions)[0]


def log_joint(gmm: Gmm, x: Frames, spread_out: Bool[Array, ""]) -> Joint:
    return jax.lax.cond(spread_out, lambda: direct_joint(gmm, x), lambda: expand(gmm).joint(x))


@jax.jit
def _log_likelihoods(gmm: Gmm, x: Frames) -> Float[Array, "frames states"]:
    return sum_components(log_joint(gmm, as_float(x), is_spread_out(gmm))).T


def log_peaks(gmm: Gmm) -> Float[Array, "states components"]:
    """Each Gaussian's weighted log-density at its own mean."""
    return log_weights(gmm.weights) - 0.5 * jnp.sum(LOG_2PI + jnp.log(gmm.variances), axis=-1)

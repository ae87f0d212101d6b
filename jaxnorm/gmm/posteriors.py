"""How a block of labelled frames is shared among the Gaussians.

A sharing is made once from the model, outside the loop over blocks.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxnorm.gmm.diagonal import Gmm, is_spread_out, log_joint, log_peaks
from jaxnorm.numerics.precision import matmul

# From a block to gamma, and to the weighted sum of the frames' log-likelihoods.
Sharing = Callable[[Array, Array, Array], tuple[Array, Float[Array, ""]]]


def hard_sharing(gmm: Gmm) -> Sharing:
    """Gamma is `[frames, components]`, over the Gaussians of each frame's own state."""
    peaks, precisions = log_peaks(gmm), 1 / gmm.variances

    def share(x: Array, states: Array, weights: Array) -> tuple[Array, Array]:
        distance = jnp.square(x[:, None] - gmm.means[states]) * precisions[states]
        joint = peaks[states] - 0.5 * matmul(distance, jnp.ones(x.shape[1], distance.dtype))
        gamma = jax.nn.softmax(joint, axis=1) * weights[:, None]
        return gamma, jnp.sum(weights * jax.nn.logsumexp(joint, axis=1))

    return share


def soft_sharing(gmm: Gmm) -> Sharing:
    """Gamma is `[states, components, frames]`."""
    spread_out = is_spread_out(gmm)

    def share(x: Array, occupancy: Array, _weights: Array) -> tuple[Array, Array]:
        joint = log_joint(gmm, x, spread_out)
        top = jax.lax.stop_gradient(joint.max(axis=1))
        shares = jnp.exp(joint - top[:, None])
        total = shares.sum(axis=1)
        gamma = shares * (occupancy.T / total)[:, None]
        return gamma, jnp.sum(occupancy.T * (top + jnp.log(total)))

    return share


def sharing(gmm: Gmm, *, soft: bool) -> Sharing:
    return soft_sharing(gmm) if soft else hard_sharing(gmm)

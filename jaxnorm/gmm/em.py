"""Maximum-likelihood updates and mixture growth, at a fixed padded size."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Int

from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.gmm.statistics import Moments
from jaxnorm.numerics.masking import divide

# How far the halves of a split component move apart, in standard deviations each.
_SPLIT_STEP = 0.2


@jax.jit
def em_update(
    gmm: Gmm,
    moments: Moments,
    *,
    variance_floor: ArrayLike = 0.0,
    smoothing: ArrayLike = 0.0,
    min_count: ArrayLike = 0.0,
) -> Gmm:
    """The M step. A state that no frame visits keeps its parameters.

    Args:
        variance_floor: the least variance, as a share of the mean variance of all components.
        smoothing: frames of that mean variance which are added to each component's own.
        min_count: components with fewer frames are dropped, but never a state's largest.
    """
    count = moments.count[..., None]
    step = divide(moments.first, count)
    scatter = jnp.maximum(moments.second - moments.first * step, 0)
    pooled = divide(scatter.sum((0, 1)), count.sum())
    variances = jnp.maximum(
        divide(scatter + smoothing * pooled, count + smoothing), variance_floor * pooled
    )
    # A dimension that never varies has no estimate.
    variances = jnp.where(variances > _rounding(gmm, moments), variances, gmm.variances)
    kept = (moments.count >= min_count) | (moments.count == moments.count.max(1, keepdims=True))
    mass = jnp.where(kept, moments.count, 0)
    total = mass.sum(1, keepdims=True)
    weights = jnp.where(total > 0, divide(mass, total), gmm.weights)
    return Gmm(weights, gmm.means + step, jnp.where(count > 0, variances, gmm.variances))


def _rounding(gmm: Gmm, moments: Moments) -> Array:
    """The variance that rounding alone leaves in the moments."""
    eps = jnp.finfo(gmm.means.dtype).eps
    return 8 * eps * divide(moments.second, moments.count[..., None]) + (8 * eps * gmm.means) ** 2


@jax.jit
def split_components(gmm: Gmm, targets: Int[Array, " states"]) -> Gmm:
    """Split each state's heaviest components, once each at most, toward `targets` of them."""

    def split(weights: Array, means: Array, variances: Array, target: Array) -> Gmm:
        order, slot = jnp.argsort(-weights), jnp.arange(len(weights))
        used = jnp.sum(weights > 0)
        splits = jnp.clip(jnp.minimum(target, len(weights)) - used, 0, used)
        parent, child = slot < splits, (slot >= used) & (slot < used + splits)
        source = order[jnp.where(child, slot - used, slot)]
        side = parent.astype(means.dtype) - child.astype(means.dtype)
        return Gmm(
            weights[source] * jnp.where(parent | child, 0.5, 1),
            means[source] + _SPLIT_STEP * side[:, None] * jnp.sqrt(variances[source]),
            variances[source],
        )

    return jax.vmap(split)(*gmm, targets)

"""Maximum-likelihood updates and mixture growth, at a fixed padded size."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.gmm.settings import FrameCount, VarianceSetting
from jaxnorm.gmm.statistics import Moments, diagonal_moments
from jaxnorm.numerics.masking import divide
from jaxnorm.numerics.validation import checked

# How far the halves of a split component move apart, in standard deviations each.
_SPLIT_STEP = 0.2


@checked
@jax.jit
def em_update(
    gmm: Gmm,
    moments: Moments,
    *,
    variance_floor: VarianceSetting = 0.0,
    smoothing: VarianceSetting = 0.0,
    min_count: FrameCount = 0.0,
    state_smoothing: FrameCount = 0.0,
) -> Gmm:
    """The M step. With n, f and s the count, first and second moments of a Gaussian,

        mu' = mu + f / n        sigma'^2 = s / n - (f / n)^2.

    Args:
        gmm: the model under which the moments were gathered.
        moments: diagonal or full.
        variance_floor: the least variance, as a share of the mean variance of all components.
        smoothing: frames of that mean variance which are added to each component's own.
        min_count: components with fewer frames are dropped, but never a state's largest.
        state_smoothing: frames of the mean variance of its state's components which are added
            too. That mean itself counts as many frames of the mean of all.

    Returns:
        The new model. A state that no frame visits keeps its parameters.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import Gmm, accumulate_moments, em_update
        >>> gmm = Gmm(np.ones((1, 1)), np.zeros((1, 1, 2)), np.ones((1, 1, 2)))
        >>> x = np.array([[1.0, 2.0], [3.0, 6.0]])
        >>> new = em_update(gmm, accumulate_moments(gmm, x, None))
        >>> print(new.means, new.variances)
        [[[2. 4.]]] [[[1. 4.]]]
    """
    moments = diagonal_moments(moments)
    variance_floor, smoothing = (jnp.array(a, ndmin=3) for a in (variance_floor, smoothing))
    count = moments.count[..., None]
    step = divide(moments.first, count)
    scatter = jnp.maximum(moments.second - moments.first * step, 0)
    pooled = divide(scatter.sum((0, 1), keepdims=True), count.sum())
    of_state = divide(
        scatter.sum(1, keepdims=True) + state_smoothing * pooled,
        count.sum(1, keepdims=True) + state_smoothing,
    )
    smoothed = scatter + smoothing * pooled + state_smoothing * of_state
    variances = divide(smoothed, count + smoothing + state_smoothing)
    variances = jnp.maximum(variances, variance_floor * pooled)
    # A dimension that never varies has no estimate.
    known = (variances > _rounding(gmm, moments)) & _varies(gmm, moments, scatter)
    variances = jnp.where(known, variances, gmm.variances)
    kept = (moments.count >= min_count) | (moments.count == moments.count.max(1, keepdims=True))
    mass = jnp.where(kept, moments.count, 0)
    total = mass.sum(1, keepdims=True)
    weights = jnp.where(total > 0, divide(mass, total), gmm.weights)
    return Gmm(weights, gmm.means + step, jnp.where(count > 0, variances, gmm.variances))


def _rounding(gmm: Gmm, moments: Moments) -> Array:
    """The variance that rounding alone leaves in the moments."""
    eps = jnp.finfo(gmm.means.dtype).eps
    return 8 * eps * divide(moments.second, moments.count[..., None]) + (8 * eps * gmm.means) ** 2


def _varies(gmm: Gmm, moments: Moments, scatter: Array) -> Bool[Array, "1 1 dims"]:
    """Judged over all Gaussians, as one that took rounding for a variance would win all frames."""
    eps, count = jnp.finfo(gmm.means.dtype).eps, moments.count[..., None]
    rounding = 64 * eps * moments.second + count * eps**2 * (gmm.variances + 4 * gmm.means**2)
    return scatter.sum((0, 1), keepdims=True) > rounding.sum((0, 1), keepdims=True)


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

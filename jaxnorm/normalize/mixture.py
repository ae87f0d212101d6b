"""Gaussianization through a mixture's CDF: the double Gaussian of Liu, Dai, Li and Wang.

Inside, arrays are `[components, dims, frames]`, so that sums over components run on whole vectors.
"""

from collections.abc import Callable
from functools import partial, reduce
from statistics import NormalDist
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxnorm.normalize.fitted import apply_masked, framewise
from jaxnorm.normalize.moments import fit_mvn
from jaxnorm.numerics.masking import divide, masked
from jaxnorm.numerics.normal import inverse_log_tail, log_hazard, log_tail
from jaxnorm.numerics.precision import as_float
from jaxnorm.numerics.rules import FINITE, Batch, BatchMask, Frames, Weights, at_least
from jaxnorm.numerics.validation import checked

# As a share of the data's variance.
_VARIANCE_FLOOR = 1e-3
# A component that no frame visits keeps its place, and a finite logit.
_LEAST_COUNT = 1e-10
# The square of this many deviations still fits in float32.
_FARTHEST = 1e18

_Components = Annotated[int, at_least(1)]
_Steps = Annotated[Int[ArrayLike, ""], at_least(0)]
_Parameter = Annotated[Float[Array, "components dims"], FINITE]


class MixtureCdf(NamedTuple):
    """y = Phi^-1(sum_k c_k Phi((x - mu_k) / sigma_k)), eqs. 4 and 5.

    Any finite parameters are valid, so an optimizer may move them freely.

    Attributes:
        logits: `[components, dims]`, whose softmax over components is c.
        means: `[components, dims]`, mu.
        log_scales: `[components, dims]`, the logarithm of sigma.
    """

    logits: _Parameter
    means: _Parameter
    log_scales: _Parameter

    @checked
    def apply(self, x: Batch, mask: BatchMask | None = None) -> Batch:
        """The normalized frames of `[..., dims]`, with 0 where the mask is false."""
        return framewise(partial(_apply, self), x, mask)

    @checked
    def invert(self, y: Batch, mask: BatchMask | None = None) -> Batch:
        """The frames that `apply` takes to `y`."""
        return framewise(partial(_invert, self), y, mask)

    @checked
    def log_derivative(self, x: Batch, mask: BatchMask | None = None) -> Batch:
        """log dy/dx, whose sum over dimensions is the log-determinant of the Jacobian."""
        return framewise(partial(_log_derivative, self), x, mask)


def _nearer_tails(mixture: MixtureCdf, x: Array) -> tuple[Array, Array, Array]:
    """The side of the median that x is on, its distances out that way, and log c_k Q(distance)."""
    log_weights = jax.nn.log_softmax(mixture.logits, axis=0)[..., None]
    z = (as_float(x).T[None] - mixture.means[..., None]) * jnp.exp(-mixture.log_scales)[..., None]
    z = jnp.where(jnp.isfinite(x).T[None], jnp.clip(z, -_FARTHEST, _FARTHEST), jnp.nan)
    # Both sides give the same value near the median, so a rough CDF is enough to choose.
    rough = reduce(jnp.add, jnp.exp(log_weights) * z / (1 + jnp.abs(z)))
    side = jnp.where(rough > 0, 1, -1).astype(z.dtype)
    return side, side[None] * z, log_weights + log_tail(side[None] * z)


def _log_sum(terms: Float[Array, "components dims frames"]) -> Float[Array, "dims frames"]:
    top = lax.stop_gradient(reduce(jnp.maximum, terms))
    return top + jnp.log(reduce(jnp.add, jnp.exp(terms - top[None])))


def _shares(terms: Float[Array, "components dims frames"]) -> Array:
    """The softmax over components."""
    odds = jnp.exp(terms - lax.stop_gradient(reduce(jnp.maximum, terms))[None])
    return odds / reduce(jnp.add, odds)[None]


@jax.jit
def _apply(mixture: MixtureCdf, x: Array) -> Array:
    side, _, tails = _nearer_tails(mixture, x)
    return (side * inverse_log_tail(_log_sum(tails))).T


@jax.jit
def _log_derivative(mixture: MixtureCdf, x: Array) -> Array:
    """log(p(x) / phi(y)), as a ratio of hazards so that nothing cancels in the tails."""
    _, z, tails = _nearer_tails(mixture, x)
    tail = _log_sum(tails)
    hazard = _log_sum((tails - tail[None]) + log_hazard(z) - mixture.log_scales[..., None])
    return (hazard - log_hazard(inverse_log_tail(tail))).T


@jax.jit
def _invert(mixture: MixtureCdf, y: Array) -> Array:
    """Bisection between the components' own inverses, with an implicit derivative."""
    y = as_float(y)
    each = mixture.means[:, None] + jnp.exp(mixture.log_scales)[:, None] * y[None]
    each = lax.stop_gradient(each)

    def bisect(excess: Callable[[Array], Array], low: Array) -> Array:
        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, width = bracket[0], bracket[1] / 2
            return jnp.where(excess(low + width) < 0, low + width, low), width

        halvings = jnp.finfo(low.dtype).nmant + 8
        return lax.fori_loop(0, halvings, halve, (low, each.max(axis=0) - low))[0]

    return lax.custom_root(
        lambda x: _apply(mixture, x) - y,
        each.min(axis=0),
        bisect,
        lambda slope, change: divide(change, slope(jnp.ones_like(change))),
    )


@checked
def fit_double_gaussianize(
    x: Frames, mask: Weights | None = None, *, components: _Components = 2, steps: _Steps = 5
) -> MixtureCdf:
    """Fit a mixture to each dimension by `steps` steps of EM. Over the N frames x_i,

        gamma_ki = c_k N(x_i; mu_k, psi_k) / p(x_i),    gamma_k = sum_i gamma_ki   (eqs. 7 and 8)
        c_k' = gamma_k / N,    mu_k' = sum_i gamma_ki x_i / gamma_k               (eqs. 9 and 10)
        psi_k' = sum_i gamma_ki (x_i - mu_k')^2 / gamma_k.                        (eq. 11)

    The paper gives no start. Here the components start with equal weights and variances at even
    quantiles of the data's normal fit, and variances stay above a thousandth of the data's. Eq. 11
    is taken about the new mean. `steps` may be traced, for `vmap`; reverse-mode differentiation
    through the fit needs a Python int, as JAX must know a loop's length to reverse it.

    Args:
        x: `[frames, dims]`.
        mask: `[frames]`, true for the real frames, or a weight for each.
        components: the Gaussians in each dimension's mixture.
        steps: the steps of EM.

    Returns:
        A `MixtureCdf`, which applies to new data.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import fit_double_gaussianize
        >>> x = np.array([[1.0], [2.0], [4.0], [9.0]])
        >>> print(fit_double_gaussianize(x, steps=20).means.round(1).T)  # 9 stands alone
        [[2.3 9. ]]
    """
    static = ("components", "steps") if isinstance(steps, int) else ("components",)
    return jax.jit(_fit, static_argnames=static)(x, mask, components=components, steps=steps)


def _fit(x: Array, mask: Array | None, *, components: int, steps: ArrayLike) -> MixtureCdf:
    standard = fit_mvn(x, mask)
    x, weights = masked(x, mask)
    z = masked(standard.apply(x), mask)[0].T
    centres = np.array([NormalDist().inv_cdf((k + 0.5) / components) for k in range(components)])
    start = (np.ones(components), centres, np.full(components, 1 - np.mean(centres**2)))
    counts, means, variances = lax.fori_loop(
        0,
        steps,
        lambda _, model: _em_step(z, weights, *model),
        tuple(jnp.tile(jnp.asarray(one, z.dtype)[:, None], (1, len(z))) for one in start),
    )
    scale = standard.scale[None]
    return MixtureCdf(
        jax.nn.log_softmax(jnp.log(counts), axis=0),
        standard.mean[None] + scale * means,
        jnp.log(scale) + 0.5 * jnp.log(variances),
    )


def _em_step(
    z: Float[Array, "dims frames"], weights: Array, gamma_k: Array, mu: Array, psi: Array
) -> tuple[Array, Array, Array]:
    """Eqs. 7-11. The weights c_k are kept as gamma_k, since N cancels in eq. 7."""
    residual = z[None] - mu[..., None]
    log_peak = jnp.log(gamma_k) - 0.5 * jnp.log(psi)
    log_joint = log_peak[..., None] - (0.5 / psi)[..., None] * residual**2
    gamma_ki = _shares(log_joint) * weights[None, None]  # eq. 7
    gamma_k = jnp.maximum(gamma_ki.sum(axis=-1), _LEAST_COUNT)  # eq. 8
    step = jnp.sum(gamma_ki * residual, axis=-1) / gamma_k  # eq. 10, less mu
    new_psi = jnp.sum(gamma_ki * residual**2, axis=-1) / gamma_k - step**2  # eq. 11
    new_psi = jnp.maximum(new_psi, _VARIANCE_FLOOR)
    return gamma_k, mu + step, jnp.where(gamma_k > _LEAST_COUNT, new_psi, psi)


@checked
def double_gaussianize(
    x: Frames, mask: Weights | None = None, *, components: _Components = 2, steps: _Steps = 5
) -> Frames:
    """Make each dimension standard normal through the CDF of a mixture fitted to it.

        y = Phi^-1(sum_k c_k Phi((x - mu_k) / sigma_k))

    Eq. 4 of the paper divides by the variance where the deviation is meant, and its lookup table is
    replaced by exact tails. See `fit_double_gaussianize` for the fit.

    Args:
        x: `[frames, dims]`.
        mask: `[frames]`, true for the real frames, or a weight for each.
        components: the Gaussians in each dimension's mixture.
        steps: the steps of EM.

    Returns:
        `[frames, dims]`, with 0 in masked frames.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import double_gaussianize
        >>> x = np.array([[1.0], [2.0], [4.0], [9.0]])
        >>> print(np.asarray(double_gaussianize(x)).round(1).T)
        [[-1.2 -0.5  0.4  1.3]]
    """
    fitted = fit_double_gaussianize(x, mask, components=components, steps=steps)
    return apply_masked(fitted, x, mask)

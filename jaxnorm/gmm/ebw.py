"""Extended Baum-Welch: the discriminative update of means, variances and weights.

Numerator less denominator moments need not describe any data. Adding D frames drawn from each
Gaussian itself makes them do so, and leaves the gradient at the present model as it was. The
maximum-likelihood update of those moments is the EBW update.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.gmm.em import em_update
from jaxnorm.gmm.settings import FrameCount, PerGaussianSetting, VarianceSetting
from jaxnorm.gmm.statistics import Moments, diagonal_moments
from jaxnorm.numerics.masking import divide
from jaxnorm.numerics.validation import checked

PerGaussian = Float[Array, "states components"]

_WEIGHT_STEPS = 100


def i_smoothed(numerator: Moments, tau: ArrayLike) -> Moments:
    """`numerator` plus `tau` of its own average frames."""
    seen = numerator.count
    share = divide(jnp.asarray(tau, seen.dtype), jnp.where(seen > 1e-6, seen, 0))
    count, first, second = (
        sums * jnp.expand_dims(1 + share, range(2, sums.ndim)) for sums in numerator[:3]
    )
    return Moments(count, first, second, numerator.log_likelihood)


def ebw_constants(gmm: Gmm, numerator: Moments, denominator: Moments, e: ArrayLike) -> PerGaussian:
    """D: the larger of `e` times the denominator count and twice the least that is safe.

    The new variance (s + D v) / (n + D) - (f / (n + D))^2 is positive past the larger root of a
    quadratic in D.
    """
    pair = diagonal_moments(numerator), diagonal_moments(denominator)
    count, first, second, _ = jax.tree.map(jnp.subtract, *pair)
    n, s = count[..., None], second / gmm.variances
    least = (jnp.hypot(s - n, 2 * first * jax.lax.rsqrt(gmm.variances)) - s - n) / 2
    return jnp.maximum(e * denominator.count, 2 * least.max(axis=-1))


def ebw_moments(gmm: Gmm, numerator: Moments, denominator: Moments, d: PerGaussian) -> Moments:
    """Numerator less denominator, plus `d` frames of each Gaussian's own, as diagonal moments."""
    pair = diagonal_moments(numerator), diagonal_moments(denominator)
    net = jax.tree.map(jnp.subtract, *pair)
    return net._replace(count=net.count + d, second=net.second + d[..., None] * gmm.variances)


def ebw_weights(
    weights: PerGaussian, numerator: PerGaussian, denominator: PerGaussian
) -> PerGaussian:
    """The w that maximize sum numerator log w - denominator w / weights within each state."""
    cost = divide(denominator, weights)
    slack = cost.max(axis=1, keepdims=True) - cost

    def step(_: int, current: Array) -> Array:
        mass = jnp.where(weights > 0, numerator + slack * current, 0)
        total = mass.sum(axis=1, keepdims=True)
        return jnp.where(total > 0, divide(mass, total), current)

    return jax.lax.fori_loop(0, _WEIGHT_STEPS, step, weights.astype(cost.dtype))


@checked
@jax.jit
def ebw_update(
    gmm: Gmm,
    numerator: Moments,
    denominator: Moments,
    *,
    e: PerGaussianSetting = 2.0,
    tau: PerGaussianSetting = 0.0,
    prior: PerGaussianSetting = 0.0,
    weight_tau: PerGaussianSetting = 10.0,
    min_count: FrameCount = 2.0,
    variance_floor: VarianceSetting = 0.0,
) -> Gmm:
    """Eqs. 4 and 5 of Tsakalidis et al., and the weights. For numerator less denominator moments,

        mu' = mu + f / (n + D)        sigma'^2 = (s + D sigma^2) / (n + D) - (mu' - mu)^2.

    Args:
        gmm: the model under which the moments were gathered.
        numerator: diagonal or full moments under the transcripts.
        denominator: those under all hypotheses.
        e: E, the multiple of the denominator count that D is at least.
        tau: frames of I-smoothing toward the numerator's estimate, the ML one in MMI.
        prior: frames of I-smoothing toward `gmm` itself, which add to D.
        weight_tau: frames for each state that hold its weights near their present values.
        min_count: a Gaussian with fewer frames behind its update keeps its mean and variance.
        variance_floor: as in `em_update`.

    Returns:
        The new model.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import Gmm, accumulate_moments, ebw_update
        >>> gmm = Gmm(np.ones((1, 1)), np.zeros((1, 1, 2)), np.ones((1, 1, 2)))
        >>> x = np.random.default_rng(0).normal(size=(9000, 2))
        >>> right, rival = (accumulate_moments(gmm, y, None) for y in (x, x + [0.4, 0]))
        >>> away = ebw_update(gmm, right, rival).means[0, 0, 0]  # by 0.4 / E
        >>> print(f"{away:.2f}")
        -0.20
    """
    smoothed = i_smoothed(diagonal_moments(numerator), tau)
    d = ebw_constants(gmm, smoothed, denominator, e) + prior
    moments = ebw_moments(gmm, smoothed, denominator, d)
    new = em_update(gmm, moments, variance_floor=variance_floor)
    moved = (numerator.count + denominator.count + prior >= min_count)[..., None]
    held = weight_tau * gmm.weights
    return Gmm(
        ebw_weights(gmm.weights, numerator.count + held, denominator.count + held),
        jnp.where(moved, new.means, gmm.means),
        jnp.where(moved, new.variances, gmm.variances),
    )

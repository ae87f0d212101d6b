"""The standard normal distribution, accurate far into its tails.

A probability near 1 has lost its digits, so everything here works with the upper tail
Q(t) = 1 - Phi(t) or its logarithm, and callers reflect the lower tail onto it.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

_LOG_ROOT_2PI = math.log(2 * math.pi) / 2


def log_density(t: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return -0.5 * t * t - _LOG_ROOT_2PI


def normal_score(below: Float[Array, "*shape"], above: Float[Array, "*shape"]) -> Array:
    """Phi^-1(below / (below + above)), from the nearer tail. Both must be positive."""
    lower = below <= above  # not a sign and a minimum, which lose the derivative at the median
    score = ndtri(jnp.where(lower, below, above) / (below + above))
    return jnp.where(lower, score, -score)


@jax.custom_jvp
def log_tail(t: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log Q(t)."""
    near = lax.erfc(t / math.sqrt(2)) / 2
    far = t > _far(t)
    logarithm = jnp.log(jnp.where(far, _mills_ratio(t), near))
    return logarithm + jnp.where(far, log_density(t), 0)


def log_hazard(t: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log(phi(t) / Q(t)). Far out, the difference of the two logarithms would cancel."""
    near = jnp.minimum(t, 2 * _far(t))
    return jnp.where(t > _far(t), -jnp.log(_mills_ratio(t)), log_density(near) - log_tail(near))


@jax.custom_jvp
def inverse_log_tail(log_q: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The t with log Q(t) = `log_q`."""
    square = -2 * (log_q + _LOG_ROOT_2PI)
    far = square > _far(log_q) ** 2

    def refine(_: Array, t: Array) -> Array:
        """A step of t^2 = square + 2 log(Q(t) / phi(t)), which divides the error by t^2."""
        return jnp.where(far, jnp.sqrt(square + 2 * jnp.log(_mills_ratio(t))), t)

    # Unrolled, XLA would fuse all this into a caller's transpose and no longer vectorize it.
    start = jnp.where(far, jnp.sqrt(square), -ndtri(jnp.exp(log_q)))
    return lax.fori_loop(0, 5 if log_q.dtype == jnp.float64 else 3, refine, start)


log_tail.defjvps(lambda change, _, t: -jnp.exp(log_hazard(t)) * change)
inverse_log_tail.defjvps(lambda change, t, _: -jnp.exp(-log_hazard(t)) * change)


def _far(t: Array) -> float:
    """Where the series has become exact and Q itself has not yet underflowed."""
    return 30.0 if t.dtype == jnp.float64 else 10.0


def _mills_ratio(t: Array) -> Array:
    """Q(t) / phi(t) = (1 - 1/t^2 + 3/t^4 - 15/t^6 + ...) / t, for large t only."""
    inverse = 1 / jnp.maximum(t, _far(t) / 2)
    series = jnp.ones_like(t)
    for odd in (11, 9, 7, 5, 3, 1):
        series = 1 - odd * inverse * inverse * series
    return series * inverse

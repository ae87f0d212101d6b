"""Frame weights, and keeping padding out of results and gradients."""

import chex
import jax.numpy as jnp
from jaxtyping import Array, Float, Shaped

from jaxnorm.numerics.precision import as_float

# Stands for log 0. Unlike -inf it keeps differences and gradients finite.
LOG_ZERO = -1e30


def masked(
    x: Float[Array, "frames dims"], weights: Shaped[Array, " frames"] | None
) -> tuple[Float[Array, "frames dims"], Float[Array, " frames"]]:
    """`x` with its weightless frames zeroed, and the mask or weights in the dtype of `x`.

    Multiplying by zero would let a NaN through; selecting does not.
    """
    x = as_float(x)
    chex.assert_rank(x, 2)
    if weights is None:
        return x, jnp.ones(len(x), x.dtype)
    weights = jnp.asarray(weights).astype(x.dtype)
    chex.assert_shape(weights, (len(x),))
    return jnp.where(weights[:, None] != 0, x, 0), weights


def divide(total: Array, count: Array) -> Array:
    """`total / count`, and zero with a zero gradient where the count is zero."""
    empty = count == 0
    return jnp.where(empty, 0, total / jnp.where(empty, 1, count))

"""Temporal smoothing of one utterance."""

from functools import partial
from typing import Annotated

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxnorm.numerics.masking import masked
from jaxnorm.numerics.rules import Mask, Rule, at_least
from jaxnorm.numerics.validation import checked

MAX_ORDER = 8
_ORDER = Rule(
    lambda order: (order >= 0) & (order.round() == order),
    "a whole number, 0 or more",
    at_most="max_order",
)


@checked
@partial(jax.jit, static_argnames="max_order")
def arma(
    x: Float[Array, "frames dims"],
    mask: Mask | None = None,
    *,
    order: Annotated[Float[ArrayLike, ""], _ORDER] = 2,
    max_order: Annotated[int, at_least(0)] = MAX_ORDER,
) -> Float[Array, "frames dims"]:
    """y_t = (y_(t-M) + ... + y_(t-1) + x_t + ... + x_(t+M)) / (2M + 1), with M = `order`.

    A frame within M of an end or of a masked frame passes unchanged, so utterances that are packed
    with a masked frame between them stay apart.

    Args:
        x: `[frames, dims]`.
        mask: `[frames]`, true for the real frames.
        order: M, from 0 to `max_order`. It may be traced, and any other value then gives NaN.
        max_order: the frames of the filter's memory.

    Returns:
        `[frames, dims]`, with 0 in masked frames.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import arma
        >>> x = np.array([[1.0], [2.0], [4.0], [9.0]])
        >>> print(np.asarray(arma(x, order=1)).round(2).T)
        [[1.   2.33 5.11 9.  ]]
    """
    x, weights = masked(x, mask)
    order, frames = jnp.asarray(order), len(x)
    used = (jnp.arange(1, max_order + 1) <= order).astype(x.dtype)
    padded, real = jnp.pad(x, ((0, max_order), (0, 0))), jnp.pad(weights != 0, max_order)
    ahead, inside = x, weights != 0
    for lag in range(1, max_order + 1):
        ahead += used[lag - 1] * padded[lag : lag + frames]
        both = real[max_order - lag :][:frames] & real[max_order + lag :][:frames]
        inside &= both | (lag > order)

    def step(past: Array, frame: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        x_t, ahead_t, inside_t = frame
        mean = (jnp.sum(used[:, None] * past, axis=0) + ahead_t) / (2 * used.sum() + 1)
        y_t = jnp.where(inside_t, mean, x_t)
        return jnp.concatenate([y_t[None], past])[:max_order], y_t

    _, y = jax.lax.scan(step, jnp.zeros((max_order, x.shape[1]), x.dtype), (x, ahead, inside))
    return y

"""Temporal smoothing of one utterance."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxnorm.numerics.masking import masked

MAX_ORDER = 8


@partial(jax.jit, static_argnames="max_order")
def arma(
    x: Float[Array, "frames dims"],
    mask: Bool[Array, " frames"] | None = None,
    *,
    order: ArrayLike = 2,
    max_order: int = MAX_ORDER,
) -> Float[Array, "frames dims"]:
    """y_t = (y_(t-M) + ... + y_(t-1) + x_t + ... + x_(t+M)) / (2M + 1), with M = `order`.

    A frame within M of an end or of a masked frame passes unchanged, so utterances that are packed
    with a masked frame between them stay apart. `order` is traced; the filter's memory is
    `max_order` frames, and an order outside 0 to `max_order` gives NaN.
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
    return jnp.where((order >= 0) & (order <= max_order), y, jnp.nan)

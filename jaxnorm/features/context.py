"""Temporal context: deltas and splicing. The first and last real frames repeat past the ends."""

from functools import partial
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxnorm.numerics.masking import masked
from jaxnorm.numerics.precision import einsum
from jaxnorm.numerics.rules import Mask, at_least
from jaxnorm.numerics.validation import checked


@checked
@partial(jax.jit, static_argnames=("order", "window"))
def add_deltas(
    x: Float[Array, "frames dims"],
    mask: Mask | None = None,
    *,
    order: Annotated[int, at_least(0)] = 2,
    window: Annotated[int, at_least(1)] = 2,
) -> Float[Array, "frames (order+1)*dims"]:
    """`x` beside its first `order` derivatives: d_t = sum_n n x_(t+n) / sum_n n^2, |n| <= window.

    As in Kaldi, a higher derivative is one long filter on `x`, which matters only at the ends.

    Args:
        x: `[frames, dims]`.
        mask: `[frames]`, true for the real frames. The others are skipped, and become 0.
        order: the highest derivative.
        window: the frames on either side that a first derivative uses.

    Returns:
        `[frames, (order + 1) * dims]`. The first and last real frames repeat past the ends.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import add_deltas
        >>> x = np.array([[1.0], [2.0], [4.0], [9.0]])
        >>> print(add_deltas(x, order=1, window=1).T)
        [[1.  2.  4.  9. ]
         [0.5 1.5 3.5 2.5]]
    """
    taps, near = delta_taps(order, window), _neighbours(x, mask, order * window)
    deltas = einsum("on,tnd->tod", taps.astype(near.dtype), near)
    return deltas.reshape(len(x), (order + 1) * x.shape[1])


def delta_taps(order: int, window: int) -> Float[np.ndarray, "order+1 near"]:
    """The weights of the neighbouring frames in each derivative, from the zeroth."""
    ramp = np.arange(-window, window + 1)
    filters = [np.ones(1)]
    for _ in range(order):
        filters.append(np.convolve(filters[-1], ramp / (ramp @ ramp)))
    return np.stack([np.pad(one, order * window - len(one) // 2) for one in filters])


@checked
@partial(jax.jit, static_argnames="context")
def splice(
    x: Float[Array, "frames dims"],
    mask: Mask | None = None,
    *,
    context: Annotated[int, at_least(0)] = 4,
) -> Float[Array, "frames (2*context+1)*dims"]:
    """Frames t - context to t + context, side by side.

    Args:
        x: `[frames, dims]`.
        mask: `[frames]`, true for the real frames. The others are skipped, and become 0.
        context: the frames on either side.

    Returns:
        `[frames, (2 * context + 1) * dims]`. The first and last real frames repeat past the ends.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import splice
        >>> x = np.array([[1.0], [2.0], [4.0], [9.0]])
        >>> print(splice(x, context=1))
        [[1. 1. 2.]
         [1. 2. 4.]
         [2. 4. 9.]
         [4. 9. 9.]]
    """
    return _neighbours(x, mask, context).reshape(len(x), (2 * context + 1) * x.shape[1])


def _neighbours(
    x: Float[Array, "frames dims"], mask: Bool[Array, " frames"] | None, reach: int
) -> Float[Array, "frames near dims"]:
    """The real frames around each real frame, as if the masked ones were not there."""
    x, weights = masked(x, mask)
    real = weights != 0
    if not len(x):
        return jnp.zeros((0, 2 * reach + 1, x.shape[1]), x.dtype)
    place = jnp.cumsum(real) - 1
    near = jnp.clip(place[:, None] + jnp.arange(-reach, reach + 1)[None], 0, place[-1])
    return jnp.where(real[:, None, None], x[jnp.flatnonzero(real, size=len(x))[near]], 0)

"""Mean and variance normalization over a window that slides through one utterance."""

from functools import partial
from typing import Annotated

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxnorm.normalize.moments import RunningMoments, mvn
from jaxnorm.numerics.masking import divide, masked
from jaxnorm.numerics.rules import Frames, Weights, at_least
from jaxnorm.numerics.validation import checked


@checked
@partial(jax.jit, static_argnames="window")
def sliding_mvn(
    x: Frames, mask: Weights | None = None, *, window: Annotated[int, at_least(1)] = 600
) -> Frames:
    """Normalize each frame by the mean and deviation of the `window` real frames centred on it.

    Near an end the window shifts to keep its length, as in Kaldi.

    Args:
        x: `[frames, dims]`.
        mask: `[frames]`, true for the real frames, or a weight for each.
        window: the real frames in a window, whatever their weights.

    Returns:
        `[frames, dims]`, with 0 in masked frames. A frame whose window is constant is 0 too.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import sliding_mvn
        >>> x = np.array([[1.0], [2.0], [4.0], [9.0]])
        >>> print(sliding_mvn(x, window=2).round(2).T)
        [[-1.  1.  1.  1.]]
    """
    x, weights = masked(x, mask)
    real = weights != 0
    if len(x) <= window:
        return mvn(x, mask)
    place = jnp.cumsum(real) - 1
    count = place[-1] + 1
    # A power of two rescales exactly, and keeps the squares within the range of float32.
    _, exponent = jnp.frexp(jax.lax.stop_gradient(jnp.abs(x).max(axis=0, keepdims=True)))
    x *= jnp.ldexp(jnp.ones_like(x[:1]), -exponent)
    packed = jnp.flatnonzero(real, size=len(x))
    windows = _windows(x[packed], jnp.where(jnp.arange(len(x)) < count, weights[packed], 0), window)
    start = jnp.maximum(jnp.minimum(place - window // 2, count - window), 0)
    around = jax.tree.map(lambda moment: moment[start], windows)
    varies = real[:, None] & (around.squares != 0)
    variance = jnp.where(varies, divide(around.squares, around.weight), 1)
    return jnp.where(varies, (x - around.mean) * jax.lax.rsqrt(variance), 0)


def _windows(x: Frames, weights: Float[Array, " frames"], window: int) -> RunningMoments:
    """The moments of the window that starts at each frame.

    Differences of running sums lose their digits in a long recording. Instead, in blocks of
    `window` frames, each window is the end of one block merged with the start of the next.
    """
    padding = ((0, window + -len(x) % window), (0, 0))
    x, count = (
        jnp.pad(one, padding).reshape(-1, window, one.shape[1]).swapaxes(0, 1)
        for one in (x, weights[:, None])
    )
    frames = RunningMoments(count, x, jnp.zeros_like(x))
    nothing = jax.tree.map(lambda moment: jnp.zeros_like(moment[0]), frames)
    _, starts = jax.lax.scan(lambda run, one: (_merge(run, one), run), nothing, frames)
    _, ends = jax.lax.scan(lambda run, one: (_merge(run, one),) * 2, nothing, frames, reverse=True)
    ends = jax.tree.map(lambda of: of[:, :-1], ends)
    starts = jax.tree.map(lambda of: of[:, 1:], starts)
    merged = _merge(ends, starts)
    return jax.tree.map(lambda of: of.swapaxes(0, 1).reshape(-1, of.shape[-1]), merged)


def _merge(a: RunningMoments, b: RunningMoments) -> RunningMoments:
    count, gap = a.weight + b.weight, b.mean - a.mean
    share = divide(b.weight, count)
    squares = a.squares + b.squares + a.weight * share * gap * gap
    return RunningMoments(count, a.mean + share * gap, squares)

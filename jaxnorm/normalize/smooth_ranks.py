"""Gaussianization by ranks that are smooth in the frames, so that gradients pass through it."""

from typing import Annotated

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxnorm.normalize.moments import mvn
from jaxnorm.numerics.masking import masked
from jaxnorm.numerics.normal import normal_score
from jaxnorm.numerics.ranks import Column, map_columns, rank_column
from jaxnorm.numerics.rules import POSITIVE, Frames, Weights
from jaxnorm.numerics.validation import checked

_Step = tuple[Array, Array]  # a factor, and then a term


@checked
@jax.jit
def smooth_gaussianize(
    x: Frames,
    mask: Weights | None = None,
    *,
    width: Annotated[Float[ArrayLike, ""], POSITIVE] = 0.1,
) -> Frames:
    """`gaussianize` with a gradient. Each step of the ranks becomes a Laplace CDF K:

        y_i = Phi^-1(sum_j K((x_i - x_j) / h) / N),    h = width * the deviation of x.

    As `width` goes to 0 this tends to `gaussianize`, ties included. It takes one sort and two
    running sums, not N^2 terms.

    Args:
        x: `[frames, dims]`.
        mask: `[frames]`, true for the real frames, or a weight for each.
        width: of the steps, in standard deviations. A wider one gives smoother gradients, and an
            output that is narrower than the standard normal.

    Returns:
        `[frames, dims]`, with 0 in masked frames.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import smooth_gaussianize
        >>> x = np.array([[1.0], [2.0], [4.0], [9.0]])
        >>> print(smooth_gaussianize(x, width=0.01).round(2).T)
        [[-1.15 -0.32  0.32  1.15]]
    """
    z, weights = masked(mvn(x, mask), mask)
    if not len(z):
        return z

    def of_column(column: Column) -> Column:
        order = rank_column(column, weights != 0).frame
        scores = _sorted_scores(column[order], weights[order], width)
        return jnp.zeros_like(column).at[order].set(scores, unique_indices=True)

    return jnp.where(jnp.isnan(z), jnp.nan, map_columns(of_column, z))


def _sorted_scores(z: Column, weights: Column, width: ArrayLike) -> Column:
    """Of rising values, after which come those with no weight."""
    real = weights != 0
    decays = jnp.exp(-jnp.where(real[1:], jnp.diff(z), 0) / width).astype(z.dtype)
    # K(u) = 1 - exp(-u) / 2 above zero, and exp(u) / 2 below.
    near_below = _decayed_sums(weights, decays)
    near_above = _decayed_sums(weights[::-1], decays[::-1])[::-1]
    blur = (near_above - near_below) / 2
    below = jax.lax.cumsum(weights) - weights / 2 + blur
    above = jax.lax.cumsum(weights, reverse=True) - weights / 2 - blur
    return normal_score(jnp.where(real, below, 1), jnp.where(real, above, 1))


def _decayed_sums(weights: Column, decays: Float[Array, " frames-1"]) -> Column:
    """s_i = weights_i + decays_(i-1) s_(i-1). A CPU is quickest one frame after another."""

    def joined(first: _Step, second: _Step) -> _Step:
        return first[0] * second[0], first[1] * second[0] + second[1]

    def in_parallel(steps: _Step) -> Column:
        return jax.lax.associative_scan(joined, steps)[1]

    def in_turn(steps: _Step) -> Column:
        return jax.lax.scan(lambda s, step: (s * step[0] + step[1],) * 2, 0 * weights[0], steps)[1]

    steps = jnp.pad(decays, (1, 0)), weights
    return jax.lax.platform_dependent(steps, cpu=in_turn, default=in_parallel)

"""Gaussianization by ranks (Saon, Dharanipragada and Povey), and histogram equalization."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Int

from jaxnorm.normalize.fitted import Normalizer, framewise
from jaxnorm.numerics.annotations import Axes
from jaxnorm.numerics.masking import masked
from jaxnorm.numerics.normal import normal_score
from jaxnorm.numerics.precision import as_float
from jaxnorm.numerics.ranks import Column, Ranks, map_columns, rank_column
from jaxnorm.numerics.rules import NOT_NAN, Batch, BatchMask, Frames, Weights, at_least
from jaxnorm.numerics.validation import checked

_KNOTS = 256

_Knots = Annotated[int, at_least(2)]
_Ranked = Annotated[Frames, NOT_NAN]
_Reference = Annotated[Normalizer, Axes(knots="reference_knots", reference_knots="_knots")]


@checked
@jax.jit
def gaussianize(x: _Ranked, mask: Weights | None = None) -> Frames:
    """Make each dimension standard normal: y = Phi^-1((rank - 1/2) / N) over the N real frames.

    Eq. 9 of the paper has rank / N, which sends the largest value to infinity, and looks Phi^-1 up
    in a table; these values are exact. Ties share their mean rank, so a constant column becomes 0,
    as do masked frames. Ranks are steps and have zero gradient: train through
    `smooth_gaussianize`.

    With weights, the share inside Phi^-1 is the weight below a value plus half of that at it, over
    all the weight. So a weight of 2 counts as a repeated frame.

    Args:
        x: `[frames, dims]`. Infinities are ranked like any other value.
        mask: `[frames]`, true for the real frames, or a weight for each.

    Returns:
        `[frames, dims]`, with 0 in masked frames.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import gaussianize
        >>> x = np.array([[1.0], [2.0], [4.0], [9.0]])
        >>> print(gaussianize(x).round(2).T)
        [[-1.15 -0.32  0.32  1.15]]
    """
    x, weights = masked(x, mask)
    if not len(x):
        return x
    scores_of = _scoring(weights, mask)

    def of_column(column: Column) -> Column:
        ranks = rank_column(column, weights != 0)
        y = jnp.zeros_like(column)
        return y.at[ranks.frame].set(scores_of(ranks), unique_indices=True, mode="clip")

    return jnp.where(jnp.isnan(x), jnp.nan, map_columns(of_column, x))


def _rank_score(twice_rank: Array, n: Int[Array, ""], dtype: jnp.dtype) -> Array:
    """Eq. 9, y = Phi^-1((rank - 1/2) / N), and 0 for a rank beyond N."""
    # Doubled, the mean rank of a tie is a whole number, and so both tails are exact.
    below = twice_rank - 1  # 2 (rank - 1/2)
    above = 2 * n - below
    return jnp.where(above > 0, normal_score(below.astype(dtype), above.astype(dtype)), 0)


def _weighted_scores(ranks: Ranks, weights: Column) -> Column:
    """Eq. 9 with sums of weights for rank and N, and 0 where there is no weight."""
    ordered = weights[ranks.frame]
    # Each tail is summed from its own end, so that a small one keeps its digits.
    up_to = jnp.pad(jax.lax.cumsum(ordered), (1, 0))
    beyond = jnp.pad(jax.lax.cumsum(ordered, reverse=True), (0, 1))
    below = up_to[ranks.first - 1] + up_to[ranks.last]
    above = beyond[ranks.first - 1] + beyond[ranks.last]
    real = ordered != 0
    return normal_score(jnp.where(real, below, 1), jnp.where(real, above, 1))


def _scoring(weights: Column, mask: Array | None) -> Callable[[Ranks], Column]:
    """The function from a column's ranks to its scores, in sorted order."""
    if mask is not None and jnp.asarray(mask).dtype != bool:
        return partial(_weighted_scores, weights=weights)
    # Every column has the same ranks to choose from, so Phi^-1 is taken once for all.
    twice_ranks = jnp.arange(2 * len(weights) + 1)
    table = _rank_score(jnp.maximum(twice_ranks, 2), jnp.count_nonzero(weights), weights.dtype)
    return lambda ranks: table.at[ranks.first + ranks.last].get(mode="promise_in_bounds")


class QuantileMap(NamedTuple):
    """The increasing piecewise linear map through the knots (`values`, `scores`).

    Beyond the knots it goes on with the slope from the first knot to the last, or with slope 1 if
    they are all the same. A knot may repeat.

    Attributes:
        values: `[knots, dims]`, the inputs at the knots, in rising order.
        scores: `[knots, dims]`, the outputs at the knots, in rising order.
    """

    values: Float[Array, "knots dims"]
    scores: Float[Array, "knots dims"]

    @checked
    def apply(self, x: Batch, mask: BatchMask | None = None) -> Batch:
        """The normalized frames of `[..., dims]`, with 0 where the mask is false."""
        return framewise(lambda x: _interpolate(x, self.values, self.scores)[0], x, mask)

    @checked
    def invert(self, y: Batch, mask: BatchMask | None = None) -> Batch:
        """The frames that `apply` takes to `y`."""
        return framewise(lambda y: _interpolate(y, self.scores, self.values)[0], y, mask)

    @checked
    def log_derivative(self, x: Batch, mask: BatchMask | None = None) -> Batch:
        """log dy/dx, whose sum over dimensions is the log-determinant of the Jacobian."""
        return framewise(lambda x: _interpolate(x, self.values, self.scores)[1], x, mask)


@jax.jit
def _interpolate(x: Array, knots_x: Array, knots_y: Array) -> tuple[Array, Array]:
    """The map's value at `x`, and the logarithm of its slope."""
    x = as_float(x)
    passed = _count_up_to(knots_x, x)
    run, rise = _segments(knots_x), _segments(knots_y)
    run, rise = (jnp.where((run > 0) & (rise > 0), side, 1) for side in (run, rise))
    start = jnp.maximum(passed - 1, 0)
    y = _rows(knots_y, start) + (x - _rows(knots_x, start)) * _rows(rise / run, passed)
    return y, jnp.where(jnp.isfinite(y), _rows(jnp.log(rise) - jnp.log(run), passed), jnp.nan)


def _segments(knots: Float[Array, "knots dims"]) -> Float[Array, "knots+1 dims"]:
    """The step between neighbouring knots, and the whole range at either end."""
    whole = knots[-1:] - knots[:1]
    return jnp.concatenate([whole, jnp.diff(knots, axis=0), whole])


def _count_up_to(knots: Float[Array, "knots dims"], x: Frames) -> Array:
    """`searchsorted` from the right in each column, in a form that XLA runs many times faster."""

    def advance(count: Array, step: Array) -> tuple[Array, None]:
        further = jnp.minimum(count + step, len(knots))
        return jnp.where(_rows(knots, further - 1) <= x, further, count), None

    steps = 1 << jnp.arange(len(knots).bit_length(), dtype=jnp.int32)
    return jax.lax.scan(advance, jnp.zeros(x.shape, jnp.int32), steps, reverse=True)[0]


def _rows(table: Float[Array, "rows dims"], rows: Int[Array, "frames dims"]) -> Array:
    """`table[rows[t, d], d]`."""
    flat = rows * table.shape[1] + jnp.arange(table.shape[1], dtype=rows.dtype)[None]
    return table.ravel().at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False)


@checked
@partial(jax.jit, static_argnames="knots")
def fit_gaussianize(
    x: Frames, mask: Weights | None = None, *, knots: _Knots = _KNOTS
) -> QuantileMap:
    """`gaussianize` as a map that applies to new data.

    The knots are frames of the data with their exact scores: all frames if there are at most
    `knots`, else the extremes and others spread evenly in score. No frames give the identity.

    Args:
        x: `[frames, dims]`.
        mask: `[frames]`, true for the real frames, or a weight for each.
        knots: the most frames that the map passes through, 2 or more.

    Returns:
        A `QuantileMap`, which is differentiable and invertible.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import fit_gaussianize
        >>> x = np.array([[1.0], [2.0], [4.0], [9.0]])
        >>> new = np.array([[2.0], [2.5], [4.0], [6.5]])
        >>> print(np.asarray(fit_gaussianize(x).apply(new)).round(2).T)
        [[-0.32 -0.16  0.32  0.73]]
    """
    x, weights = masked(x, mask)
    if not len(x):
        return QuantileMap(*jnp.zeros((2, knots, x.shape[1]), x.dtype))
    count, scores_of = jnp.count_nonzero(weights), _scoring(weights, mask)
    reach = _rank_score(2 * jnp.maximum(count, 1), count, x.dtype)  # the score of the top rank
    share = ndtr(reach * jnp.linspace(-1, 1, knots, dtype=x.dtype))
    skipped = jnp.round(jnp.maximum(count - knots, 0).astype(x.dtype) * share).astype(int)
    places = (jnp.arange(knots) + skipped).at[0].set(0).at[-1].set(count - 1)
    places = jnp.maximum(jnp.minimum(places, count - 1), 0)

    def of_column(column: Column) -> QuantileMap:
        ranks = rank_column(column, weights != 0)
        return QuantileMap(column[ranks.frame[places]], scores_of(ranks)[places])

    return map_columns(of_column, x)


class Equalizer(NamedTuple):
    """y = C_reference^-1(C_source(x)), eq. 2 of Liu et al., by way of normal scores.

    Attributes:
        source: any fitted normalizer, which takes the frames that it was fitted on to the standard
            normal.
        reference: does the same for the target distribution.
    """

    source: Normalizer
    reference: _Reference

    @checked
    def apply(self, x: Batch, mask: BatchMask | None = None) -> Batch:
        """The normalized frames of `[..., dims]`, with 0 where the mask is false."""
        return framewise(lambda x: self.reference.invert(self.source.apply(x)), x, mask)

    @checked
    def invert(self, y: Batch, mask: BatchMask | None = None) -> Batch:
        """The frames that `apply` takes to `y`."""
        return framewise(lambda y: self.source.invert(self.reference.apply(y)), y, mask)

    @checked
    def log_derivative(self, x: Batch, mask: BatchMask | None = None) -> Batch:
        """log dy/dx, whose sum over dimensions is the log-determinant of the Jacobian."""

        def of_frames(x: Frames) -> Frames:
            return self.source.log_derivative(x) - self.reference.log_derivative(self.apply(x))

        return framewise(of_frames, x, mask)


@checked
@jax.jit
def equalize(x: _Ranked, mask: Weights | None = None, *, reference: _Reference) -> Frames:
    """Histogram equalization by exact ranks: y = C_reference^-1((rank - 1/2) / N).

    Args:
        x: `[frames, dims]`.
        mask: `[frames]`, true for the real frames, or a weight for each.
        reference: takes the target distribution to the standard normal: for instance
            `fit_gaussianize` or `fit_double_gaussianize` of the training data.

    Returns:
        `[frames, dims]`, with 0 in masked frames.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import equalize, fit_gaussianize
        >>> x = np.array([[1.0], [2.0], [4.0], [9.0]])
        >>> print(equalize(x**3, reference=fit_gaussianize(x)).round(2).T)  # any rising distortion
        [[1. 2. 4. 9.]]
    """
    return masked(reference.invert(gaussianize(x, mask)), mask)[0]


@checked
def fit_equalize(
    x: Frames, mask: Weights | None = None, *, reference: _Reference, knots: _Knots = _KNOTS
) -> Equalizer:
    """`equalize` as a map that applies to new data.

    Args:
        x: `[frames, dims]`.
        mask: `[frames]`, true for the real frames, or a weight for each.
        reference: takes the target distribution to the standard normal: for instance
            `fit_gaussianize` or `fit_double_gaussianize` of the training data.
        knots: the most frames that the map passes through, 2 or more.

    Returns:
        An `Equalizer`.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import fit_equalize, fit_gaussianize
        >>> x = np.array([[1.0], [2.0], [4.0], [9.0]])
        >>> fitted = fit_equalize(10 * x, reference=fit_gaussianize(x))
        >>> print(fitted.apply(np.array([[10.0], [30.0], [65.0], [90.0]])).round(2).T)
        [[1.  3.  6.5 9. ]]
    """
    return Equalizer(fit_gaussianize(x, mask, knots=knots), reference)

"""Gaussianization by ranks (Saon, Dharanipragada and Povey), and histogram equalization."""

from functools import partial
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, Int

from jaxnorm.normalize.fitted import Normalizer
from jaxnorm.numerics.masking import masked
from jaxnorm.numerics.normal import normal_score
from jaxnorm.numerics.precision import as_float
from jaxnorm.numerics.ranks import rank_columns

_KNOTS = 256


@jax.jit
def gaussianize(
    x: Float[Array, "frames dims"], mask: Bool[Array, " frames"] | None = None
) -> Float[Array, "frames dims"]:
    """Make each dimension standard normal: y = Phi^-1((rank - 1/2) / N) over the N real frames.

    Eq. 9 of the paper has rank / N, which sends the largest value to infinity, and looks Phi^-1 up
    in a table; these values are exact. Ties share their mean rank, so a constant column becomes 0,
    as do masked frames. Ranks are steps and have zero gradient: train through `fit_gaussianize`.

    >>> gaussianize(jnp.array([[3.0], [1.0], [2.0]])).round(2).ravel()
    Array([ 0.97, -0.97,  0.  ], dtype=float32)
    """
    x, weights = masked(x, mask)
    if not len(x):
        return x
    table = _score(jnp.arange(2 * len(x)), jnp.count_nonzero(weights), x.dtype)

    def scores(column: Float[Array, " frames"]) -> Float[Array, " frames"]:
        frame, first, last = (of[0] for of in rank_columns(column[:, None], weights != 0))
        ordered = table.at[first + last].get(mode="promise_in_bounds")
        return jnp.zeros_like(column).at[frame].set(ordered, unique_indices=True, mode="clip")

    # One column at a time stays in a CPU's cache.
    y = jax.lax.platform_dependent(x.T, cpu=partial(jax.lax.map, scores), default=jax.vmap(scores))
    return jnp.where(jnp.isnan(x), jnp.nan, y.T)


def _score(twice_place: Array, count: Array, dtype: jnp.dtype) -> Array:
    """The normal score of a mean place, counted from 0, among `count`. Beyond them it is 0."""
    below, above = twice_place + 1, 2 * count - twice_place - 1
    return jnp.where(above > 0, normal_score(below.astype(dtype), above.astype(dtype)), 0)


class QuantileMap(NamedTuple):
    """The increasing piecewise linear map through the knots (`values`, `scores`).

    Beyond the knots it goes on with the slope from the first knot to the last, or with slope 1 if
    they are all the same. A knot may repeat.
    """

    values: Float[Array, "knots dims"]
    scores: Float[Array, "knots dims"]

    def apply(self, x: Float[Array, "frames dims"]) -> Float[Array, "frames dims"]:
        return _interpolate(x, self.values, self.scores)[0]

    def invert(self, y: Float[Array, "frames dims"]) -> Float[Array, "frames dims"]:
        return _interpolate(y, self.scores, self.values)[0]

    def log_derivative(self, x: Float[Array, "frames dims"]) -> Float[Array, "frames dims"]:
        return _interpolate(x, self.values, self.scores)[1]


@jax.jit
def _interpolate(x: Array, knots_x: Array, knots_y: Array) -> tuple[Array, Array]:
    """The map's value at `x`, and the logarithm of its slope."""
    chex.assert_shape(x, (None, knots_x.shape[1]))
    x = as_float(x)
    passed = _count_up_to(knots_x, x)
    run, rise = _segments(knots_x), _segments(knots_y)
    run, rise = (jnp.where((run > 0) & (rise > 0), side, 1) for side in (run, rise))
    start = jnp.maximum(passed - 1, 0)
    y = _rows(knots_y, start) + (x - _rows(knots_x, start)) * _rows(rise / run, passed)
    return y, _rows(jnp.log(rise) - jnp.log(run), passed)


def _segments(knots: Float[Array, "knots dims"]) -> Float[Array, "knots+1 dims"]:
    """The step between neighbouring knots, and the whole range at either end."""
    whole = knots[-1:] - knots[:1]
    return jnp.concatenate([whole, jnp.diff(knots, axis=0), whole])


def _count_up_to(knots: Float[Array, "knots dims"], x: Float[Array, "frames dims"]) -> Array:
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


@partial(jax.jit, static_argnames="knots")
def fit_gaussianize(
    x: Float[Array, "frames dims"],
    mask: Bool[Array, " frames"] | None = None,
    *,
    knots: int = _KNOTS,
) -> QuantileMap:
    """`gaussianize` as a map that applies to new data.

    The knots are frames of the data with their exact scores: all frames if there are at most
    `knots`, else the extremes and others spread evenly in score. No frames give the identity.
    """
    chex.assert_scalar_non_negative(knots - 2)
    x, weights = masked(x, mask)
    if not len(x):
        return QuantileMap(*jnp.zeros((2, knots, x.shape[1]), x.dtype))
    ranks, count = rank_columns(x, weights != 0), jnp.count_nonzero(weights)
    reach = -_score(jnp.zeros_like(count), count, x.dtype)
    share = ndtr(reach * jnp.linspace(-1, 1, knots, dtype=x.dtype))
    skipped = jnp.round(jnp.maximum(count - knots, 0).astype(x.dtype) * share).astype(int)
    places = (jnp.arange(knots) + skipped).at[0].set(0).at[-1].set(count - 1)
    frame, first, last = (of[:, jnp.maximum(jnp.minimum(places, count - 1), 0)].T for of in ranks)
    return QuantileMap(jnp.take_along_axis(x, frame, axis=0), _score(first + last, count, x.dtype))


class Equalizer(NamedTuple):
    """y = C_reference^-1(C_source(x)), eq. 2 of Liu et al., by way of normal scores."""

    source: QuantileMap
    reference: Normalizer

    def apply(self, x: Float[Array, "frames dims"]) -> Float[Array, "frames dims"]:
        return self.reference.invert(self.source.apply(x))

    def invert(self, y: Float[Array, "frames dims"]) -> Float[Array, "frames dims"]:
        return self.source.invert(self.reference.apply(y))

    def log_derivative(self, x: Float[Array, "frames dims"]) -> Float[Array, "frames dims"]:
        return self.source.log_derivative(x) - self.reference.log_derivative(self.apply(x))


@jax.jit
def equalize(
    x: Float[Array, "frames dims"],
    mask: Bool[Array, " frames"] | None = None,
    *,
    reference: Normalizer,
) -> Float[Array, "frames dims"]:
    """Histogram equalization by exact ranks. Masked frames become 0.

    `reference` takes the target distribution to the standard normal: for instance
    `fit_gaussianize` or `fit_double_gaussianize` of the training data.
    """
    return masked(reference.invert(gaussianize(x, mask)), mask)[0]


def fit_equalize(
    x: Float[Array, "frames dims"],
    mask: Bool[Array, " frames"] | None = None,
    *,
    reference: Normalizer,
    knots: int = _KNOTS,
) -> Equalizer:
    """`equalize` as a map that applies to new data."""
    return Equalizer(fit_gaussianize(x, mask, knots=knots), reference)

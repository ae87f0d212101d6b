"""EM for one mixture on frames that stay in memory for many passes.

The frames lie around zero, and their weights add to 1.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxnorm.gmm.diagonal import Gmm, log_weights
from jaxnorm.gmm.labels import labelled
from jaxnorm.gmm.statistics import Moments, sum_moments
from jaxnorm.numerics.masking import divide
from jaxnorm.numerics.rules import Frames

_MOMENTUM = 0.85


def expected(gmm: Gmm, z: Frames, weights: Float[Array, " frames"]) -> Moments:
    """The E step."""
    return sum_moments(gmm, labelled(z, None, weights, states=1))


def maximized(gmm: Gmm, moments: Moments, floor: Array, smoothing: ArrayLike = 0.0) -> Gmm:
    """The M step. Unlike in `em_update`, a variance may fall all the way to `floor`.

    `smoothing` is a weight of the pooled variance that is added to each Gaussian's own.
    """
    count = moments.count[..., None]
    step = divide(moments.first, count)
    scatter = jnp.maximum(moments.second - moments.first * step, 0)
    pooled = scatter.sum(axis=1, keepdims=True)
    variances = jnp.where(
        count > 0, divide(scatter + smoothing * pooled, count + smoothing), pooled
    )
    return Gmm(moments.count / moments.count.sum(), gmm.means + step, jnp.maximum(variances, floor))


class _Progress(NamedTuple):
    trial: Gmm  # the next model to score
    best: Gmm  # the M step from the best one scored
    score: Float[Array, ""]  # that one's log-likelihood, or -inf if `trial` is `best`
    done: Bool[Array, ""]
    steps: Int[Array, ""]


def converged(
    start: Gmm, z: Frames, weights: Array, floor: Array, tolerance: ArrayLike, max_steps: ArrayLike
) -> Gmm:
    """EM in which each trial runs ahead along the last step. One that loses is taken back."""
    unknown = jnp.array(-jnp.inf, floor.dtype)

    def step(now: _Progress) -> _Progress:
        moments = expected(now.trial, z, weights)
        new = maximized(now.trial, moments, floor)
        momentum = jnp.minimum(now.steps / (now.steps + 1), _MOMENTUM).astype(floor.dtype)
        done = ~(_gain(new, now.trial) >= tolerance)  # NaN ends it too
        ahead = _ahead(new, now.best, momentum, floor)
        gained = _Progress(ahead, new, moments.log_likelihood, done, now.steps + 1)
        lost = now._replace(trial=now.best, score=unknown, steps=now.steps + 1)
        return jax.tree.map(partial(jnp.where, moments.log_likelihood < now.score), lost, gained)

    first = _Progress(start, start, unknown, jnp.array(False), jnp.array(0))
    last = jax.lax.while_loop(lambda now: ~now.done & (now.steps < max_steps), step, first)
    return last.best


@jax.custom_jvp
def at_fixed_point(gmm: Gmm, data: tuple[Frames, Array, Array], max_steps: ArrayLike) -> Gmm:
    """`gmm` itself, with the derivative of EM's fixed point in the frames, weights and floor."""
    return gmm


@at_fixed_point.defjvp
def _moving_fixed_point(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Gmm, Gmm]:
    """From gmm = M(gmm, data) follows (I - dM/dgmm) change = dM/ddata tangent."""
    gmm, data, max_steps = primals

    def em_step(gmm: Gmm, data: tuple[Frames, Array, Array]) -> Gmm:
        return maximized(gmm, expected(gmm, *data[:2]), data[2])

    _, pushed = jax.jvp(partial(em_step, gmm), (data,), (tangents[1],))
    _, carried = jax.linearize(lambda gmm: em_step(gmm, data), gmm)
    solve = partial(_series, max_steps=max_steps)
    return gmm, jax.lax.custom_linear_solve(lambda v: _less(v, carried(v)), pushed, solve, solve)


def _series(times: Callable[[Gmm], Gmm], right: Gmm, *, max_steps: ArrayLike) -> Gmm:
    """Solve (I - J) v = `right` by the sum of J's powers, which converges as fast as EM does."""

    def is_large(term: Array, total: Array) -> Array:
        return jnp.abs(term).max() > 100 * jnp.finfo(term.dtype).eps * jnp.abs(total).max()

    def goes_on(state: tuple[Gmm, Gmm, Array]) -> Array:
        total, term, steps = state
        return jnp.array(jax.tree.map(is_large, term, total)).any() & (steps < max_steps)

    def add_term(state: tuple[Gmm, Gmm, Array]) -> tuple[Gmm, Gmm, Array]:
        total, term, steps = state
        term = _less(term, times(term))
        return jax.tree.map(jnp.add, total, term), term, steps + 1

    return jax.lax.while_loop(goes_on, add_term, (right, right, jnp.array(1)))[0]


def _less(first: Gmm, second: Gmm) -> Gmm:
    return jax.tree.map(jnp.subtract, first, second)


def _ahead(new: Gmm, old: Gmm, momentum: Array, floor: Array) -> Gmm:
    """`new`, moved on by `momentum` times its step from `old`. Positive values move in logs."""

    def scaled(now: Array, before: Array) -> Array:
        return now * jnp.clip(divide(now, before), 0.5, 2) ** momentum

    weights = scaled(new.weights, old.weights)
    variances = jnp.maximum(scaled(new.variances, old.variances), floor)
    return Gmm(weights / weights.sum(), new.means + momentum * (new.means - old.means), variances)


def _gain(new: Gmm, old: Gmm) -> Float[Array, ""]:
    """The auxiliary function's rise in the M step from `old` to `new`: their divergence."""
    ratio = new.variances / old.variances
    terms = ratio - 1 - jnp.log(ratio) + jnp.square(new.means - old.means) / old.variances
    each = terms.sum(axis=-1) / 2 + log_weights(new.weights) - log_weights(old.weights)
    return jnp.sum(jnp.where(new.weights > 0, new.weights * each, 0))

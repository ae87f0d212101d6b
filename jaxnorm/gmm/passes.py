"""EM for one mixture on frames that stay in memory, laid out once for many passes.

The frames lie around zero, and their weights add to 1.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxnorm.gmm.diagonal import Gmm, coefficients, direct_joint, is_spread_out, log_weights, powers
from jaxnorm.gmm.posteriors import share_joint
from jaxnorm.gmm.statistics import Moments, recentre, residual_sums
from jaxnorm.numerics.masking import divide
from jaxnorm.numerics.precision import einsum
from jaxnorm.numerics.rules import Frames

_BLOCK = 512
_MOMENTUM = 0.85


class Blocks(NamedTuple):
    """`[1, z, z^2]` and the weight of each frame."""

    terms: Float[Array, "blocks terms frames"]
    weights: Float[Array, "blocks 1 frames"]


def lay_out(z: Frames, weights: Float[Array, " frames"]) -> Blocks:
    size = min(_BLOCK, len(z))
    padding = (0, -len(z) % size)
    z = jnp.pad(z, (padding, (0, 0))).reshape(-1, size, z.shape[1])
    return Blocks(powers(z).mT, jnp.pad(weights, padding).reshape(-1, 1, size))


def expanded_moments(gmm: Gmm, blocks: Blocks) -> Moments:
    """The E step, as two matrix products for each block."""
    table = coefficients(gmm, jnp.zeros_like(gmm.means[:, :1]))[0]

    def add(total: tuple[Array, Array], block: Blocks) -> tuple[tuple[Array, Array], None]:
        joint = einsum("mk,kt->mt", table, block.terms)
        gamma, score = share_joint(joint[None], block.weights)
        return (total[0] + einsum("mt,kt->mk", gamma[0], block.terms), total[1] + score), None

    (sums, score), _ = jax.lax.scan(
        add, (jnp.zeros_like(table), jnp.zeros((), table.dtype)), blocks
    )
    first, second = jnp.split(sums[None, :, 1:], 2, axis=-1)
    return recentre(Moments(sums[None, :, 0], first, second, score), gmm.means)


def _direct_moments(gmm: Gmm, blocks: Blocks) -> Moments:
    """The E step from each residual, for a model that `is_spread_out`."""

    def add(total: Moments, block: Blocks) -> tuple[Moments, None]:
        z = block.terms[1 : 1 + gmm.means.shape[-1]].T
        gamma, score = share_joint(direct_joint(gmm, z), block.weights)
        return total + Moments._make((*residual_sums(gmm.means, gamma, z, full=False), score)), None

    nothing = Moments._make((*map(jnp.zeros_like, gmm), jnp.zeros((), gmm.means.dtype)))
    return jax.lax.scan(add, nothing, blocks)[0]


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
    start: Gmm, blocks: Blocks, floor: Array, tolerance: ArrayLike, max_steps: ArrayLike
) -> Gmm:
    """EM in which each trial runs ahead along the last step. One that loses is taken back."""
    unknown = jnp.array(-jnp.inf, floor.dtype)

    def step(now: _Progress) -> _Progress:
        routes = _direct_moments, expanded_moments
        moments = jax.lax.cond(is_spread_out(now.trial), *routes, now.trial, blocks)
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

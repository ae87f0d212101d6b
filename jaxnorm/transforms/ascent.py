"""Maximize the auxiliary function of `rows` when a prior or a basis ties its rows together."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from jaxnorm.numerics.factor import eye_like, inverse, log_det
from jaxnorm.numerics.masking import divide
from jaxnorm.numerics.precision import einsum, matmul
from jaxnorm.transforms.affine import Estimate, Status
from jaxnorm.transforms.rows import RowStatistics, from_step

Step = Float[Array, "dims columns"]
Point = TypeVar("Point")

# One move changes A by at most this much, in a norm under which a change below 1 keeps it regular.
_LONGEST_MOVE = 0.9


class AscentProblem(NamedTuple, Generic[Point]):
    """Q(start + step(p)) - p . pull(p) / 2, for a pytree p. All three functions are linear.

    `precondition` applies the inverse of something like the objective's curvature.
    """

    start: Step
    step: Callable[[Point], Step]
    pull: Callable[[Point], Point]
    precondition: Callable[[Point], Point]


def rows_times(rows: Step, matrices: Float[Array, "dims columns columns"]) -> Step:
    return einsum("ij,ijk->ik", rows, matrices)


def estimate_of(stats: RowStatistics, step: Step, origin: Float[Array, " dims"]) -> Estimate:
    """The step as a transform, or the identity if the climb has failed."""
    gain = jnp.sum(step * (stats.k - rows_times(step, stats.g) / 2))
    if stats.beta is not None:
        gain += stats.beta * log_det(_matrix(step))
    finite = jnp.isfinite(gain)
    step, gain = (jnp.where(finite, value, 0) for value in (step, gain))
    status = jnp.where(finite, Status.FULL.value, Status.IDENTITY.value).astype(jnp.int32)
    return Estimate(from_step(step, origin), status, stats.count, divide(gain, stats.count))


def ascend(stats: RowStatistics, problem: AscentProblem[Point], zero: Point, moves: int) -> Step:
    """The step that preconditioned conjugate gradients reach in that many `moves` from `zero`."""
    to_point = jax.linear_transpose(problem.step, zero)
    dot = optax.tree.vdot

    def move(carry: tuple[Point, Point, Point, Array], _: None) -> tuple[tuple, None]:
        point, direction, last_scaled, last_slope = carry
        step = problem.start + problem.step(point)
        undo = inverse(_matrix(step))
        gradient = optax.tree.sub(to_point(_gradient(stats, step, undo))[0], problem.pull(point))
        scaled = problem.precondition(gradient)
        slope = dot(gradient, scaled)
        # Polak and Ribiere's share of the last direction.
        share = jnp.maximum(divide(slope - dot(gradient, last_scaled), last_slope), 0)
        direction = optax.tree.add_scale(scaled, share, direction)
        stiffness = dot(direction, problem.pull(direction))
        size = _size(stats, undo, problem.step(direction), dot(gradient, direction), stiffness)
        return (optax.tree.add_scale(point, size, direction), direction, scaled, slope), None

    first = zero, zero, zero, jnp.zeros((), problem.start.dtype)
    (point, *_), _ = jax.lax.scan(move, first, length=moves)
    return problem.start + problem.step(point)


def gradient_at(stats: RowStatistics, step: Step) -> Step:
    return _gradient(stats, step, inverse(_matrix(step)))


def _matrix(step: Step) -> Float[Array, "dims dims"]:
    return eye_like(step[:, :-1]) + step[:, :-1]


def _gradient(stats: RowStatistics, step: Step, undo: Float[Array, "dims dims"]) -> Step:
    """k_i - s_i G_i + beta [A^-T 0]_i, where A^-1 is `undo`."""
    gradient = stats.k - rows_times(step, stats.g)
    return gradient if stats.beta is None else gradient.at[:, :-1].add(stats.beta * undo.T)


def _size(stats: RowStatistics, undo: Array, change: Step, slope: Array, stiffness: Array) -> Array:
    """Newton's step along `change`, from where A^-1 is `undo`."""
    curvature = stiffness + jnp.sum(change * rows_times(change, stats.g))
    if stats.beta is None:
        return divide(slope, curvature)
    relative = matmul(undo, change[:, :-1])
    # Along a rotation the log-determinant bends upward, and may cancel the rest.
    bent = jnp.maximum(curvature + stats.beta * jnp.sum(relative * relative.T), curvature / 20)
    size = divide(slope, bent)
    squared = matmul(size * relative, size * relative.T)
    length = jnp.sum(squared * squared)  # the fourth power of a bound on the spectral norm
    return size * _LONGEST_MOVE / jnp.maximum(length, _LONGEST_MOVE**4) ** (1 / 4)

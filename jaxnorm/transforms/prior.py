"""A Gaussian prior over transforms, learned from training speakers, for fMLLR and MLLR alike.

A transform is its step S = [A b] - [I 0], as in `rows`. Under the prior,

    S = mean + sum_r w_r direction_r + E,    w_r ~ N(0, spread),    row i of E ~ N(0, (tau H_i)^-1).

Speakers differ mostly along a few directions, which seconds of speech can estimate. E is all the
rest. From little speech it would only learn the errors of the hypotheses, so tau starts large and
falls as the frames grow.
"""

from collections.abc import Callable
from functools import partial
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxnorm.errors import InputError
from jaxnorm.gmm.settings import Count
from jaxnorm.numerics.annotations import Axes
from jaxnorm.numerics.factor import eye_like
from jaxnorm.numerics.linalg import eigenvectors, positive_inverse, rank_tolerance
from jaxnorm.numerics.masking import divide
from jaxnorm.numerics.precision import einsum, matmul
from jaxnorm.numerics.rules import FINITE, POSITIVE, NonNegative
from jaxnorm.numerics.validation import checked
from jaxnorm.transforms.affine import Affine, Estimate
from jaxnorm.transforms.ascent import (
    AscentProblem,
    Step,
    ascend,
    estimate_of,
    gradient_at,
    rows_times,
)
from jaxnorm.transforms.rows import RowStatistics, about, origin_of, require_full_rows, to_step

RANK, SPREAD, FRAMES_PER_COLUMN = 24, 0.25, 50.0
# Independent frames would give 1 for chance, but those of one sound say the same.
_CHANCE, _USUAL_DISTANCE = 5.0, 0.012

# The weights of the directions, and E.
_Point = tuple[Float[Array, " rank"], Step]


class TransformPrior(NamedTuple):
    """How speakers' transforms vary. Each is a step S that adds S [x - origin, 1] to x.

    Attributes:
        origin: a point near the data.
        mean: the mean step.
        directions: the principal ones, each as long as the speakers' deviation along it.
        curvature: H_i, the G_i of an average frame, which gives steps their metric.
    """

    origin: Annotated[Float[Array, " dims"], FINITE]
    mean: Annotated[Float[Array, "dims dims+1"], FINITE]
    directions: Annotated[Float[Array, "rank dims dims+1"], FINITE]
    curvature: Annotated[Float[Array, "dims dims+1 dims+1"], FINITE]


@checked
@partial(jax.jit, static_argnames="rank")
def fit_transform_prior(
    stats: RowStatistics,
    transforms: Annotated[Affine, Axes(stack="speakers", outputs="dims", inputs="dims")],
    *,
    rank: Count = RANK,
) -> TransformPrior:
    """Learn a prior from the training speakers, by the principal components of their transforms.

    Args:
        stats: the sum of all their statistics, from `accumulate_fmllr`, or from one class of
            `accumulate_mllr`.
        transforms: a stack with each one's transform.
        rank: the directions to keep. Those that the speakers are too few for are zero.

    Returns:
        The prior for `estimate_with_prior`.

    Examples:
        >>> import jax
        >>> import numpy as np
        >>> from jaxnorm import Affine, Gmm, accumulate_fmllr, fit_transform_prior
        >>> gmm = Gmm(np.ones((1, 1)), np.zeros((1, 1, 2)), np.ones((1, 1, 2)))
        >>> x = np.random.default_rng(0).normal(size=(9000, 2))
        >>> shifts = Affine(np.stack([np.eye(2)] * 2), np.array([[4.0, 0], [-2.0, 0]]))
        >>> prior = fit_transform_prior(accumulate_fmllr(gmm, x, None), shifts, rank=1)
        >>> print(prior.mean[0, -1], abs(prior.directions[0, 0, -1]).round(2))
        1.0 3.0
    """
    require_full_rows(stats)
    speakers = len(transforms.bias)
    if not speakers:
        raise InputError("transforms is empty; a prior needs at least one speaker")
    origin, curvature = origin_of(stats), divide(stats.g, stats.count)
    # A column that no training frame varied in must still be held.
    diagonal = curvature * eye_like(curvature)
    curvature += jnp.where(diagonal > 0, rank_tolerance(curvature) * diagonal, eye_like(curvature))
    steps = jax.vmap(to_step, (0, None))(transforms, origin)
    mean = steps.mean(axis=0)
    deviations = (steps - mean[None]) / speakers**0.5
    gram = einsum("sij,tij->st", jax.vmap(rows_times, (0, None))(deviations, curvature), deviations)
    vectors = eigenvectors(gram)
    leading = jnp.pad(vectors[:, ::-1][:, :rank], ((0, 0), (0, max(rank - speakers, 0))))
    return TransformPrior(origin, mean, einsum("sr,sij->rij", leading, deviations), curvature)


@checked
@partial(jax.jit, static_argnames="moves")
def estimate_with_prior(
    stats: RowStatistics,
    prior: TransformPrior,
    *,
    spread: NonNegative = SPREAD,
    frames: Annotated[Float[ArrayLike, ""], POSITIVE] | None = None,
    moves: Count = 20,
) -> Estimate:
    """The transform that maximizes the auxiliary function of fMLLR or MLLR plus the log-prior,

        Q(S) - sum_r w_r^2 / (2 spread) - tau sum_i e_i H_i e_i^T / 2,    tau = frames^2 / count.

    It never backs off: with no frames it is the prior's mean, and with many that of the frames.

    Args:
        stats: one speaker's, from `accumulate_fmllr`, or from one class of `accumulate_mllr`.
        prior: from `fit_transform_prior` with the same kind of statistics.
        spread: the share of the training speakers' variance that is allowed along the directions.
            It is below 1 because neighbouring frames say less than independent ones would.
        frames: the count at which the data and the prior weigh the same in all other directions;
            by default 50 for each parameter of a row.
        moves: steps of conjugate gradients. MLLR needs only one.

    Returns:
        The transform, with its count and its gain in Q, which may be negative.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import Affine, Gmm, accumulate_fmllr
        >>> from jaxnorm import estimate_with_prior, fit_transform_prior
        >>> gmm = Gmm(np.ones((1, 1)), np.zeros((1, 1, 2)), np.ones((1, 1, 2)))
        >>> x = np.random.default_rng(0).normal(size=(9000, 2))
        >>> shifts = Affine(np.stack([np.eye(2)] * 2), np.array([[4.0, 0], [-2.0, 0]]))
        >>> prior = fit_transform_prior(accumulate_fmllr(gmm, x, None), shifts, rank=1)
        >>> few = accumulate_fmllr(gmm, np.full((4, 2), 2.0), None)
        >>> moved = estimate_with_prior(few, prior).transform.apply(np.full((1, 2), 2.0))
        >>> print(moved.round())  # only along the direction in which speakers have differed
        [[0. 2.]]
    """
    require_full_rows(stats)
    stats = about(stats, prior.origin)
    frames = FRAMES_PER_COLUMN * stats.k.shape[1] if frames is None else frames
    precision = jnp.square(frames) / jnp.maximum(stats.count, 1) * prior.curvature
    directions = jnp.sqrt(spread) * prior.directions

    def step(point: _Point) -> Step:
        return einsum("r,rij->ij", point[0], directions) + point[1]

    def pull(point: _Point) -> _Point:
        return point[0], rows_times(point[1], precision)

    # The log-determinant ties the rows together, but bends the objective by no more than this.
    curvature = stats.g if stats.beta is None else stats.g + stats.beta * prior.curvature
    problem = AscentProblem(prior.mean, step, pull, _newton(directions, curvature, precision))
    zero = jnp.zeros(len(directions), stats.k.dtype), jnp.zeros_like(stats.k)
    return estimate_of(stats, ascend(stats, problem, zero, moves), prior.origin)


@checked
@jax.jit
def widened_frames(stats: RowStatistics, prior: TransformPrior) -> Float[Array, ""]:
    """The `frames` of `estimate_with_prior` for fMLLR, which are fewer for speech unlike training.

    With g_i the gradient of Q at the prior's mean, N frames lie at the squared distance

        d = (mean_i g_i H_i^-1 g_i^T / (N columns) - 5) / N

    from it, where chance alone gives the 5. New speakers in the training conditions stay below
    d_0 = 0.012, and noise takes them further. The default F frames become

        F / max(1, (1 + N / F) d / d_0),

    so that a distance counts for more once it rests on many frames.

    Args:
        stats: one speaker's, from `accumulate_fmllr`.
        prior: from `fit_transform_prior` with the same kind of statistics.

    Returns:
        The count at which the data and the prior should weigh the same.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import Affine, Gmm, accumulate_fmllr, fit_transform_prior, widened_frames
        >>> gmm = Gmm(np.ones((1, 1)), np.zeros((1, 1, 2)), np.ones((1, 1, 2)))
        >>> x = np.random.default_rng(0).normal(size=(9000, 2))
        >>> unmoved = Affine(np.eye(2)[None], np.zeros((1, 2)))
        >>> prior = fit_transform_prior(accumulate_fmllr(gmm, x, None), unmoved)
        >>> for y in x, x + 0.2:
        ...     print(widened_frames(accumulate_fmllr(gmm, y, None), prior).round())
        150.0
        2.0
    """
    require_full_rows(stats)
    stats, count = about(stats, prior.origin), jnp.maximum(stats.count, 1)
    gradient = gradient_at(stats, prior.mean)
    energy = jnp.mean(gradient * rows_times(gradient, positive_inverse(prior.curvature))) / count
    distance, frames = (energy - _CHANCE) / count, FRAMES_PER_COLUMN * stats.k.shape[1]
    return frames / jnp.maximum(distance / _USUAL_DISTANCE * (1 + count / frames), 1)


def _newton(directions: Array, curvature: Array, precision: Array) -> Callable[[_Point], _Point]:
    """Solves with the Hessian in (w, E): E row by row, and w by its small Schur complement."""
    row_inverses = positive_inverse(curvature + precision)
    bent = einsum("rij,ijk->rik", directions, curvature)
    absorbed = einsum("rij,ijk->rik", bent, row_inverses)  # the part of a direction that E takes up
    schur = einsum("rij,sij->rs", bent, directions - absorbed)
    schur_inverse = positive_inverse(eye_like(schur) + (schur + schur.T) / 2)

    def solve(gradient: _Point) -> _Point:
        of_weights, of_rest = gradient
        weights = matmul(schur_inverse, of_weights - einsum("rij,ij->r", absorbed, of_rest))
        return weights, rows_times(of_rest, row_inverses) - einsum("r,rij->ij", weights, absorbed)

    return solve

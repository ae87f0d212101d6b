"""Basis fMLLR (Povey and Yao, 2012): the more frames, the more directions a transform may take."""

from functools import partial
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxnorm.errors import InputError
from jaxnorm.gmm.diagonal import Gmm, model_centre
from jaxnorm.gmm.settings import Count
from jaxnorm.numerics.factor import eye_like
from jaxnorm.numerics.linalg import eigenvectors, whitener
from jaxnorm.numerics.masking import divide
from jaxnorm.numerics.precision import einsum, matmul
from jaxnorm.numerics.rules import FINITE, NonNegative
from jaxnorm.numerics.validation import checked
from jaxnorm.transforms.affine import Estimate
from jaxnorm.transforms.ascent import AscentProblem, Step, ascend, estimate_of
from jaxnorm.transforms.rows import RowStatistics, about, require_full_rows, with_one

_MOST_DIMS = 100  # the basis has dims^4 entries
_JITTER = 1e-3  # a model of few Gaussians cannot tell rotations apart


class FmllrBasis(NamedTuple):
    """Directions for a transform, each a step S that adds S [x - origin, 1] to x.

    Attributes:
        origin: a point near the data.
        directions: the most useful first, orthonormal under the curvature of an average frame.
    """

    origin: Annotated[Float[Array, " dims"], FINITE]
    directions: Annotated[Float[Array, "size dims dims+1"], FINITE]


@checked
def fmllr_gradient(stats: RowStatistics) -> Float[Array, "dims dims+1"]:
    """The gradient of fMLLR's auxiliary function at the identity, over the root of the count.

    Args:
        stats: those of `accumulate_fmllr` for one training utterance or speaker.

    Returns:
        One example for `fit_fmllr_basis`.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import Gmm, accumulate_fmllr, fmllr_gradient
        >>> gmm = Gmm(np.ones((1, 1)), np.zeros((1, 1, 2)), np.ones((1, 1, 2)))
        >>> print(fmllr_gradient(accumulate_fmllr(gmm, np.full((4, 2), 2.0), None))[0])
        [-6. -8. -4.]
    """
    _require_fmllr(stats)
    gradient = stats.k + stats.count * jnp.eye(len(stats.k), len(stats.k) + 1, dtype=stats.k.dtype)
    return divide(gradient, jnp.sqrt(jnp.maximum(stats.count, 0)))


@checked
@jax.jit
def fit_fmllr_basis(
    gmm: Gmm, gradients: Annotated[Float[Array, "examples dims dims+1"], FINITE]
) -> FmllrBasis:
    """The eigenvectors of the gradients' scatter, whitened by the curvature that the model expects.

    Args:
        gmm: the model, of up to 100 dimensions.
        gradients: a stack of `fmllr_gradient` under that model, best of single utterances.

    Returns:
        The basis for `estimate_basis_fmllr`.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import Gmm, fit_fmllr_basis
        >>> gmm = Gmm(np.ones((1, 1)), np.zeros((1, 1, 2)), np.ones((1, 1, 2)))
        >>> gradients = np.array([[[0, 0, 5.0], [0, 0, 0]]])
        >>> print(abs(fit_fmllr_basis(gmm, gradients).directions[0]).round())
        [[0. 0. 1.]
         [0. 0. 0.]]
    """
    examples, dims, columns = gradients.shape
    if dims > _MOST_DIMS:
        raise InputError(f"a basis takes up to {_MOST_DIMS} dimensions, not {dims}; reduce them")
    whiten = whitener(_expected_curvature(gmm))
    white = matmul(gradients.reshape(examples, dims * columns), whiten.T)
    vectors = eigenvectors(matmul(white.T, white))
    directions = matmul(vectors[:, ::-1].T, whiten).reshape(-1, dims, columns)
    return FmllrBasis(model_centre(gmm), directions)


def _expected_curvature(gmm: Gmm) -> Float[Array, "parameters parameters"]:
    """Minus the Hessian of Q per frame at the identity, for frames drawn evenly from the states."""
    dims = gmm.means.shape[-1]
    xi = with_one(gmm.means - model_centre(gmm)[None, None]).reshape(-1, dims + 1)
    variances = gmm.variances.reshape(-1, dims)
    precisions = (gmm.weights / gmm.weights.sum()).reshape(-1, 1) / variances
    g = jax.lax.map(lambda column: matmul(column[None] * xi.T, xi), precisions.T)
    g += jnp.pad(matmul(precisions.T, variances), ((0, 0), (0, 1)))[..., None] * eye_like(g)
    entry = jnp.eye(dims, dims + 1, dtype=g.dtype)
    by_rows = einsum("ik,ijl->ijkl", entry[:, :dims], g * (1 + _JITTER))
    jacobian = einsum("il,kj->ijkl", entry, entry)  # it pairs each A_ij with A_ji
    return (by_rows + jacobian).reshape(entry.size, entry.size)


@checked
@partial(jax.jit, static_argnames="moves")
def estimate_basis_fmllr(
    stats: RowStatistics, basis: FmllrBasis, *, per_frame: NonNegative = 0.2, moves: Count = 10
) -> Estimate:
    """The best transform along the first `per_frame` x count directions, with no shrinking.

    The paper climbs by steepest ascent, and this by conjugate gradients.

    Args:
        stats: one speaker's, from `accumulate_fmllr`.
        basis: from `fit_fmllr_basis`.
        per_frame: the directions that each frame pays for.
        moves: the steps of the climb.

    Returns:
        The transform, with its count and gain.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import Gmm, accumulate_fmllr, estimate_basis_fmllr, fit_fmllr_basis
        >>> gmm = Gmm(np.ones((1, 1)), np.zeros((1, 1, 2)), np.ones((1, 1, 2)))
        >>> basis = fit_fmllr_basis(gmm, np.array([[[0, 0, 5.0], [0, 0, 0]]]))
        >>> stats = accumulate_fmllr(gmm, np.full((4, 2), 2.0), None)
        >>> estimate = estimate_basis_fmllr(stats, basis, per_frame=0.25)
        >>> print(estimate.transform.apply(np.full((1, 2), 3.0)).round())
        [[1. 3.]]
    """
    _require_fmllr(stats)
    stats = about(stats, basis.origin)
    used = jnp.arange(1, len(basis.directions) + 1) <= per_frame * stats.count

    def step(weights: Array) -> Step:
        return einsum("r,rij->ij", jnp.where(used, weights, 0), basis.directions)

    problem = AscentProblem(
        jnp.zeros_like(stats.k), step, jnp.zeros_like, lambda gradient: gradient
    )
    found = ascend(stats, problem, jnp.zeros(len(used), stats.k.dtype), moves)
    return estimate_of(stats, found, basis.origin)


def _require_fmllr(stats: RowStatistics) -> None:
    require_full_rows(stats)
    if stats.beta is None:
        raise InputError("stats are those of MLLR; a basis takes those of accumulate_fmllr")

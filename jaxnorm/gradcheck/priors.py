"""Checks of the estimates that lean on training speakers. The plain side forms the whole prior."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float
from scipy.linalg import block_diag

from jaxnorm.gmm.statistics import accumulate_moments
from jaxnorm.gradcheck import plain
from jaxnorm.gradcheck.problem import DIMS, FRAMES, LABELS, Problem
from jaxnorm.normalize.moments import Standardizer
from jaxnorm.normalize.prior import NormalizerPrior, likeliest
from jaxnorm.numerics.checking.checks import Check, check_stationary
from jaxnorm.transforms.affine import Affine
from jaxnorm.transforms.basis import estimate_basis_fmllr, fit_fmllr_basis, fmllr_gradient
from jaxnorm.transforms.fmllr import accumulate_fmllr
from jaxnorm.transforms.mllr import accumulate_mllr
from jaxnorm.transforms.prior import estimate_with_prior, fit_transform_prior
from jaxnorm.transforms.rows import RowStatistics

_SPREAD, _FRAMES, _MOVES, _DIRECTIONS = 0.5, 150.0, 100, 6

Vector = Float[Array | np.ndarray, " parameters"]


def _auxiliary(problem: Problem, origin: np.ndarray, moved: str) -> Callable[[Vector], Array]:
    """As a function of the flat step about `origin`, which moves the "features" or the "means"."""
    gamma = problem.aligned(problem.x)

    def of_step(flat: Vector) -> Array:
        step = flat.reshape(DIMS, DIMS + 1)
        transform = np.eye(DIMS) + step[:, :DIMS], step[:, DIMS] - step[:, :DIMS] @ origin
        return plain.auxiliary(problem.model(**{moved: transform}), problem.x, gamma)

    return of_step


def _flat_step(transform: Affine, origin: np.ndarray) -> Vector:
    change = np.asarray(transform.matrix) - np.eye(DIMS)
    return np.column_stack([change, np.asarray(transform.bias) + change @ origin]).ravel()


def _statistics(problem: Problem, x: np.ndarray, moved: str) -> RowStatistics:
    if moved == "features":
        return accumulate_fmllr(problem.gmm, x, LABELS)
    stacked = accumulate_mllr(problem.gmm, accumulate_moments(problem.gmm, x, LABELS))
    return RowStatistics._make(None if leaf is None else leaf[0] for leaf in stacked)


def with_prior(problem: Problem, *, moved: str) -> Check:
    training = _statistics(problem, problem.speakers[1], moved)
    prior = fit_transform_prior(training, problem.transforms[0], rank=1)
    prior = prior._replace(origin=prior.origin + 1)  # as when the model has moved since
    estimate = estimate_with_prior(
        _statistics(problem, problem.x, moved), prior, spread=_SPREAD, frames=_FRAMES, moves=_MOVES
    )
    origin, mean, directions, curvature = map(np.asarray, prior)
    covariance = _SPREAD * np.outer(directions, directions)
    covariance += np.linalg.inv(_FRAMES**2 / FRAMES * block_diag(*curvature))
    auxiliary, precision = _auxiliary(problem, origin, moved), np.linalg.inv(covariance)

    def posterior(flat: Vector) -> Array:
        return auxiliary(flat) - (flat - mean.ravel()) @ precision @ (flat - mean.ravel()) / 2

    return check_stationary(posterior, mean.ravel(), _flat_step(estimate.transform, origin))


def with_basis(problem: Problem) -> Check:
    stats = [_statistics(problem, x, "features") for x in problem.speakers]
    basis = fit_fmllr_basis(problem.gmm, jnp.stack([fmllr_gradient(one) for one in stats]))
    per_frame = (_DIRECTIONS + 0.5) / FRAMES
    estimate = estimate_basis_fmllr(stats[0], basis, per_frame=per_frame, moves=_MOVES)
    origin, used = np.asarray(basis.origin), np.asarray(basis.directions)[:_DIRECTIONS]
    used, auxiliary = used.reshape(_DIRECTIONS, -1), _auxiliary(problem, origin, "features")
    weights = np.linalg.lstsq(used.T, _flat_step(estimate.transform, origin))[0]
    return check_stationary(lambda point: auxiliary(point @ used), np.zeros(_DIRECTIONS), weights)


def placement(problem: Problem) -> Check:
    """The offset and scale of the normalizers' prior, with its one more frame at one deviation."""
    _, means, variances = (np.asarray(leaf)[:, 0] for leaf in problem.gmm)
    prior = NormalizerPrior._make((means, np.full(len(means), 1 / len(means)), means, variances))
    x, start = 2 * problem.x, Standardizer(jnp.zeros(DIMS), jnp.ones(DIMS))

    def objective(placed: Standardizer) -> Array:
        z = (x - placed.mean[None]) / placed.scale[None]
        joint = norm.logpdf(z[:, None], means[None], np.sqrt(variances)[None]).sum(axis=-1)
        jacobian = -(FRAMES + 1) * jnp.log(placed.scale).sum()
        return jax.nn.logsumexp(joint, axis=1).sum() + jacobian - jnp.sum(placed.scale**-2) / 2

    found = likeliest(prior, x, jnp.ones(FRAMES), start, scaling=True, steps=20 * _MOVES)
    return check_stationary(objective, start, found)

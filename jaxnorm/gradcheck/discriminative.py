"""Checks of EBW, DLLT, ML-SAT and DSAT. Equation numbers are those of Tsakalidis et al.

An update is checked twice: it must be stationary for the auxiliary function (eq. 1), and the
auxiliary's gradient at the present model must be that of the MMI objective. There the plain side
takes D from the package, so D has a check of its own.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxnorm.gmm.ebw import ebw_constants, ebw_update, i_smoothed
from jaxnorm.gmm.statistics import Moments, diagonal_moments
from jaxnorm.gradcheck import plain
from jaxnorm.gradcheck.problem import DIMS, SCALE, SWEEPS, TREE, UNCHANGED, Problem
from jaxnorm.numerics.checking.checks import Check, check_gradient, check_stationary
from jaxnorm.transforms.affine import Affine
from jaxnorm.transforms.dllt import dllt_statistics, estimate_dllt
from jaxnorm.transforms.mllr import adapt_means, mean_statistics
from jaxnorm.transforms.rows import RowStatistics
from jaxnorm.transforms.sat import (
    accumulate_sat,
    dsat_moments,
    estimate_dsat,
    moved_moments,
    update_sat_means,
    update_sat_variances,
)

# Large enough that no class's D has to be raised.
E = 4.0
_constants = jax.jit(ebw_constants)


def _slope(stats: RowStatistics) -> Affine:
    """The gradient of Q in A and b at the identity, under the acoustic scale."""
    count, beta, k, _, origin = jax.device_get(stats)
    matrix = k[..., :-1] + k[..., -1:] * (origin / count[:, None])[:, None]
    if beta is not None:
        matrix = matrix + beta[:, None, None] * np.eye(DIMS)
    return Affine(SCALE * matrix, SCALE * k[..., -1])


def ebw_gradient(problem: Problem) -> Check:
    gmm, start = problem.gmm, problem.model()
    net = jax.tree.map(lambda a, b: SCALE * (a - b), *problem.moments(problem.x))
    squares = np.einsum("...ii->...i", net.second) / gmm.variances
    slopes = (
        net.count - gmm.weights * net.count.sum(axis=1, keepdims=True),
        net.first / gmm.variances,
        (squares - net.count[..., None]) / (2 * gmm.variances),
    )
    return check_gradient(
        lambda mixture: problem.mmi(start.with_mixture(mixture), problem.x), start[:3], slopes
    )


def ebw_gaussians(problem: Problem, *, tau: float, features: Affine | None = None) -> Check:
    features = features or UNCHANGED
    start, moments = problem.model(features=features), problem.moments(problem.x, features)
    new = ebw_update(problem.gmm, *moments, e=E, tau=tau, min_count=0.0)
    d = _constants(problem.gmm, jax.jit(i_smoothed)(moments[0], tau), moments[1], E)
    right, rival = problem.gamma(start, problem.x)
    gamma = right * (1 + tau / right.sum(axis=0)) - rival
    data = plain.with_own_frames(start, problem.x, gamma, d)
    return check_stationary(
        lambda pair: plain.auxiliary(start._replace(means=pair[0], variances=pair[1]), *data),
        start[1:3],
        new[1:],
    )


def ebw_weights(problem: Problem) -> Check:
    old = problem.gmm.weights
    new = ebw_update(problem.gmm, *problem.moments(problem.x), weight_tau=100.0).weights
    right, rival = (g.sum(axis=0) + 100 * old for g in problem.gamma(problem.model(), problem.x))

    def objective(logits: plain.Logits) -> Float[Array, ""]:
        weights = jax.nn.softmax(logits)
        return jnp.sum(right * jnp.log(weights) - rival * weights / old)

    return check_stationary(objective, np.log(old), np.log(new))


def dllt_gradient(problem: Problem) -> Check:
    current = problem.transforms[0]
    moments = problem.moments(problem.x, features=current)
    stats = dllt_statistics(problem.gmm, *moments, TREE, E, full_covariance=False)
    return check_gradient(
        lambda step: problem.mmi(problem.model(features=current.then(step)), problem.x),
        UNCHANGED,
        _slope(stats),
    )


def dllt_rows(problem: Problem, *, full_covariance: bool) -> Check:
    current = problem.transforms[0]
    start, moments = problem.model(features=current), problem.moments(problem.x, features=current)
    options = {"full_covariance": full_covariance, "min_count": 0.0, "sweeps": SWEEPS}
    step = estimate_dllt(problem.gmm, *moments, TREE, e=E, **options).transform
    right, rival = problem.gamma(start, problem.x)
    covariances = _numerator_covariances(start, problem.x, right) if full_covariance else None
    d = _constants(problem.gmm, *moments, E)
    data = plain.with_own_frames(start, problem.x, right - rival, d, covariances)
    return check_stationary(
        lambda transforms: plain.auxiliary(problem.model(features=transforms), *data),
        current,
        current.then(step),
    )


def _numerator_covariances(model: plain.Parameters, x: np.ndarray, gamma: np.ndarray) -> np.ndarray:
    """Of the transformed frames, with one frame of the model's own variances."""
    covariances = np.zeros((*model.means.shape, DIMS))
    for state, component in np.ndindex(gamma.shape[1:]):
        weights, y = gamma[:, state, component], x @ model.feature_transforms[0][state].T
        scatter = weights.sum() * np.cov(y.T, aweights=weights, bias=True)
        one_frame = np.diag(model.variances[state, component])
        covariances[state, component] = (scatter + one_frame) / (weights.sum() + 1)
    return covariances


def dllt_gaussians(problem: Problem) -> Check:
    return ebw_gaussians(problem, tau=0.0, features=problem.transforms[0])


def _speaker(
    problem: Problem, index: int, *, discriminative: bool
) -> tuple[Moments, tuple[np.ndarray, np.ndarray]]:
    """One speaker's moments for the package, and frames and occupancies for the plain auxiliary."""
    x, current = problem.speakers[index], problem.transforms[index]
    start, moments = problem.model(means=current), problem.moments(x, means=current)
    right, rival = problem.gamma(start, x)
    if not discriminative:
        return diagonal_moments(moments[0]), (x, right)
    data = plain.with_own_frames(start, x, right - rival, _constants(problem.gmm, *moments, E))
    return dsat_moments(problem.gmm, *moments, e=E), data


def dsat_gradient(problem: Problem) -> Check:
    current, (moments, _) = problem.transforms[0], _speaker(problem, 0, discriminative=True)
    adapted = adapt_means(problem.gmm, current, TREE.classes)
    stats = jax.jit(mean_statistics)(adapted, moments.count, moments.first, TREE)
    return check_gradient(
        lambda step: problem.mmi(problem.model(means=current.then(step)), problem.x),
        UNCHANGED,
        _slope(stats),
    )


def dsat_transforms(problem: Problem) -> Check:
    current, (_, data) = problem.transforms[0], _speaker(problem, 0, discriminative=True)
    adapted = adapt_means(problem.gmm, current, TREE.classes)
    moments = problem.moments(problem.x, means=current)
    step = estimate_dsat(adapted, *moments, TREE, e=E, min_count=0.0).transform
    return check_stationary(
        lambda transforms: plain.auxiliary(problem.model(means=transforms), *data),
        current,
        current.then(step),
    )


def sat_gaussians(problem: Problem, *, discriminative: bool, variances: bool) -> Check:
    """The means under the old variances, or the variances under the new means."""
    speakers = range(len(problem.speakers))
    each = [_speaker(problem, index, discriminative=discriminative) for index in speakers]
    pairs = [(each[index][0], problem.transforms[index]) for index in speakers]
    stack = (*jax.tree.map(lambda *leaves: np.stack(leaves), *pairs), TREE.classes)
    old = problem.gmm
    new = jax.device_get(update_sat_means(old, accumulate_sat(old, *stack)))

    def objective(means: plain.Vectors, variances: plain.Vectors) -> Float[ArrayLike, ""]:
        starts = (problem.model(means=transforms) for transforms in problem.transforms)
        models = (start._replace(means=means, variances=variances) for start in starts)
        return sum(plain.auxiliary(m, *data) for m, (_, data) in zip(models, each, strict=True))

    if not variances:
        return check_stationary(lambda means: objective(means, old.variances), old.means, new.means)
    after = update_sat_variances(new, moved_moments(new.means - old.means, *stack)).variances
    return check_stationary(lambda v: objective(new.means, v), old.variances, after)


def constants(problem: Problem) -> Check:
    """D against its definition, with the least safe one found by bisection on the variances."""
    right, rival = problem.gamma(problem.model(), problem.x)
    gamma, (_, means, variances) = (right - rival)[..., None], map(np.asarray, problem.gmm)
    residuals = problem.x[:, None, None] - means
    count, first, second = ((gamma * residuals**power).sum(axis=0) for power in range(3))

    def is_safe(d: np.ndarray) -> np.ndarray:
        total = count + d[..., None]
        return ((total > 0) & ((second + d[..., None] * variances) * total > first**2)).all(axis=-1)

    low, high = np.full((2, *right.shape[1:]), np.array([-1e4, 1e4])[:, None, None])
    for _ in range(100):
        middle = (low + high) / 2
        low, high = np.where(is_safe(middle), [low, middle], [middle, high])
    # Without E the safe value decides, and with a large one the denominator's count does.
    expected = np.stack([np.maximum(e * rival.sum(axis=0), 2 * high) for e in (0.0, E)])
    moments = problem.moments(problem.x)
    found = np.stack([_constants(problem.gmm, *moments, e) for e in (0.0, E)])
    return check_gradient(lambda weights: jnp.sum(weights * expected), np.ones_like(found), found)

"""Checks of the maximum-likelihood derivations and of the matrix functions."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxnorm.gmm.em import em_update
from jaxnorm.gmm.full import FullGaussians, accumulate_full
from jaxnorm.gradcheck import plain
from jaxnorm.gradcheck.problem import DIMS, LABELS, STATES, SWEEPS, TREE, UNCHANGED, Problem
from jaxnorm.hmm.graph import dense_graph
from jaxnorm.hmm.inference import occupancies
from jaxnorm.numerics.bures import gaussian_distance, gaussian_map
from jaxnorm.numerics.checking.checks import Check, check_gradient, check_stationary
from jaxnorm.numerics.factor import inverse, log_det
from jaxnorm.numerics.linalg import polar_by_products
from jaxnorm.transforms.affine import Affine
from jaxnorm.transforms.dllt import estimate_class_mllt
from jaxnorm.transforms.fmllr import accumulate_fmllr, estimate_fmllr
from jaxnorm.transforms.gsa import GsaTree, adapt_covariances
from jaxnorm.transforms.lda import accumulate_lda, estimate_lda
from jaxnorm.transforms.mllr import estimate_full_mllr, estimate_mllr
from jaxnorm.transforms.mllt import accumulate_mllt, estimate_mllt
from jaxnorm.transforms.tree import RegressionTree


def mixture_em(problem: Problem) -> Check:
    start, (gamma, _) = problem.model(), problem.gamma(problem.model(), problem.x)
    moments, _ = problem.moments(problem.x)
    new = em_update(problem.gmm, moments)
    return check_stationary(
        lambda mixture: plain.auxiliary(start.with_mixture(mixture), problem.x, gamma),
        start[:3],
        (np.log(new.weights), new.means, new.variances),
    )


def occupancy(problem: Problem) -> Check:
    scores = np.random.default_rng(0).normal(size=(len(LABELS), STATES))
    gamma, _ = occupancies(dense_graph(*problem.numerator), scores)
    return check_gradient(lambda s: plain.forward(problem.numerator, s), scores, gamma)


def lda(problem: Problem) -> Check:
    stats = [accumulate_lda(x, LABELS, classes=STATES) for x in problem.speakers]
    theta = estimate_lda(jax.tree.map(np.add, *stats), 2).transform.matrix
    objective = plain.lda_objective(np.concatenate(problem.speakers), np.tile(LABELS, len(stats)))
    return check_stationary(objective, np.eye(2, DIMS), theta)


def fmllr(problem: Problem) -> Check:
    gamma = problem.aligned(problem.x)
    estimate = estimate_fmllr(accumulate_fmllr(problem.gmm, problem.x, LABELS), sweeps=SWEEPS)
    return check_stationary(
        lambda t: plain.auxiliary(problem.model(features=t), problem.x, gamma),
        Affine.identity(DIMS),
        estimate.transform,
    )


def _moving_means(problem: Problem, matrices: plain.Matrices, gamma: np.ndarray) -> Array:
    both = (matrices, np.zeros(matrices.shape[:-1]))
    return plain.auxiliary(problem.model(features=both, means=both), problem.x, gamma)


def mllt(problem: Problem) -> Check:
    gamma = problem.aligned(problem.x)
    estimate = estimate_mllt(accumulate_mllt(problem.gmm, problem.x, LABELS), sweeps=SWEEPS)
    return check_stationary(
        lambda matrix: _moving_means(problem, matrix, gamma),
        np.eye(DIMS),
        estimate.transform.matrix,
    )


def class_mllt(problem: Problem) -> Check:
    gamma, _ = problem.gamma(problem.model(), problem.x)
    moments, _ = problem.moments(problem.x)
    estimate = estimate_class_mllt(problem.gmm, moments, TREE, min_count=0.0, sweeps=SWEEPS)
    return check_stationary(
        lambda matrices: _moving_means(problem, matrices, gamma),
        UNCHANGED.matrix,
        estimate.transform.matrix,
    )


def mllr(problem: Problem) -> Check:
    current = problem.transforms[0]
    gamma, _ = problem.gamma(problem.model(means=current), problem.x)
    moments, _ = problem.moments(problem.x, means=current)
    estimate = estimate_mllr(problem.gmm, moments, TREE, current=current, min_count=0.0)
    return check_stationary(
        lambda transforms: plain.auxiliary(problem.model(means=transforms), problem.x, gamma),
        current,
        estimate.transform,
    )


def _covariances(problem: Problem) -> np.ndarray:
    return np.stack([np.cov(problem.x[state == LABELS].T) for state in range(STATES)])


def full_mllr(problem: Problem) -> Check:
    model = FullGaussians(problem.gmm.means[:, 0], jnp.asarray(_covariances(problem)))
    estimate = estimate_full_mllr(model, accumulate_full(model, problem.x, LABELS))
    precisions = np.linalg.inv(model.covariances)[LABELS]

    def objective(transform: Affine) -> Float[Array, ""]:
        residuals = problem.x - model.means[LABELS] @ transform.matrix[0].T - transform.bias
        return -jnp.einsum("ti,tij,tj->", residuals, precisions, residuals) / 2

    start = Affine.identity(DIMS, stack=(1,))
    return check_stationary(objective, start, estimate.transform)


def distance(problem: Problem) -> Check:
    """Its gradient in each covariance is I less the map from that one to the other."""
    a, b = _covariances(problem)[:2]
    slopes = tuple(np.eye(DIMS) - np.asarray(gaussian_map(*pair)) for pair in ((a, b), (b, a)))
    return check_gradient(lambda pair: plain.distance_and_map(*pair)[0], (a, b), slopes)


def repeated_eigenvalues(problem: Problem) -> Check:
    """The derivative rules of the distance and the map, at identities and at a general pair."""
    general, identity = _covariances(problem), np.eye(DIMS)
    pairs = np.array([[identity, identity], [identity, np.diag([2.0, 2.0, 5.0])], general[:2]])
    probe = problem.transforms[0].matrix[0]

    def total(
        distances: Float[Array, " pairs"], maps: Float[Array, "pairs dims dims"]
    ) -> Float[Array, ""]:
        return jnp.sum(distances) + jnp.sum(probe[None] * maps)

    def ours(pairs: Float[Array, "pairs 2 dims dims"]) -> Float[Array, ""]:
        a, b = pairs[:, 0], pairs[:, 1]
        return total(gaussian_distance(a, b), gaussian_map(a, b))

    return check_gradient(
        lambda pairs: total(*jax.vmap(plain.distance_and_map)(pairs[:, 0], pairs[:, 1])),
        pairs,
        jax.jit(jax.grad(ours))(pairs),
    )


def carried_covariances(problem: Problem) -> Check:
    """GSA's A R A^T is the likeliest covariance of the node's residuals, once A has moved them."""
    covariances = _covariances(problem)
    model = FullGaussians(problem.gmm.means[:, 0], jnp.asarray(covariances))
    centre, classes = covariances.mean(axis=0), np.arange(STATES) % 2
    maps = np.asarray(jax.jit(jax.vmap(plain.distance_and_map, (None, 0)))(centre, covariances)[1])
    # The leaves have too few frames, so every state must climb to the root, which is node 2.
    slots = np.array([np.zeros(STATES, int), np.zeros(STATES, int), np.arange(STATES)])
    parts = np.stack([centre] * 3), maps, slots
    tree = GsaTree(RegressionTree.flat(classes), *map(jnp.asarray, parts))
    moments = accumulate_full(model, problem.x, LABELS)
    adapted = adapt_covariances(model, moments, tree, threshold=0.75 * len(LABELS)).model
    moved = (problem.x - np.asarray(model.means)[LABELS]) @ maps.mT

    def objective(covariances: Float[Array, "states dims dims"]) -> Float[Array, ""]:
        distances = jnp.einsum("sti,sij,stj->", moved, inverse(covariances), moved)
        return -distances - len(LABELS) * log_det(covariances).sum()

    return check_stationary(objective, covariances, adapted.covariances)


def rotation(problem: Problem) -> Check:
    """The polar factor, as GSA's tree finds it, is the gradient of the sum of singular values."""
    matrix = problem.transforms[0].matrix[0] / 2

    def total(matrix: Array) -> Float[Array, ""]:
        return jnp.trace(plain.root(matrix.T @ matrix)[0])

    return check_gradient(total, matrix, polar_by_products(matrix, jnp.asarray(0.1)))

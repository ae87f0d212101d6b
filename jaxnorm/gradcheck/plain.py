"""The objectives as they are defined, frame by frame, for automatic differentiation.

Nothing here comes from the rest of the package, so a mistake there cannot cancel.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float

Joint = Float[Array, "frames states components"]
Logits = Float[Array | np.ndarray, "states components"]
Vectors = Float[Array | np.ndarray, "states components dims"]
Matrices = Float[Array | np.ndarray, "stack dims dims"]
Transforms = tuple[Matrices, Float[Array | np.ndarray, "stack dims"]]  # (A, b)


class Parameters(NamedTuple):
    """Everything that one speaker's densities depend on. Transforms are given for each state."""

    logits: Logits
    means: Vectors
    variances: Vectors
    feature_transforms: Transforms
    mean_transforms: Transforms

    def with_mixture(self, mixture: tuple[Logits, Vectors, Vectors]) -> "Parameters":
        return Parameters(*mixture, self.feature_transforms, self.mean_transforms)


class Hmm(NamedTuple):
    initial: np.ndarray
    transitions: np.ndarray
    final: np.ndarray


def adapted_means(model: Parameters) -> Vectors:
    matrices, biases = model.mean_transforms
    return model.means @ matrices.mT + biases[:, None]


def log_joint(model: Parameters, x: Float[Array | np.ndarray, "frames dims"]) -> Joint:
    """log of weight times |det A| N(A x + b; adapted mean, variances)."""
    matrices, biases = model.feature_transforms
    y = jnp.einsum("sij,tj->tsi", matrices, x) + biases[None]
    means, deviations = adapted_means(model)[None], jnp.sqrt(model.variances)[None]
    densities = norm.logpdf(y[:, :, None], means, deviations).sum(-1)
    jacobians = jnp.log(jnp.abs(jnp.linalg.det(matrices)))
    return jax.nn.log_softmax(model.logits)[None] + densities + jacobians[None, :, None]


def forward(hmm: Hmm, log_likelihoods: Float[Array, "frames states"]) -> Float[Array, ""]:
    def step(alpha: Array, frame: Array) -> tuple[Array, None]:
        return jax.nn.logsumexp(alpha[:, None] + hmm.transitions, axis=0) + frame, None

    alpha, _ = jax.lax.scan(step, hmm.initial + log_likelihoods[0], log_likelihoods[1:])
    return jax.nn.logsumexp(alpha + hmm.final)


def score(joint: Joint, hmm: Hmm, scale: float) -> Float[Array, ""]:
    return forward(hmm, scale * jax.nn.logsumexp(joint, axis=-1))


def mmi(joint: Joint, numerator: Hmm, denominator: Hmm, scale: float) -> Float[Array, ""]:
    return score(joint, numerator, scale) - score(joint, denominator, scale)


@jax.jit
def posteriors(model: Parameters, x: Array, hmm: Hmm, scale: float) -> Joint:
    """Each Gaussian's occupancy: how the score responds to its log-density."""
    return jax.grad(score)(log_joint(model, x), hmm, scale) / scale


def auxiliary(model: Parameters, x: np.ndarray, gamma: np.ndarray) -> Float[Array, ""]:
    return jnp.sum(gamma * log_joint(model, x))


def with_own_frames(
    model: Parameters,
    x: np.ndarray,
    gamma: np.ndarray,
    d: np.ndarray,
    covariances: Float[Array | np.ndarray, "states components dims dims"] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The frames and occupancies that also give the term D_s integral q(o | s) log q'(o | s) do.

    log q' is quadratic, so points with the mean and covariance of q give the integral exactly.
    """
    states, components, dims = model.means.shape
    if covariances is None:
        covariances = model.variances[..., None] * np.eye(dims)
    arms = np.sqrt(dims) * np.linalg.cholesky(covariances).mT
    y = adapted_means(model)[:, :, None] + np.concatenate([arms, -arms], axis=2)
    matrices, biases = model.feature_transforms
    points = np.einsum("sij,smnj->smni", np.linalg.inv(matrices), y - biases[:, None, None])
    weights = np.repeat(np.diag(np.ravel(d)), 2 * dims, axis=0) / (2 * dims)
    return (
        np.concatenate([x, points.reshape(-1, dims)]),
        np.concatenate([gamma, weights.reshape(-1, states, components)]),
    )


def lda_objective(x: np.ndarray, labels: np.ndarray) -> Callable[[Array], Array]:
    """log |theta T theta^T| - log |theta W theta^T|."""
    within = x - np.array([x[labels == label].mean(axis=0) for label in labels])

    def volume(theta: Array, residuals: np.ndarray) -> Array:
        projected = residuals @ theta.T
        return jnp.log(jnp.linalg.det(projected.T @ projected))

    return lambda theta: volume(theta, x - x.mean(axis=0)) - volume(theta, within)


def root(matrix: Array) -> tuple[Array, Array]:
    """A matrix's square root and its inverse by Newton-Schulz steps, which use no eigenvectors."""
    identity, size = jnp.eye(len(matrix)), jnp.trace(matrix)

    def step(_: int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        factor = (3 * identity - pair[1] @ pair[0]) / 2
        return pair[0] @ factor, factor @ pair[1]

    forwards, backwards = jax.lax.fori_loop(0, 30, step, (matrix / size, identity))
    return forwards * jnp.sqrt(size), backwards / jnp.sqrt(size)


def distance_and_map(cov_a: Array, cov_b: Array) -> tuple[Array, Array]:
    """Eq. 14 of Wu and Wang, and their eq. 13 as corrected."""
    cov_a, cov_b = (cov_a + cov_a.T) / 2, (cov_b + cov_b.T) / 2
    half, inverse_half = root(cov_a)
    middle, _ = root(half @ cov_b @ half)
    return jnp.trace(cov_a + cov_b - 2 * middle), inverse_half @ middle @ inverse_half

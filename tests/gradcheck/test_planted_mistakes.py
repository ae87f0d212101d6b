"""For each of the five papers: a derivation written in NumPy, and the ways to get it wrong.

A derivation takes the name of a slip, or None, and returns the arguments of a check.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import linalg, special, stats

from jaxnorm import check_auxiliary, check_gradient, check_stationary

RANDOM = np.random.default_rng(1)
FRAMES, DIMS, CLASSES = 300, 3, 5
LABELS = np.arange(FRAMES) % CLASSES
MEANS = 2 * RANDOM.normal(size=(CLASSES, DIMS))
VARIANCES = RANDOM.uniform(0.5, 2, (CLASSES, DIMS))
MIXING = np.eye(DIMS) + 0.3 * RANDOM.normal(size=(DIMS, DIMS))
X = RANDOM.normal(MEANS[LABELS], np.sqrt(VARIANCES[LABELS])) @ MIXING.T + 0.5
Z = X[:, 0]
CATALOGUE = []


def derivation(check, *slips, **options):
    def listed(function):
        for slip in (None, *slips):
            name = f"{function.__name__}: {slip or 'right'}"
            CATALOGUE.append(pytest.param(check, function, slip, options, id=name))
        return function

    return listed


def choose(slip, right, wrong):
    return wrong.get(slip, right)


# Gaussianization: the Jacobian of a map to the normal, and fMLLR after it.


@derivation(check_gradient, "no normal density", "the ratio upside down", "no deviation")
def gaussianization_slope(slip):
    def mapped(x):
        return jax.scipy.special.ndtri(jax.nn.sigmoid(x / 3)).sum()

    share = special.expit(Z / 3)
    density, normal = share * (1 - share) / 3, stats.norm.pdf(stats.norm.ppf(share))
    wrong = {"no normal density": density, "the ratio upside down": normal / density}
    return mapped, Z, choose(slip, density / normal, wrong | {"no deviation": 3 * density / normal})


@derivation(check_stationary, "the other root", "no Jacobian", "a row of the inverse", "no weights")
def gaussianization_fmllr_row(slip):
    mu, precision = MEANS[LABELS, 0], 1 / VARIANCES[LABELS, 0]
    others = np.linalg.inv(MIXING)[1:]

    def objective(row):
        jacobian = jnp.linalg.slogdet(jnp.vstack([row, others]))[1]
        return FRAMES * jacobian - jnp.sum(precision * (X @ row - mu) ** 2) / 2

    start = np.linalg.inv(MIXING)[0]
    weights = np.ones(FRAMES) if slip == "no weights" else precision
    g, k = np.linalg.inv((X.T * weights) @ X), (weights * mu) @ X
    p = MIXING[0] if slip == "a row of the inverse" else MIXING[:, 0]
    roots = np.sort(np.roots([p @ g @ p, p @ g @ k, -FRAMES]))
    alpha = choose(slip, roots[1], {"the other root": roots[0], "no Jacobian": 0})
    return objective, start, (alpha * p + k) @ g


# The double Gaussian: EM for two components.

MIXTURE = {"logits": np.zeros(2), "means": np.array([-1.0, 2.0]), "variances": np.array([2.0, 3.0])}


def mixture_joint(p):
    densities = norm.logpdf(Z[:, None], p["means"][None], jnp.sqrt(p["variances"])[None])
    return jax.nn.log_softmax(p["logits"])[None] + densities


def mixture_posteriors(deviations):
    return special.softmax(stats.norm.logpdf(Z[:, None], MIXTURE["means"], deviations), axis=1)


@derivation(check_stationary, "about the old mean", "over N", "deviations", "equal weights")
def double_gaussian_update(slip):
    gamma = mixture_posteriors(np.sqrt(MIXTURE["variances"]))
    counts = gamma.sum(axis=0)
    means = Z @ gamma / counts
    centre = MIXTURE["means"] if slip == "about the old mean" else means
    scatter = np.sum(gamma * (Z[:, None] - centre) ** 2, axis=0)
    wrong = {"over N": scatter / FRAMES, "deviations": np.sqrt(scatter / counts)}
    logits = np.zeros(2) if slip == "equal weights" else np.log(counts / FRAMES)
    new = {"logits": logits, "means": means, "variances": choose(slip, scatter / counts, wrong)}
    return lambda p: jnp.sum(gamma * mixture_joint(p)), MIXTURE, new


@derivation(check_auxiliary, "variances for deviations", "hard labels", "no entropy")
def double_gaussian_auxiliary(slip):
    gamma = mixture_posteriors(
        MIXTURE["variances"] ** (1 if slip == "variances for deviations" else 0.5)
    )
    gamma = gamma.round() if slip == "hard labels" else gamma
    entropy = 0 if slip == "no entropy" else special.entr(gamma).sum()
    return (
        lambda p: jax.nn.logsumexp(mixture_joint(p), axis=1).sum(),
        lambda p: jnp.sum(gamma * mixture_joint(p)) + entropy,
        MIXTURE,
    )


# Speaker-normalized LDA: the determinant ratio.


@derivation(
    check_stationary,
    *("the smallest eigenvalues", "the first and the third", "rows for columns"),
    *("the product in the wrong order", "principal components"),
    expect="maximum",
)
def lda_projection(slip):
    residuals = X - np.array([X[c == LABELS].mean(axis=0) for c in range(CLASSES)])[LABELS]
    total, within = np.cov(X.T), np.cov(residuals.T)

    def objective(theta):
        return (
            jnp.linalg.slogdet(theta @ total @ theta.T)[1]
            - jnp.linalg.slogdet(theta @ within @ theta.T)[1]
        )

    vectors = linalg.eigh(total, within)[1]
    wrong = {
        "the smallest eigenvalues": vectors.T[:2],
        "the first and the third": vectors.T[[0, 2]],
        "rows for columns": vectors[1:],
        "the product in the wrong order": (within @ vectors).T[1:],
        "principal components": linalg.eigh(total)[1].T[1:],
    }
    return objective, np.eye(2, DIMS), choose(slip, vectors.T[1:], wrong)


# DLLT and DSAT: MMI, its auxiliary function with the constant D, and a transform of the means.

D = 40.0
RIGHT_CLASS = np.eye(CLASSES)[LABELS]
RIVALS = special.softmax(stats.norm.logpdf(X[:, None], MEANS, np.sqrt(VARIANCES)).sum(-1), axis=1)


def densities(a):
    return norm.logpdf(X[:, None], (MEANS @ a.T)[None], np.sqrt(VARIANCES)[None]).sum(axis=-1)


def ebw_auxiliary(a, gamma=RIGHT_CLASS - RIVALS, centres=MEANS):
    return jnp.sum(gamma * densities(a)) - D * jnp.sum((MEANS @ a.T - centres) ** 2 / VARIANCES) / 2


@derivation(
    check_auxiliary, "no denominator", "the denominator added", "D about zero", up_to_constant=True
)
def dsat_auxiliary(slip):
    def mmi(a):
        return jnp.sum(RIGHT_CLASS * jax.nn.log_softmax(densities(a), axis=1))

    wrong = {"no denominator": RIGHT_CLASS, "the denominator added": RIGHT_CLASS + RIVALS}
    gamma = choose(slip, RIGHT_CLASS - RIVALS, wrong)
    return mmi, lambda a: ebw_auxiliary(a, gamma, MEANS * (slip != "D about zero")), np.eye(DIMS)


@derivation(check_stationary, "D once a frame", "no D in k", "transposed", "no variances")
def dsat_transform(slip):
    gamma, d = RIGHT_CLASS - RIVALS, D * FRAMES if slip == "D once a frame" else D
    precisions = np.ones_like(VARIANCES) if slip == "no variances" else 1 / VARIANCES
    first = gamma.T @ X + (slip != "no D in k") * d * MEANS
    g = np.einsum("c,ci,cj,ck->ijk", gamma.sum(axis=0) + d, precisions, MEANS, MEANS)
    a = np.linalg.solve(g, ((first * precisions).T @ MEANS)[..., None])[..., 0]
    return ebw_auxiliary, np.eye(DIMS), a.T if slip == "transposed" else a


@derivation(check_gradient, "transposed", "the sign", "a Jacobian that should cancel")
def dllt_gradient(slip):
    def mmi(a):
        scores = norm.logpdf((X @ a.T)[:, None], MEANS[None], np.sqrt(VARIANCES)[None]).sum(-1)
        return jnp.sum(RIGHT_CLASS * jax.nn.log_softmax(scores, axis=1))

    right = np.einsum("tc,tci,tj->ij", RIGHT_CLASS - RIVALS, (MEANS - X[:, None]) / VARIANCES, X)
    wrong = {"transposed": right.T, "the sign": -right}
    wrong["a Jacobian that should cancel"] = right + FRAMES * np.eye(DIMS)
    return mmi, np.eye(DIMS), choose(slip, right, wrong)


# Gaussian similarity analysis: the map that moves one Gaussian onto another least.

FIRST, SECOND = np.cov(X.T), np.diag(VARIANCES[0]) + 0.3


@derivation(
    check_stationary, "the way back", "a product of roots", "a negative root", "no outer inverse"
)
def gsa_map(slip):
    def dual(a):
        """Least where A R_1 A = R_2."""
        a = (a + a.T) / 2
        return jnp.trace(a @ FIRST) + jnp.trace(jnp.linalg.inv(a) @ SECOND)

    half = linalg.sqrtm(FIRST)
    values, vectors = np.linalg.eigh(half @ SECOND @ half)
    roots = np.sqrt(values) * ([-1, 1, 1] if slip == "a negative root" else 1)
    outer = half if slip == "no outer inverse" else np.linalg.inv(half)
    right = outer @ (vectors * roots) @ vectors.T @ outer
    wrong = {
        "the way back": np.linalg.inv(right),
        "a product of roots": linalg.sqrtm(SECOND) @ outer,
    }
    return dual, np.eye(DIMS), choose(slip, right, wrong)


@derivation(check_stationary, "the transposes swapped", "one factor", "over N - 1")
def gsa_covariance(slip):
    moved = (X - X.mean(axis=0)) @ MIXING.T

    def likelihood(c):
        return -jnp.sum(moved @ jnp.linalg.inv(c) * moved) - FRAMES * jnp.linalg.slogdet(c)[1]

    r = np.cov(X.T, bias=slip != "over N - 1")
    wrong = {"the transposes swapped": MIXING.T @ r @ MIXING, "one factor": MIXING @ r}
    return likelihood, np.eye(DIMS), choose(slip, MIXING @ r @ MIXING.T, wrong)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("check", "derive", "slip", "options"), CATALOGUE)
def test_only_the_right_derivation_passes(check, derive, slip, options, dtype):
    def cast(leaf):
        return leaf if callable(leaf) else np.asarray(leaf, dtype)

    result = check(*jax.tree.map(cast, derive(slip)), **options)
    assert bool(result) == (slip is None), result
    assert bool(result.report) == (slip is not None)

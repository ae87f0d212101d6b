"""With a constant dimension, each estimator gives for the others what it gives without it."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxnorm
from jaxnorm import Gmm, Status
from jaxnorm.gmm.em import split_components

RANDOM = np.random.default_rng(0)
MEANS = 2 * RANDOM.normal(size=(30, 1, 4))
STATES = RANDOM.integers(30, size=6000)
X = (RANDOM.normal(MEANS[STATES, 0]) @ (np.eye(4) + 0.1 * RANDOM.normal(size=(4, 4))) + 0.3).astype(
    "f"
)
GMM = Gmm(np.ones((30, 1), "f"), MEANS.astype("f"), np.ones(MEANS.shape, "f"))
constants = pytest.mark.parametrize("value", [0.0, 1.0, -23.7])


def widened(gmm, value):
    return gmm._replace(
        means=np.insert(gmm.means, 2, value, -1), variances=np.insert(gmm.variances, 2, 1, -1)
    )


def fmllr(gmm, x):
    return jaxnorm.estimate_fmllr(jaxnorm.accumulate_fmllr(gmm, x, STATES))


def mllt(gmm, x):
    return jaxnorm.estimate_mllt(jaxnorm.accumulate_mllt(gmm, x, STATES))


def mllr(gmm, x):
    estimate = jaxnorm.estimate_mllr(gmm, jaxnorm.accumulate_moments(gmm, x, STATES))
    return jax.tree.map(lambda leaf: leaf[0], estimate)


@constants
@pytest.mark.parametrize("estimator", [fmllr, mllt, mllr])
def test_a_transform_leaves_it_alone(estimator, value):
    wanted, found = estimator(GMM, X), estimator(widened(GMM, value), np.insert(X, 2, value, 1))
    assert found.status == wanted.status == Status.FULL
    y = found.transform.apply(np.insert(X, 2, value, 1))
    assert_allclose(y, np.insert(wanted.transform.apply(X), 2, value, 1), atol=2e-3)


@constants
def test_em_with_growing_mixtures_scores_every_state_alike_in_it(value):
    def trained(gmm, x):
        gmm = Gmm(np.pad(gmm.weights, ((0, 0), (0, 1))), *(np.repeat(a, 2, 1) for a in gmm[1:]))
        gmm = split_components(gmm, np.full(30, 2))
        for _ in range(12):
            moments = jaxnorm.accumulate_moments(gmm, x, STATES)
            gmm = jaxnorm.em_update(gmm, moments, variance_floor=0.01, smoothing=5.0)
        return gmm

    gmm = trained(widened(GMM, value), np.insert(X, 2, value, 1))
    assert_allclose(gmm.variances[..., 2], 1)
    assert_allclose(gmm.means[..., 2], value, atol=1e-4)

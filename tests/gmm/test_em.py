import jax
import numpy as np
import pytest
from sklearn.mixture import GaussianMixture

from jaxnorm.gmm.diagonal import Gmm, coefficients
from jaxnorm.gmm.em import em_update, split_components
from jaxnorm.gmm.statistics import Moments, accumulate_moments, mixture_moments, recentre
from jaxnorm.numerics.scatter import sum_blocks


def random_gmm(rng, states, components=3, dims=4):
    shape = (states, components, dims)
    weights = rng.dirichlet(np.full(components, 5), states)
    return Gmm(weights, rng.normal(size=shape), rng.uniform(0.5, 2, shape))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("offset", [0, 1000])
def test_em_agrees_with_scikit_learn(offset):
    rng = np.random.default_rng(0)
    gmm, x = random_gmm(rng, 1), rng.normal(offset, 2, (500, 4))
    gmm = gmm._replace(means=gmm.means + offset)
    start = {"weights_init": gmm.weights[0], "means_init": gmm.means[0]}
    start["precisions_init"] = 1 / gmm.variances[0]
    peer = GaussianMixture(3, covariance_type="diag", reg_covar=0, max_iter=3, tol=0, **start).fit(
        x
    )
    for _ in range(3):
        gmm = em_update(gmm, accumulate_moments(gmm, x, np.zeros(500, int)))
    for ours, theirs in zip(gmm, (peer.weights_, peer.means_, peer.covariances_), strict=True):
        np.testing.assert_allclose(ours[0], theirs, rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose(gmm.log_likelihoods(x)[:, 0], peer.score_samples(x), atol=2e-3)


def test_variances_are_smoothed_toward_their_state_and_toward_the_model():
    # Two states of two components, so far apart that each frame belongs to one.
    deviations, centres = np.array([[1.0, 2], [3, 5]]), np.array([[0.0, 200], [0, 200]])
    x = np.random.default_rng(0).normal(centres[..., None], deviations[..., None], (2, 2, 40))
    gmm = Gmm(np.full((2, 2), 0.5), centres[..., None], np.square(deviations)[..., None])
    moments = accumulate_moments(gmm, x.reshape(-1, 1), np.repeat([0, 1], 80))
    found = em_update(gmm, moments, smoothing=10.0, state_smoothing=30.0).variances[..., 0]
    own = x.var(axis=2)
    of_state = np.average([own.mean(axis=1), np.full(2, own.mean())], axis=0, weights=[80, 30])
    expected = (40 * own + 10 * own.mean() + 30 * of_state[:, None]) / 80
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.slow
def test_two_matrix_products_give_the_same_moments_as_residuals(full, x64):
    rng = np.random.default_rng(1)
    gmm, x, weights = random_gmm(rng, 1), rng.normal(size=(90, 4)), rng.random(90)
    table = coefficients(gmm, np.zeros((1, 1, 4)))[0]
    *sums, total = mixture_moments(table, x, weights, full=full)
    found = recentre(Moments(*(one[None] for one in sums), total), gmm.means)
    for ours, theirs in zip(
        found, accumulate_moments(gmm, x, None, weights, full=full), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-10)


@pytest.mark.parametrize("components", [16, 32])
def test_frames_of_constant_weight_are_all_counted_in_an_optimized_loop(components):
    jax.config.update("jax_disable_most_optimizations", False)
    rng = np.random.default_rng(1)
    table = coefficients(random_gmm(rng, 1, components), np.zeros((1, 1, 4)))[0]

    def counts(table, x):
        ones = jax.numpy.ones(len(x))
        return sum_blocks(lambda weights, z: mixture_moments(table, z, weights), ones, x)[0]

    np.testing.assert_allclose(jax.jit(counts)(table, rng.normal(size=(1024, 4))).sum(), 1024, 1e-5)


def test_a_state_that_no_frame_visits_keeps_its_parameters():
    rng = np.random.default_rng(2)
    gmm = jax.tree.map(np.float32, random_gmm(rng, 2))
    moments = accumulate_moments(gmm, rng.normal(size=(50, 4)), np.zeros(50, int))
    updated = em_update(gmm, moments, smoothing=5.0, min_count=3.0, variance_floor=0.1)
    for new, old in zip(updated, gmm, strict=True):
        np.testing.assert_array_equal(new[1], old[1])
        assert not np.allclose(new[0], old[0])


@pytest.mark.slow
def test_a_constant_column_keeps_the_model_finite():
    rng = np.random.default_rng(3)
    gmm, x = random_gmm(rng, 1), rng.normal(size=(200, 4))
    x[:, 2] = 7.3
    for _ in range(5):
        gmm = em_update(gmm, accumulate_moments(gmm, x, np.zeros(200, int)), variance_floor=0.01)
    assert np.isfinite(gmm.log_likelihoods(x)).all()
    assert gmm.variances.min() > 1e-3


def test_splitting_keeps_the_mean_and_reaches_the_target():
    gmm = random_gmm(np.random.default_rng(4), 3, components=4)
    gmm = gmm._replace(weights=np.array([[0, 1, 0, 0], [0.3, 0, 0.7, 0], [0.5, 0.5, 0, 0]]))
    split = split_components(gmm, np.array([4, 3, 1]))
    np.testing.assert_allclose(
        np.sort(split.weights), [[0, 0, 0.5, 0.5], [0, 0.3, 0.35, 0.35], [0, 0, 0.5, 0.5]]
    )
    before, after = (np.einsum("sm,smd->sd", g.weights, g.means) for g in (gmm, split))
    np.testing.assert_allclose(after, before, atol=1e-6)

"""Each normalizer against an independent computation."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, special, stats
from sklearn.covariance import oas
from sklearn.mixture import GaussianMixture

from jaxnorm.normalize.mixture import MixtureCdf, double_gaussianize, fit_double_gaussianize
from jaxnorm.normalize.moments import fit_mvn, mvn
from jaxnorm.normalize.quantiles import equalize, fit_gaussianize, gaussianize
from jaxnorm.normalize.sliding import sliding_mvn
from jaxnorm.normalize.smoothing import arma
from jaxnorm.normalize.transport import Gaussian, fit_gaussian, fit_transport, transport
from jaxnorm.numerics import normal


@pytest.fixture
def random():
    return np.random.default_rng(0)


def bimodal(random, frames, dims):
    loud = random.random((frames, dims)) < 0.3
    return np.where(loud, random.normal(9, 2, loud.shape), random.normal(0, 1, loud.shape))


def normal_scores(x):
    return special.ndtri((stats.rankdata(x, axis=0) - 0.5) / len(x))


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 3e-6), (np.float64, 1e-12)])
@pytest.mark.slow
def test_normal_tails_match_scipy(dtype, tolerance):
    t = np.concatenate([np.linspace(-2, 45, 500), np.geomspace(45, 1e9, 50)]).astype(dtype)
    exact = t.astype(float)
    hazard = 0.5 * np.log(2 / np.pi) - np.log(special.erfcx(exact / np.sqrt(2)))
    close = {"rtol": tolerance, "atol": tolerance}
    with jax.enable_x64(dtype == np.float64):
        assert_allclose(normal.log_tail(t), special.log_ndtr(-exact), **close)
        assert_allclose(normal.inverse_log_tail(special.log_ndtr(-exact).astype(dtype)), t, **close)
        assert_allclose(normal.log_hazard(t), hazard, atol=10 * tolerance)


def test_weights_count_as_repeated_frames(random):
    x, repeats = random.normal(size=(20, 2)), random.integers(0, 4, 20)
    repeated = np.repeat(x, repeats, axis=0)
    assert_allclose(fit_mvn(x, repeats), [repeated.mean(0), repeated.std(0)], atol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_gaussianize_matches_scipy_with_ties(random, dtype):
    x = random.standard_cauchy((2000, 3)).astype(dtype)
    x[:, 1] = np.round(x[:, 1])
    x[:2, 2] = np.inf, -np.inf
    with jax.enable_x64(dtype == np.float64):
        assert_allclose(
            gaussianize(x), normal_scores(x.astype(float)), atol=20 * np.finfo(dtype).eps
        )


def test_weighted_ranks_match_their_definition_far_into_both_tails(random):
    x, weights = np.round(random.normal(size=(50, 2)), 1), random.random(50)
    x[:2], weights[:3] = [[-9], [9]], [1e-12, 1e-12, 0]
    below, above = (
        np.einsum("t,std->sd", weights, np.heaviside(side * (x[:, None] - x), 0.5))
        for side in (1, -1)
    )
    wanted = np.sign(above - below) * special.ndtri(np.minimum(below, above) / weights.sum())
    real = weights > 0
    assert_allclose(gaussianize(x, weights), wanted * real[:, None], atol=1e-5)
    assert_allclose(fit_gaussianize(x, weights).apply(x[real]), wanted[real], atol=1e-5)
    assert_array_equal(gaussianize(x, real.astype(float)), gaussianize(x, real))


def test_sliding_mvn_weighs_the_frames_of_each_window(random):
    x, weights = random.normal(size=(20, 2)), random.random(20)
    y = sliding_mvn(x, weights, window=7)
    for t in range(len(x)):
        near = np.clip(t - 3, 0, len(x) - 7) + np.arange(7)
        mean = np.average(x[near], 0, weights[near])
        variance = np.average((x[near] - mean) ** 2, 0, weights[near])
        assert_allclose(y[t], (x[t] - mean) / np.sqrt(variance), atol=1e-5)


def test_the_extremes_of_three_million_frames_are_exact():
    y = gaussianize(np.arange(3_000_000, dtype=np.float32)[:, None])
    assert_allclose([-y[0, 0], y[-1, 0]], -special.ndtri(0.5 / len(y)), rtol=1e-6)


def test_fitted_quantiles_recover_a_planted_distortion(random):
    fitted = fit_gaussianize(np.exp(random.normal(size=(50_000, 1))))
    y = np.linspace(-2.5, 2.5, 50)[:, None]
    assert_allclose(fitted.apply(np.exp(y)), y, atol=0.04)


def test_equalization_gives_the_reference_distribution(random):
    reference = fit_gaussianize(stats.expon.ppf((np.arange(50_000) + 0.5) / 50_000)[:, None])
    x = bimodal(random, 200, 1)
    wanted = stats.expon.ppf(special.ndtr(normal_scores(x)))
    assert_allclose(equalize(x, reference=reference), wanted, atol=1e-3)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("components", [2, 3])
def test_em_and_its_cdf_match_scikit_learn(random, components, x64):
    x = bimodal(random, 300, 1)
    start = fit_double_gaussianize(x, components=components, steps=np.int32(0))
    peer = GaussianMixture(
        components,
        covariance_type="diag",
        tol=0,
        reg_covar=0,
        max_iter=5,
        weights_init=np.exp(start.logits[:, 0]),
        means_init=np.asarray(start.means),
        precisions_init=np.exp(-2 * start.log_scales),
    ).fit(x)
    cdf = special.ndtr((x - peer.means_.T) / np.sqrt(peer.covariances_.T)) @ peer.weights_
    y = double_gaussianize(x, components=components, steps=np.int32(5))
    assert_allclose(y[:, 0], special.ndtri(cdf), atol=1e-9)


def test_one_component_is_mvn(random):
    x = bimodal(random, 300, 2)
    x[0] = 500
    assert_allclose(double_gaussianize(x, components=1), mvn(x), rtol=1e-5, atol=1e-5)


def test_em_steps_can_be_vmapped_and_raise_the_likelihood(random):
    x = bimodal(random, 300, 2).astype(np.float32)
    fits = jax.vmap(lambda steps: fit_double_gaussianize(x, steps=steps))(np.arange(6))
    density = stats.norm.pdf(x[:, None, None], fits.means, np.exp(fits.log_scales))
    log_likelihoods = np.log((density * np.exp(fits.logits)).sum(2)).sum(0)
    assert (np.diff(log_likelihoods, axis=0) > 0).all()
    assert_allclose(fits.means[5], fit_double_gaussianize(x).means, atol=1e-4)


def test_mixture_tails_are_exact_in_float32():
    weights, means, scales = np.array([[0.9, 0.1], [0.0, 4.0], [1.0, 0.5]])
    mixture = MixtureCdf(*np.float32([np.log(weights), means, np.log(scales)])[..., None])
    x = np.array([[6.0], [9.0], [15.0], [100.0], [1e4]])
    for side in (1, -1):
        tail = special.logsumexp(special.log_ndtr((side * means - x) / scales), 1, weights)
        assert_allclose(mixture.apply(side * x)[:, 0], -side * special.ndtri_exp(tail), rtol=1e-5)
    assert_allclose(mixture.log_derivative(x)[-1], 0, atol=1e-4)  # the wider component rules


@pytest.mark.parametrize("window", [1, 7, 10])
def test_sliding_mvn_matches_a_loop_despite_a_jump_in_level(random, window):
    x = random.normal(size=(100, 2)).astype(np.float32)
    x[:30] += 1e3
    x[60:80, 0] = 0.3
    wanted = np.zeros(x.shape)
    for t in range(len(x)):
        near = x[np.clip(t - window // 2, 0, len(x) - window) :][:window].astype(float)
        np.divide(x[t] - near.mean(0), near.std(0), out=wanted[t], where=np.ptp(near, axis=0) > 0)
    assert_allclose(sliding_mvn(x, window=window), wanted, atol=1e-3)


def arma_by_loop(x, order):
    y = x.copy()
    for t in range(order, len(x) - order):
        y[t] = y[t - order : t + order + 1].mean(0)
    return y


def test_arma_matches_a_loop_at_every_order_and_keeps_utterances_apart(random):
    first, second = random.normal(size=(2, 15, 2))
    x = np.concatenate([first, np.full((1, 2), np.nan), second])
    smoothed = jax.vmap(lambda order: arma(x, ~np.isnan(x[:, 0]), order=order))(np.arange(10))
    for order, y in enumerate(smoothed[:9]):
        wanted = [arma_by_loop(first, order), np.zeros((1, 2)), arma_by_loop(second, order)]
        assert_allclose(y, np.concatenate(wanted), atol=1e-6)
    assert_array_equal(smoothed[9], np.nan)


def test_transport_undoes_a_planted_stretch(random, x64):
    clean = random.normal(size=(200, 4)) @ random.normal(size=(4, 4))
    reference = Gaussian(clean.mean(0), np.cov(clean.T, bias=True))
    stretch = linalg.sqrtm(stats.wishart.rvs(8, np.eye(4), random_state=random))
    y = transport(clean @ stretch + 5, reference=reference, shrinkage=0.0)
    assert_allclose(y, clean, atol=1e-6)


def test_transport_shrinks_as_scikit_learn_does(random, x64):
    x = random.normal(size=(12, 8)) * np.geomspace(1, 10, 8)
    matrix = fit_transport(x, reference=Gaussian(np.zeros(8), np.eye(8))).matrix
    assert_allclose(matrix, linalg.inv(linalg.sqrtm(oas(x)[0])), atol=1e-8)


@pytest.mark.slow
def test_transport_works_with_fewer_frames_than_1024_dimensions(random):
    mixing = random.normal(size=(1024, 1024)) / np.arange(1, 1025)[:, None]
    pool, own, new = (random.normal(size=(3, 300, 1024)) @ mixing).astype(np.float32)
    fitted = fit_transport(3 * own + 2, reference=fit_gaussian(pool))
    assert np.linalg.norm(fitted.apply(3 * new + 2) - new) < 0.35 * np.linalg.norm(new)

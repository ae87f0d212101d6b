import jax
import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import norm
from sklearn.mixture import GaussianMixture

from jaxnorm import InputError, accumulate_moments, em_update, fit_gmm, read_features

FRAMES, DIMS, COMPONENTS = 5000, 13, 8  # one shape, and so one compilation


def score(gmm, x):
    weights, means, variances = (np.asarray(leaf[0], float) for leaf in gmm)
    densities = norm.logpdf(x[:, None], means, np.sqrt(variances)).sum(axis=-1)
    return logsumexp(densities, b=weights, axis=1).mean()


def peer_score(x, seed):
    x = x.astype(float)
    return GaussianMixture(COMPONENTS, covariance_type="diag", random_state=seed).fit(x).score(x)


def clusters(seed, apart=4.0):
    """Frames, the last 10 of which are a cluster to themselves, and the centres."""
    random = np.random.default_rng(seed)
    centres = random.normal(0, apart, (COMPONENTS, DIMS))
    labels = np.append(random.integers(COMPONENTS - 1, size=FRAMES - 10), [COMPONENTS - 1] * 10)
    deviations = random.uniform(0.5, 1.5, centres.shape)
    return random.normal(centres[labels], deviations[labels]).astype(np.float32), centres


@pytest.mark.parametrize(("seed", "apart", "offset"), [(0, 4, 0), (1, 4, 1e4), (2, 1e4, 0)])
@pytest.mark.slow
def test_planted_clusters_are_found_wherever_they_lie(seed, apart, offset):
    x, centres = clusters(seed, apart)
    x = x + np.float32(offset)
    gmm = fit_gmm(x, COMPONENTS, seed=seed)
    gaps = np.abs(np.asarray(gmm.means[0])[:, None] - offset - centres).max(axis=-1)
    assert gaps.min(axis=0).max() < 1.5
    assert score(gmm, x) >= peer_score(x, seed) - 1e-4


@pytest.mark.slow
def test_overlapping_clusters_are_fitted_to_convergence():
    x, _ = clusters(3, apart=0.5)
    gmm = fit_gmm(x, COMPONENTS)
    further = em_update(gmm, accumulate_moments(gmm, x, None))
    assert score(gmm, x) > peer_score(x, 0)
    assert -1e-5 < score(further, x) - score(gmm, x) < 1e-3
    assert score(fit_gmm(x, COMPONENTS, max_steps=1), x) < score(gmm, x) - 1e-3


@pytest.mark.slow
def test_cepstra_are_fitted_as_well_as_by_scikit_learn(parity):
    x = np.concatenate(list(dict(read_features(parity / "mfcc.ark")).values()))
    x = np.resize(x, (FRAMES, DIMS))
    ours = [score(fit_gmm(x, COMPONENTS, seed=seed), x) for seed in range(4)]
    assert np.mean(ours) > np.mean([peer_score(x, seed) for seed in range(4)])


def test_few_distinct_frames_and_a_constant_column():
    x = clusters(4)[0][np.arange(FRAMES) % 3]
    x[:, 0] = 1e6 + 0.1
    gmm = fit_gmm(x, COMPONENTS)
    assert gmm.weights.sum() == pytest.approx(1) and gmm.variances.min() > 0
    assert score(gmm, x) >= -np.log(3) - DIMS * np.log(2 * np.pi * 1e-6) / 2 - 0.01
    assert np.mean(gmm.log_likelihoods(x)) == pytest.approx(score(gmm, x), abs=1e-3)


@pytest.mark.slow
def test_weights_count_frames_under_vmap_with_more_components_than_frames():
    x = np.float32([[1], [np.nan], [5]])
    weights = np.float32([[1, 0, 3], [0, 0, 2]])
    gmms = jax.device_get(jax.vmap(lambda w: fit_gmm(x, 4, weights=w))(weights))
    at_five = np.isclose(gmms.means[:, 0, :, 0], 5)
    np.testing.assert_allclose((gmms.weights[:, 0] * at_five).sum(axis=1), [0.75, 1], rtol=1e-5)


def test_no_frames_are_refused():
    with pytest.raises(InputError, match=r"\(0, 3\), has no frames"):
        fit_gmm(np.zeros((0, 3)), 2)

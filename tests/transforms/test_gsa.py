"""Full-covariance states, their MLLR, and covariance adaptation."""

import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal

from jaxnorm.drivers.gsa_tree import barycentre, build_gsa_tree
from jaxnorm.errors import InputError
from jaxnorm.gmm.full import FullGaussians, accumulate_full, em_update_full, merge_components
from jaxnorm.gmm.statistics import Moments
from jaxnorm.numerics.bures import gaussian_distance, gaussian_map
from jaxnorm.transforms.affine import Affine, Status
from jaxnorm.transforms.gsa import adapt_covariances
from jaxnorm.transforms.mllr import adapt_means, estimate_full_mllr

STATES, DIMS, FRAMES = 24, 4, 12000
FAMILY = np.arange(STATES) % 2
LABELS = np.arange(FRAMES) % STATES


@pytest.fixture(scope="module")
def model():
    """Two families of similar covariances."""
    random = np.random.default_rng(0)
    shapes = np.array([np.diag([2, 1, 0.5, 0.5]), np.diag([0.5, 0.5, 1, 2])])
    factors = shapes[FAMILY] + random.normal(0, 0.08, (STATES, DIMS, DIMS))
    leaves = (random.normal(0, 2, (STATES, DIMS)), factors @ factors.mT)
    return FullGaussians(*(leaf.astype(np.float32) for leaf in leaves))


@pytest.fixture(scope="module")
def tree(model):
    return build_gsa_tree(model.covariances, np.ones(STATES))


def sample(model, random):
    noise = np.linalg.cholesky(model.covariances)[LABELS] @ random.normal(size=(FRAMES, DIMS, 1))
    return (np.asarray(model.means)[LABELS] + noise[..., 0]).astype(np.float32)


def exact_moments(covariances, counts):
    counts = np.asarray(counts, np.float32)[:, None]
    second = counts[..., None, None] * covariances[:, None]
    return Moments(counts, np.zeros((STATES, 1, DIMS), np.float32), second, np.float32(0))


def test_log_likelihoods_are_scipys(model, random):
    far = model._replace(means=model.means + 100)
    x = sample(far, random)
    expected = np.array([multivariate_normal(*state).logpdf(x) for state in zip(*far, strict=True)])
    np.testing.assert_allclose(
        jax.jit(FullGaussians.log_likelihoods)(far, x), expected.T, atol=2e-3
    )
    total = accumulate_full(far, x, LABELS).log_likelihood
    assert total == pytest.approx(expected[LABELS, np.arange(FRAMES)].sum(), rel=1e-4)


def test_merged_components_have_the_mixtures_moments(gmm, draw):
    x, _ = draw(jax.tree.map(lambda leaf: leaf[1:2], gmm), 100_000)
    merged = jax.jit(merge_components)(gmm)
    np.testing.assert_allclose(merged.means[1], x.mean(axis=0), atol=0.02)
    np.testing.assert_allclose(merged.covariances[1], np.cov(x.T), atol=0.03)


def test_shrinkage_keeps_thin_states_usable_and_empty_ones_unchanged(model, random):
    x, weights = sample(model, random), np.ones(FRAMES, np.float32)
    weights[(LABELS == 0) | ((LABELS == 1) & (np.arange(FRAMES) > 2 * STATES))] = 0
    moments = accumulate_full(model, np.where(weights[:, None] > 0, x, np.nan), LABELS, weights)
    plain, shrunk = (em_update_full(model, moments, shrinkage=frames) for frames in (0.0, 50.0))
    np.testing.assert_allclose(plain.covariances[2], np.cov(x[LABELS == 2].T, bias=True), atol=1e-4)
    np.testing.assert_array_equal(plain.covariances[:2], model.covariances[:2])
    np.testing.assert_array_equal(shrunk.covariances[0], model.covariances[0])
    np.testing.assert_allclose(shrunk.covariances[1], model.covariances.mean(axis=0), atol=0.3)


def test_full_mllr_recovers_a_planted_transform_and_reports_its_gain(model, planted, random):
    x = sample(adapt_means(model, Affine(*planted)), random)
    before = accumulate_full(model, x, LABELS)
    estimate = estimate_full_mllr(model, before)
    np.testing.assert_allclose(
        np.column_stack(estimate.transform.take(0)), np.column_stack(planted), atol=0.03
    )
    after = accumulate_full(adapt_means(model, estimate.transform), x, LABELS)
    gain = (after.log_likelihood - before.log_likelihood) / FRAMES
    assert estimate.gain[0] == pytest.approx(float(gain), rel=1e-3)
    three = accumulate_full(model, x, LABELS, (LABELS < 3).astype(np.float32))
    assert estimate_full_mllr(model, three).status[0] == Status.BIAS


@pytest.mark.parametrize("centre", ["mean", "barycentre"])
def test_tree_parts_the_families_and_its_maps_reach_every_state(model, centre):
    built = jax.device_get(build_gsa_tree(model.covariances, np.arange(STATES), centre=centre))
    under = built.tree.contains[:, built.tree.classes]
    assert all((under == (family == FAMILY)).all(axis=1).any() for family in (0, 1))
    nodes, states = np.nonzero(under)
    maps = built.maps[built.slots[nodes, states]]
    np.testing.assert_allclose(
        maps @ built.centres[nodes] @ maps.mT, model.covariances[states], atol=1e-4
    )


def test_barycentre_is_nearer_than_the_mean_and_exact_for_commuting_matrices(model):
    centres = [barycentre(model.covariances, np.ones(STATES), steps=steps) for steps in (0, 1, 3)]
    totals = [gaussian_distance(centre, model.covariances).sum() for centre in centres]
    assert totals[0] > totals[1] >= totals[2] - 1e-5
    diagonals = np.array([np.diag([1, 4, 9, 1]), np.diag([9, 16, 1, 1])], np.float32)
    np.testing.assert_allclose(
        barycentre(diagonals, np.ones(2), steps=1), np.diag([4, 9, 4, 1]), atol=1e-4
    )


@pytest.mark.slow
def test_nothing_changes_when_a_nodes_covariance_is_its_centre(model, tree):
    moments = exact_moments(model.covariances, np.full(STATES, 10))
    sweep = jax.vmap(lambda t: adapt_covariances(model, moments, tree, threshold=t))
    result = sweep(np.array([1.0, 120, 240, 241]))
    np.testing.assert_allclose(result.model.covariances, [model.covariances] * 4, atol=1e-4)
    np.testing.assert_array_equal(result.nodes[0], tree.tree.classes)
    assert [len(set(row.tolist())) for row in result.nodes[1:]] == [2, 1, 1]
    assert result.nodes[3].max() == -1


def test_a_planted_shift_is_recovered_even_for_states_with_no_frames(model, tree, random):
    centres = np.array([model.covariances[family == FAMILY].mean(axis=0) for family in (0, 1)])
    stretch = np.eye(DIMS) * [[[1.4]], [[0.7]]] + random.normal(0, 0.05, (2, DIMS, DIMS))
    maps = np.asarray(gaussian_map(centres[FAMILY], model.covariances))
    truth = maps @ (stretch @ centres @ stretch.mT)[FAMILY] @ maps.mT
    x = sample(model._replace(covariances=truth), random)
    moments = accumulate_full(model, x, LABELS, (LABELS >= 2).astype(np.float32))
    result = adapt_covariances(model, moments, tree, threshold=5500.0)
    before = gaussian_distance(model.covariances, truth)
    assert np.all(gaussian_distance(result.model.covariances, truth) < before / 20)


def test_a_prior_as_heavy_as_the_frames_goes_half_way(model, tree):
    moments = exact_moments(3 * model.covariances, np.full(STATES, 10))
    result = adapt_covariances(model, moments, tree, threshold=240.0, prior=240.0)
    np.testing.assert_allclose(result.model.covariances, 2 * model.covariances, atol=1e-4)


def test_frames_that_do_not_span_the_space_keep_the_model(model, tree):
    moments = exact_moments(np.ones_like(model.covariances), np.full(STATES, 600))
    result = adapt_covariances(model, moments, tree, threshold=10.0)
    np.testing.assert_array_equal(result.model.covariances, model.covariances)


def test_a_bad_state_is_named(model):
    covariances = model.covariances.copy()
    covariances[7] *= -1
    with pytest.raises(InputError, match=r"covariances\[7\] is not positive definite"):
        build_gsa_tree(covariances, np.ones(STATES))

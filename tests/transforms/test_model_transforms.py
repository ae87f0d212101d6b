"""Regression trees, MLLR and ML-SAT."""

import jax
import numpy as np
import optax
import pytest

from jaxnorm.drivers.estimation import sat_update
from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.gmm.statistics import accumulate_moments
from jaxnorm.transforms.affine import Affine, Status
from jaxnorm.transforms.gradient import maximize, mllr_objective
from jaxnorm.transforms.mllr import adapt_means, estimate_mllr
from jaxnorm.transforms.tree import RegressionTree, build_regression_tree

TREE = RegressionTree.flat(np.arange(24) // 12)
UNADAPTED = Affine(np.tile(np.eye(4, dtype=np.float32), (2, 1, 1)), np.zeros((2, 4), np.float32))


def moments_under(gmm, transforms, x, states, weights=None):
    weights = np.ones(len(x), np.float32) if weights is None else weights.astype(np.float32)
    return accumulate_moments(adapt_means(gmm, transforms, TREE.classes), x, states, weights)


def fit(gmm, moments, current, min_count=60.0):
    return estimate_mllr(gmm, moments, TREE, current=current, min_count=min_count)


def test_tree_parts_groups_first_then_finds_planted_clusters(random):
    clusters = np.repeat(np.arange(4), 5)
    means = np.array([0, 10, 30, 31.5])[clusters, None, None] + random.normal(0, 0.1, (20, 1, 2))
    gmm = Gmm(np.ones((20, 1)), means, np.ones_like(means))
    counts, groups = np.r_[0, np.ones(19)], np.array([0, 0, 1, 2])[clusters]
    for leaves, expected in ((2, clusters // 2), (3, groups), (4, clusters)):
        tree = build_regression_tree(gmm, counts, groups, leaves)
        np.testing.assert_array_equal(tree.classes, expected)
    nodes = [np.flatnonzero(row).tolist() for row in tree.contains]
    assert nodes == [[0], [1], [2], [3], [0, 1], [2, 3], [0, 1, 2, 3]]
    assert build_regression_tree(gmm, counts, None, 100).leaves == 19


@pytest.mark.slow
def test_mllr_recovers_a_transform_for_each_class_as_does_adam(gmm, draw, planted):
    truth = Affine(np.stack([planted[0], planted[0].T]), np.stack([planted[1], -planted[1]]))
    x, states = draw(adapt_means(gmm, truth, TREE.classes))
    current, scores = UNADAPTED, []
    for _ in range(20):
        moments = moments_under(gmm, current, x, states)
        scores.append(moments.log_likelihood / len(x))
        current = fit(gmm, moments, current).transform
    assert np.diff(scores).min() > -1e-5
    np.testing.assert_allclose(current.matrix, truth.matrix, atol=0.05)
    np.testing.assert_allclose(current.bias, truth.bias, atol=0.08)
    _, values = maximize(
        lambda transforms: mllr_objective(transforms, gmm, x, states, classes=TREE.classes),
        UNADAPTED,
        optimizer=optax.adam(0.02),
        steps=200,
    )
    assert values.max() == pytest.approx(float(scores[-1]), abs=1e-3)


def test_a_class_with_few_frames_takes_its_parents_transform(gmm, draw, planted):
    x, states = draw(adapt_means(gmm, Affine(*planted)))
    weights = np.where(states < 12, 1, 0.005)
    moments = moments_under(gmm, UNADAPTED, x, states, weights)
    estimate = fit(gmm, moments, UNADAPTED)
    assert estimate.status.tolist() == [Status.FULL] * 2
    np.testing.assert_allclose(estimate.count, [np.sum(states < 12), weights.sum()], rtol=1e-4)
    root = fit(gmm, moments, UNADAPTED, min_count=float(weights.sum() - 1)).transform
    np.testing.assert_allclose(root.matrix, [estimate.transform.matrix[1]] * 2, atol=1e-5)
    nothing = fit(gmm, moments_under(gmm, UNADAPTED, x, states, 0 * weights), UNADAPTED)
    assert nothing.status.tolist() == [Status.IDENTITY] * 2
    jax.tree.map(np.testing.assert_array_equal, nothing.transform, UNADAPTED)


def test_three_occupied_gaussians_in_39_dimensions_give_a_bias(random):
    means = random.normal(size=(60, 1, 39)).astype(np.float32)
    gmm, states = Gmm(np.ones((60, 1), np.float32), means, np.ones_like(means)), np.arange(3000) % 3
    residuals = random.normal(0.5, 1, (3000, 39))
    estimate = estimate_mllr(gmm, accumulate_moments(gmm, means[states, 0] + residuals, states))
    assert estimate.status.tolist() == [Status.BIAS]
    np.testing.assert_array_equal(estimate.transform.matrix[0], np.eye(39))
    np.testing.assert_allclose(estimate.transform.bias[0], residuals.mean(axis=0), atol=1e-4)


@pytest.mark.slow
def test_sat_raises_the_likelihood_and_keeps_what_no_frame_visits(gmm, draw, random):
    speakers = []
    for _ in range(9):
        own = Affine(np.eye(4) + random.normal(0, 0.1, (4, 4)), random.normal(0, 0.3, 4))
        x, states = draw(adapt_means(gmm, own))
        speakers.append((x, states, states != 5))
    model = gmm._replace(means=gmm.means + np.float32(0.3), variances=2 * gmm.variances)
    start, transforms, scores = model, [UNADAPTED] * 9, []

    def gather():
        pairs = [
            (moments_under(model, t, *own), t) for t, own in zip(transforms, speakers, strict=True)
        ]
        scores.append(sum(moments.log_likelihood for moments, _ in pairs) / 54000)
        return pairs

    for _ in range(8):
        transforms = [fit(model, *pair).transform for pair in gather()]
        model = sat_update(model, gather(), TREE.classes)
    assert np.diff(scores).min() > -1e-5
    visited = (gmm.weights > 0) & (np.arange(24) != 5)[:, None]
    assert np.median(np.abs(model.variances / gmm.variances - 1)[visited]) < 0.07
    for new, old in zip(model, start, strict=True):
        np.testing.assert_array_equal(new[~visited], old[~visited])

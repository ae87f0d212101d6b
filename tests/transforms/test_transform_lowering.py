"""The estimators lower for accelerators in float32, at full precision and with no host callback."""

import re

import jax
import numpy as np
import pytest

from jaxnorm import Affine, NormalizerPrior, with_prior
from jaxnorm.gmm.ebw import ebw_update
from jaxnorm.gmm.full import accumulate_full, em_update_full, merge_components
from jaxnorm.gmm.statistics import accumulate_moments
from jaxnorm.numerics.bures import gaussian_distance, gaussian_map
from jaxnorm.transforms import basis, dllt, fmllr, gsa, lda, mllr, mllt, prior, sat, vtln
from jaxnorm.transforms.tree import RegressionTree

TREE = RegressionTree.flat(np.arange(24) % 2)


def likelihood(gmm, x, states):
    return (
        fmllr.estimate_fmllr(fmllr.accumulate_fmllr(gmm, x, states)),
        mllt.estimate_mllt(mllt.accumulate_mllt(gmm, x, states)),
        mllt.state_mllt(accumulate_moments(gmm, x, states, full=True), iterations=2),
        lda.estimate_lda(lda.accumulate_lda(x, states, classes=24), 2),
        vtln.search_warp(gmm, x[None], np.ones(1, np.float32), states),
    )


def priors(gmm, x, states):
    stats = fmllr.accumulate_fmllr(gmm, x, states)
    learned = prior.fit_transform_prior(stats, Affine.identity(4, stack=(2,)), rank=1)
    directions = basis.fit_fmllr_basis(gmm, basis.fmllr_gradient(stats)[None])
    points = NormalizerPrior(x, gmm.weights[0], gmm.means[0], gmm.variances[0])
    return (
        prior.estimate_with_prior(stats, learned),
        basis.estimate_basis_fmllr(stats, directions),
        with_prior(points, x),
    )


def regression_classes(gmm, x, states):
    numerator, denominator = (accumulate_moments(gmm, y, states, full=True) for y in (x, 2 * x))
    transforms = mllr.estimate_mllr(gmm, numerator, TREE).transform
    stack = jax.tree.map(lambda leaf: leaf[None], (numerator, transforms))
    new = sat.update_sat_means(gmm, sat.accumulate_sat(gmm, *stack, TREE.classes))
    return (
        sat.update_sat_variances(
            new, sat.moved_moments(new.means - gmm.means, *stack, TREE.classes)
        ),
        sat.estimate_dsat(gmm, numerator, denominator, TREE),
        dllt.estimate_class_mllt(gmm, numerator, TREE),
        dllt.estimate_dllt(gmm, numerator, denominator, TREE, full_covariance=True),
        ebw_update(gmm, numerator, denominator),
    )


def full_covariances(gmm, x, states):
    model = merge_components(gmm)
    moments, centre = accumulate_full(model, x, states), model.covariances[:1]
    maps, slots = gaussian_map(centre, model.covariances), np.arange(24)[None]
    tree = gsa.GsaTree(RegressionTree.flat([0] * 24), centre, maps, slots)
    return (
        em_update_full(model, moments).log_likelihoods(x),
        mllr.estimate_full_mllr(model, moments),
        gsa.adapt_covariances(model, moments, tree, threshold=10.0),
        gaussian_distance(centre, model.covariances),
    )


@pytest.mark.parametrize("function", [likelihood, priors, regression_classes, full_covariances])
@pytest.mark.slow
def test_lowers(function, gmm, draw):
    exported = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(gmm, *draw(gmm, 50))
    text = exported.mlir_module()
    assert "callback" not in text and "f64>" not in text
    assert all("HIGHEST" in line for line in re.findall(r".*dot_general.*:.*->.*", text))

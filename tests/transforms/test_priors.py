"""Planted speakers who differ along two directions. `gradcheck` holds the optimum itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxnorm
from jaxnorm import Affine, accumulate_fmllr, estimate_fmllr, estimate_with_prior

FRAMES = 6000


@pytest.fixture
def speakers(gmm, draw, random):
    """The transforms of 30 speakers, and a function for the statistics of one's first frames."""
    directions = 0.08 * random.normal(size=(2, 4, 5))
    matrices = np.eye(4, 5) + np.tensordot(random.normal(size=(30, 2)), directions, 1)
    transforms = Affine.from_matrix(matrices.astype(np.float32))
    y, states = draw(gmm, FRAMES)

    def statistics(transform, frames=FRAMES):
        x = transform.inverse().apply(y)
        return accumulate_fmllr(gmm, x, states, np.arange(FRAMES) < frames, current=transform)

    return transforms, statistics


def prior_of(transforms, statistics):
    return jaxnorm.fit_transform_prior(statistics(transforms.take(0)), transforms, rank=3)


def distance(estimate, transform):
    return float(np.abs(estimate.transform.to_matrix() - transform.to_matrix()).max())


def test_the_directions_hold_the_speakers_covariance(speakers):
    transforms, statistics = speakers
    prior = prior_of(transforms, statistics)
    change = np.asarray(transforms.matrix) - np.eye(4)
    steps = np.dstack([change, transforms.bias + change @ prior.origin]).reshape(30, -1)
    flat = np.reshape(prior.directions, (3, -1))
    assert_allclose(prior.mean.ravel(), steps.mean(axis=0), atol=1e-6)
    assert_allclose(flat.T @ flat, np.cov(steps.T, bias=True), atol=1e-6)


@pytest.mark.slow
def test_a_few_frames_find_a_speaker_who_varies_as_the_others_do(speakers, gmm):
    transforms, statistics = speakers
    new, prior = transforms.take(29), prior_of(transforms.take(np.arange(29)), statistics)
    few = statistics(new, 40)
    plain = distance(estimate_fmllr(few, min_count=0.0), new)
    assert distance(estimate_with_prior(few, prior), new) < plain / 2

    gradients = [jaxnorm.fmllr_gradient(statistics(transforms.take(i))) for i in range(29)]
    basis = jaxnorm.fit_fmllr_basis(gmm, jnp.stack(gradients))
    assert distance(jaxnorm.estimate_basis_fmllr(few, basis, per_frame=0.1), new) < plain


@pytest.mark.slow
def test_the_estimate_goes_from_the_mean_to_the_frames_with_no_jump(speakers, planted):
    transforms, statistics = speakers
    prior, stranger = prior_of(transforms, statistics), Affine(*planted)
    stats = statistics(stranger)
    shares = np.append(0, np.geomspace(1e-5, 100, 200)).astype(np.float32)
    scaled = jax.vmap(lambda share: jax.tree.map(lambda leaf: share * leaf, stats))(shares)
    path = np.asarray(jax.vmap(estimate_with_prior, (0, None))(scaled, prior).transform.to_matrix())
    assert_allclose(path[0], transforms.to_matrix().mean(axis=0), atol=1e-5)
    assert_allclose(path[-1], estimate_fmllr(stats).transform.to_matrix(), atol=2e-3)
    assert np.abs(np.diff(path, axis=0)).max() < np.abs(path[-1] - path[0]).max() / 15


@pytest.mark.slow
def test_a_stranger_widens_the_prior_and_a_usual_speaker_does_not(speakers, planted):
    transforms, statistics = speakers
    prior, stranger = prior_of(transforms, statistics), Affine(*planted)
    usual = Affine.from_matrix(transforms.to_matrix().mean(axis=0))
    for frames in (0, 100, FRAMES):
        assert jaxnorm.widened_frames(statistics(usual, frames), prior) == 50 * 5

    stats = statistics(stranger, 200)
    widened = estimate_with_prior(stats, prior, frames=jaxnorm.widened_frames(stats, prior))
    free = estimate_fmllr(stats, min_count=0.0).transform
    assert distance(widened, free) < distance(estimate_with_prior(stats, prior), free) / 4


def test_statistics_under_a_transform_give_the_next_step_of_em(gmm, draw, planted):
    (x, states), current = draw(gmm, FRAMES), Affine(*planted)
    further = estimate_fmllr(accumulate_fmllr(gmm, current.apply(x), states)).transform
    whole = estimate_fmllr(accumulate_fmllr(gmm, x, states, current=current))
    assert distance(whole, current.then(further)) < 2e-3


def test_block_statistics_are_refused(gmm, draw):
    with pytest.raises(jaxnorm.InputError, match="3 columns for 4 dimensions"):
        jaxnorm.fmllr_gradient(accumulate_fmllr(gmm, *draw(gmm, 50), blocks=2))

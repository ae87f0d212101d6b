"""EBW, DLLT and DSAT on the MMI objective of a small HMM."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxnorm.drivers.estimation import sat_update
from jaxnorm.gmm.ebw import ebw_constants, ebw_update
from jaxnorm.gmm.em import em_update
from jaxnorm.gmm.statistics import accumulate_moments
from jaxnorm.hmm.graph import dense_graph
from jaxnorm.hmm.inference import forward_score, occupancies
from jaxnorm.transforms.affine import Affine, Status
from jaxnorm.transforms.dllt import class_log_likelihoods, dllt_statistics, estimate_dllt
from jaxnorm.transforms.gradient import maximize
from jaxnorm.transforms.mllr import adapt_means
from jaxnorm.transforms.sat import dsat_moments, estimate_dsat
from jaxnorm.transforms.tree import RegressionTree

STATES, FRAMES, SCALE, UNSEEN = 24, 500, 0.5, 23
# The last class is one state, which no path visits.
TREE = RegressionTree.flat(np.r_[np.arange(23) % 2, 2])
START = Affine(np.tile(np.eye(4, dtype=np.float32), (3, 1, 1)), np.zeros((3, 4), np.float32))
ENTRY = np.r_[np.full(23, -np.log(23)), -np.inf]
LOOP = dense_graph(ENTRY, np.tile(ENTRY, (STATES, 1)))


def mmi(gmm, transforms, x, states):
    scores = SCALE * class_log_likelihoods(gmm, transforms, TREE.classes, x)
    return (scores[np.arange(FRAMES), states].sum() - forward_score(LOOP, scores)) / FRAMES


@jax.jit
def gather(gmm, transforms, x, states):
    """Numerator and denominator moments, and the objective."""
    rival, _ = occupancies(LOOP, SCALE * class_log_likelihoods(gmm, transforms, TREE.classes, x))
    seen, labels = (
        transforms.apply(x)[TREE.classes].reshape(-1, 4),
        np.repeat(range(STATES), FRAMES),
    )
    numerator, denominator = (
        accumulate_moments(gmm, seen, labels, gamma.T.ravel(), full=True)
        for gamma in (jax.nn.one_hot(states, STATES), rival)
    )
    return numerator, denominator, mmi(gmm, transforms, x, states)


@pytest.fixture
def speaker(gmm, draw, random):
    """Frames with heavy-tailed, correlated noise that the model does not describe."""

    def frames():
        x, states = draw(jax.tree.map(lambda leaf: leaf[:UNSEEN], gmm), FRAMES)
        noise = random.laplace(size=(FRAMES, 1)) * random.normal(size=4)
        return (x + noise + random.normal(0, 0.3, 4)).astype(np.float32), states

    return frames


@pytest.mark.slow
def test_ebw_raises_mmi_and_keeps_what_no_frame_visits(gmm, speaker):
    data, model, scores = speaker(), gmm, []
    for _ in range(6):
        *moments, score = gather(model, START, *data)
        scores.append(score)
        model = ebw_update(model, *moments, tau=5.0)
    assert np.diff(scores).min() > 0
    assert np.all(model.variances > 0)
    np.testing.assert_allclose(model.weights.sum(axis=1), 1, rtol=1e-5)
    for new, old in zip(model, gmm, strict=True):
        np.testing.assert_allclose(new[UNSEEN], old[UNSEEN], rtol=1e-5)
        np.testing.assert_array_equal(new[gmm.weights == 0], old[gmm.weights == 0])


def test_d_is_twice_the_least_that_keeps_variances_positive(gmm, speaker):
    numerator, denominator, _ = jax.device_get(gather(gmm, START, *speaker()))
    d = np.asarray(ebw_constants(gmm, numerator, denominator, 0.0))
    n, f, s, _ = jax.tree.map(np.subtract, numerator, denominator)
    needed = d > 0.5
    assert needed.sum() > 5

    def is_valid(d):
        count = (n + d)[needed, None]
        second = (np.einsum("...ii->...i", s) + d[..., None] * gmm.variances)[needed]
        return np.all((count > 0) & (second / count > (f[needed] / count) ** 2), axis=-1)

    assert is_valid(0.505 * d).all() and not is_valid(0.495 * d).any()


def test_ebw_with_no_denominator_is_em(gmm, speaker):
    numerator, _, _ = gather(gmm, START, *speaker())
    nothing = jax.tree.map(np.zeros_like, numerator)
    ours = ebw_update(gmm, numerator, nothing, weight_tau=0.0, min_count=0.0)
    theirs = em_update(gmm, numerator._replace(second=jnp.einsum("...ii->...i", numerator.second)))
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_a_prior_counts_as_frames_of_the_present_model(gmm, speaker):
    numerator, _, _ = jax.device_get(gather(gmm, START, *speaker()))
    ours = ebw_update(gmm, numerator, jax.tree.map(np.zeros_like, numerator), prior=30.0)
    count = numerator.count[..., None] + 30
    shift = numerator.first / count
    second = (np.einsum("...ii->...i", numerator.second) + 30 * gmm.variances) / count
    np.testing.assert_allclose(ours.means, gmm.means + shift, atol=1e-4)
    np.testing.assert_allclose(ours.variances, second - shift**2, rtol=1e-3)


@pytest.mark.slow
def test_dllt_climbs_past_mllt_toward_the_gradient_routes_maximum(gmm, speaker):
    data = speaker()

    def train(discriminative, transforms, steps):
        scores = []
        for _ in range(steps):
            numerator, denominator, score = gather(gmm, transforms, *data)
            estimate = estimate_dllt(gmm, numerator, denominator if discriminative else None, TREE)
            assert estimate.status.tolist() == [Status.FULL, Status.FULL, Status.IDENTITY]
            transforms = transforms.then(estimate.transform)
            scores.append(score)
        return transforms, np.array(scores)

    seed, ml = train(False, START, 8)
    final, scores = train(True, seed, 40)
    assert np.diff(scores).min() > -1e-5
    assert scores[-1] > ml.max() + 0.02
    np.testing.assert_array_equal(final.matrix[2], np.eye(4))
    adam = optax.adam(0.02)
    _, values = maximize(lambda t: mmi(gmm, t, *data), seed, optimizer=adam, steps=60)
    assert scores[-1] - scores[0] > 0.7 * (values.max() - values[0])


def test_d_is_raised_until_every_g_is_positive_definite(gmm, speaker):
    numerator, _, _ = jax.device_get(gather(gmm, START, *speaker()))
    # Correlations in the denominator alone leave the variances, and so EBW's D, untroubled.
    links = 40 * numerator.count[..., None, None] * (1 - np.eye(4, dtype=np.float32))
    denominator = numerator._replace(second=numerator.second + links)
    stats = dllt_statistics(gmm, numerator, denominator, TREE, 2.0, full_covariance=False)
    assert np.linalg.eigvalsh(stats.g[:2]).min() > 0
    assert np.all(stats.beta[:2] > 4 * stats.count[:2])


@pytest.mark.slow
def test_dsat_raises_mmi_at_every_step(gmm, speaker):
    speakers, model, transforms, scores = [speaker() for _ in range(3)], gmm, [START] * 3, []

    def moments():
        adapted = [adapt_means(model, own, TREE.classes) for own in transforms]
        found = [gather(own, START, *data) for own, data in zip(adapted, speakers, strict=True)]
        scores.append(sum(score for *_, score in found))
        return [(own, *pair) for own, (*pair, _) in zip(adapted, found, strict=True)]

    for _ in range(4):
        steps = [estimate_dsat(*own, TREE).transform for own in moments()]
        transforms = [old.then(step) for old, step in zip(transforms, steps, strict=True)]
        pairs = [(dsat_moments(*own), t) for own, t in zip(moments(), transforms, strict=True)]
        model = sat_update(model, pairs, TREE.classes)
    assert np.diff(scores).min() > 0
    np.testing.assert_array_equal(model.means[UNSEEN], gmm.means[UNSEEN])

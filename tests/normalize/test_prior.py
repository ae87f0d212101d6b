"""Frames of silence and of speech, and a short utterance with the two in another proportion."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxnorm
from jaxnorm import InputError, fit_mvn, fit_normalizer_prior, mvn, normalize_utterances, with_prior
from jaxnorm.normalize.prior import with_points


def frames(count, speech=0.5, seed=0):
    random = np.random.default_rng([count, seed])
    spoken = np.arange(count) < speech * count
    return (8 * spoken[:, None] + random.normal(size=(count, 2))).astype(np.float32)


@pytest.fixture(scope="module")
def prior():
    return fit_normalizer_prior([frames(3000, seed=own) + 5 * own for own in range(3)])


@pytest.mark.parametrize("method", ["mvn", "gaussianize", "double-gaussian"])
@pytest.mark.slow
def test_a_short_utterance_is_normalized_as_its_speaker_would_be(method, prior):
    short, rest = frames(60, speech=0.85), frames(900)
    whole, _ = normalize_utterances([short, rest], method, per="global")
    (alone,) = normalize_utterances([short], method)
    leaning, louder = normalize_utterances(
        [short, short + np.float32([40, -7])], method, prior=prior
    )
    assert np.abs(leaning - whole).mean() < 0.7 * np.abs(alone - whole).mean()
    # Rounding can swap the ranks of two neighbours.
    assert_allclose(louder, leaning, atol=0.03, err_msg="it must not assume a level or microphone")


@pytest.mark.parametrize("method", ["mvn", "gaussianize", "double-gaussian"])
@pytest.mark.slow
def test_frames_that_noise_has_narrowed_are_not_held_to_the_training_spread(method, prior):
    x = frames(200)
    usual, narrowed = normalize_utterances([x, x / 2 + 3], method, prior=prior)
    held = fit_mvn(
        *with_points(x / 2 + 3, np.ones(200, np.float32), prior.points + 5, 300.0)
    ).apply(x / 2 + 3)
    assert np.abs(narrowed - usual).mean() < np.abs(held - mvn(x)).mean() / 2


def test_a_spread_that_differs_by_chance_leaves_the_points_as_they_are(prior):
    points = with_prior(prior, 1.1 * frames(60))[0][60:]
    assert_allclose(points.std(axis=0), prior.points.std(axis=0), rtol=1e-4)


def test_it_fades_as_speech_grows(prior):
    long = frames(1000, speech=0.8)
    plain, faint, none = (
        normalize_utterances([long], "mvn", prior=own, prior_frames=weight)[0]
        for own, weight in ((None, 300), (prior, 3), (prior, 0))
    )
    assert_allclose(none, plain, atol=1e-5)
    assert 1e-4 < np.abs(faint - plain).max() < 0.02


@pytest.mark.slow
def test_the_double_gaussians_tails_do_not_run_away(prior):
    x = np.concatenate([frames(100, speech=0), frames(100, speech=1, seed=1)])
    first = [np.arange(200) < 100]
    (alone,) = normalize_utterances([x], "double-gaussian", fit_masks=first)
    (leaning,) = normalize_utterances([x], "double-gaussian", fit_masks=first, prior=prior)
    assert np.abs(alone).max() > 9
    assert np.abs(leaning).max() < np.abs(alone).max()


def test_what_cannot_lean_on_it_is_refused(prior):
    with pytest.raises(InputError, match="sliding-mvn has no fitted form"):
        normalize_utterances([frames(9)], "sliding-mvn", prior=prior)
    with pytest.raises(InputError, match="prior is for 2 dimensions but the features have 3"):
        normalize_utterances([np.ones((9, 3))], "mvn", prior=prior)


@pytest.mark.parametrize("method", ["mvn", "double-gaussian"])
def test_the_order_of_a_speakers_utterances_changes_nothing(method):
    random = np.random.default_rng(5)
    features = {key: random.gamma(2, size=(n, 3)) + key for key, n in enumerate((400, 90, 700))}
    results = []
    for ordered in (features, dict(reversed(features.items()))):
        options = {"speakers": dict.fromkeys(features, "a")}
        prior = jaxnorm.fit_normalizer_prior(ordered, **options)
        results.append(jaxnorm.normalize_utterances(ordered, method, prior=prior, **options))
    for key in features:
        np.testing.assert_allclose(results[0][key], results[1][key], atol=1e-4)

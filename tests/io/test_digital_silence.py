"""Exact zeros in the audio steer no normalizer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxnorm
from jaxnorm.io.digital_silence import silent_frames

random = np.random.default_rng(0)
NOISE = np.round(random.normal(size=16000) * np.linspace(30, 3000, 16000))


def features(samples, **config):
    config = jaxnorm.FeatureConfig(**config)
    return jaxnorm.extract_features([samples], ["a"], rate=8000, config=config)[0]


def gated(level=0):
    """Frames 50 to 147 and 200 to 297 lie wholly in the noise."""
    gap = np.full(4000, level)
    return np.concatenate([gap, NOISE[:8000], gap, NOISE[8000:], gap])


@pytest.mark.parametrize("level", [0, -8])
@pytest.mark.parametrize("kind", ["mfcc", "fbank", "plp"])
@pytest.mark.slow
def test_the_frames_that_touch_it_are_found(kind, level):
    x = features(gated(level), kind=kind)
    for form in (x, (x - x.mean(0)) / x.std(0)):
        assert_array_equal(np.flatnonzero(~silent_frames(form)), np.r_[50:148, 200:298])
    assert not silent_frames(features(NOISE, kind=kind)).any()


def test_other_repeats_are_not_silence():
    codebook = random.normal(size=(4, 13))
    assert not silent_frames(np.repeat(codebook, 20, axis=0)).any()
    assert not silent_frames(np.repeat(codebook[:1], 600, axis=0)).any()
    assert not silent_frames(np.full((9, 2), -20.0)).any()


@pytest.mark.parametrize("method", ["mvn", "sliding-mvn", "gaussianize", "transport"])
@pytest.mark.slow
def test_normalizers_learn_from_the_other_frames(method):
    x = features(gated())
    heard = ~silent_frames(x)
    with pytest.warns(jaxnorm.DataWarning, match="digital silence.*: a$"):
        ours = jaxnorm.normalize_utterances({"a": x}, method)["a"]
    (plain,) = jaxnorm.normalize_utterances([x[heard]], method)
    assert np.abs(ours[heard] - plain).mean() < 0.01
    assert np.isfinite(ours).all() and (ours[:40, 0] <= plain[:, 0].min()).all()
    assert_array_equal(ours[0], ours[170])


def test_an_utterance_of_nothing_else_does_not_steer_its_speaker():
    x, nothing = features(NOISE), features(np.zeros(8000))
    with pytest.warns(jaxnorm.DataWarning, match="digital silence"):
        fitted = jaxnorm.fit_normalizer([x, nothing], "mvn")
    assert_allclose(fitted.mean, x.mean(0), atol=1e-3)

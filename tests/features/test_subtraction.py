import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxnorm import FeatureConfig, InputError, compute_features, extract_features
from jaxnorm.features.spectrum import spectra
from jaxnorm.features.subtraction import Noise, noise_updates, subtract_noise

RATE = 8000
TRACKED = FeatureConfig(kind="fbank", subtract_noise="tracked")


def swelling(seconds, seed=0):
    """Noise that rises by 3 dB a second, with a loud tone in the middle of each second."""
    time = np.arange(seconds * RATE) / RATE
    tone = 30_000 * np.sin(2 * np.pi * 1000 * time) * (np.abs(time % 1 - 0.5) < 0.1)
    return 30 * 2 ** (time / 2) * np.random.default_rng(seed).normal(size=len(time)) + tone


@pytest.mark.slow
def test_pauses_are_found_while_the_noise_rises_and_never_in_speech():
    energy = spectra(swelling(6), RATE, TRACKED).energy
    pauses = np.asarray(noise_updates(energy, np.ones(len(energy), bool))) > 0
    place = np.arange(len(pauses)) % 100
    assert not pauses[(place > 35) & (place < 62)].any()
    assert pauses[20:-20][(place[20:-20] < 25) | (place[20:-20] > 75)].all()


def test_the_rule_is_that_of_a_plain_loop():
    heard = spectra(swelling(1), RATE, TRACKED)
    updates = np.float32(0.05) * (np.arange(len(heard.energy)) % 3 == 0)
    level, expected = np.full(heard.power.shape[1], 500.0, np.float32), []
    found = subtract_noise(heard, Noise(level, updates), TRACKED).power
    for y, update in zip(np.sqrt(heard.power), updates, strict=True):
        level = 0.95 * level + 0.05 * y if update else level
        expected.append(np.maximum(y - 1.1 * level, 0.3 * y) ** 2)
    assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.slow
def test_tracking_removes_noise_that_one_spectrum_misses():
    plain, fixed, tracked = (
        extract_features(
            [swelling(6)], ["a"], rate=RATE, config=FeatureConfig(kind="fbank", subtract_noise=own)
        )[0]
        for own in (False, True, "tracked")
    )
    assert (plain - fixed)[480:520].mean() < 0.3 < 1.2 < (plain - tracked)[480:520].mean()
    assert_allclose(tracked[550].max(), plain[550].max(), atol=0.02)


@pytest.mark.slow
def test_pieces_give_what_the_pure_function_gives():
    waves = [swelling(3), np.zeros(900), np.pad(swelling(2, seed=1), 3000)]
    found = extract_features(waves, ["a", "b", "c"], rate=RATE, config=TRACKED)
    for wave, x in zip(waves, found, strict=True):
        assert_allclose(x, compute_features(wave, rate=RATE, config=TRACKED), atol=2e-3)
    gradient = jax.grad(lambda w: compute_features(w, rate=RATE, config=TRACKED).sum())(waves[2])
    assert np.isfinite(gradient).all() and gradient.any()


def test_a_misspelt_kind_is_refused():
    with pytest.raises(InputError, match="subtract_noise is 'track'"):
        FeatureConfig(subtract_noise="track")

import numpy as np
import pytest

from jaxnorm import InputError, corrupt
from jaxnorm.corpus.level import active_level

RATE = 8000


def bursts(pause_seconds):
    burst = 1000 * np.sin(np.arange(2 * RATE))
    return np.tile(np.r_[burst, np.zeros(pause_seconds * RATE)], 3).astype(np.float32)


def by_the_standard(x):
    """Method B sample by sample, with thresholds a tenth of a decibel apart."""
    g, hangover = np.exp(-1 / (0.03 * RATE)), int(0.2 * RATE)
    thresholds = 10 ** (np.arange(600) / 200)
    active, since, p, q = np.zeros(600), np.full(600, hangover), 0, 0
    for sample in x:
        p = g * p + (1 - g) * abs(sample)
        q = g * q + (1 - g) * p
        since = np.where(q >= thresholds, 0, since + 1)
        active += since < hangover
    levels = np.sqrt(np.sum(np.square(x, dtype=float)) / np.maximum(active, 1))
    return levels[np.argmax(20 * np.log10(levels / thresholds) <= 15.9)]


def test_it_is_the_level_of_the_standard():
    time = np.arange(3 * RATE) / RATE
    loudness = 1 + 3000 * np.maximum(np.sin(2 * np.pi * time / 1.3) - 0.3, 0) ** 2
    x = np.random.default_rng(0).normal(size=len(time)) * loudness
    assert active_level(x, RATE) == pytest.approx(by_the_standard(x), rel=0.01)
    assert active_level(x, RATE) > 1.3 * x.std()


def test_pauses_weaken_the_noise_only_if_the_whole_utterance_is_measured():
    def noise(pause_seconds, level):
        speech = bursts(pause_seconds)
        return (corrupt(speech, RATE, noise="white", snr=0, level=level) - speech).std()

    assert noise(6, "active") == pytest.approx(noise(1, "active"), rel=0.01)
    assert noise(6, "whole") == pytest.approx(1000 / np.sqrt(2 * 4), rel=0.01)
    assert noise(0, "active") == pytest.approx(1000 / np.sqrt(2), rel=0.01)


@pytest.mark.parametrize("x", [np.zeros(800), np.ones(1), np.eye(1, 8000, 4000)[0]])
def test_silence_and_clicks_have_a_finite_level(x):
    assert active_level(x, RATE) == pytest.approx(x.std(), abs=0.03)


def test_an_unknown_level_is_refused():
    with pytest.raises(InputError, match="level is 'peak'"):
        corrupt(bursts(0), RATE, noise="white", level="peak")

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from jaxnorm.corpus.noise import NOISES, corrupt
from jaxnorm.corpus.synthesis import synthetic_corpus
from jaxnorm.corpus.voice import RATE, Voice, speak
from jaxnorm.errors import InputError


def tone(hertz, samples=80_000):
    return (1000 * np.sin(2 * np.pi * hertz / RATE * np.arange(samples))).astype(np.float32)


def added(noise, **options):
    options = {"key": "a", "seed": 0, "snr": 0} | options
    return corrupt(tone(500), RATE, noise=noise, **options) - tone(500)


SOURCES = [np.zeros(0), np.zeros(50), *np.random.default_rng(0).normal(size=(3, 9000))]


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("channel", [None, "thin"])
def test_the_snr_is_as_asked(noise, channel):
    clean = corrupt(tone(500), RATE, key="a", channel=channel)
    noisy = corrupt(tone(500), RATE, key="a", noise=noise, sources=SOURCES, snr=7, channel=channel)
    assert noisy.dtype == np.float32
    assert_allclose(10 * np.log10(clean.var() / (noisy - clean).var()), 7, atol=0.01)


@pytest.mark.parametrize("noise", NOISES)
def test_noise_depends_on_key_and_seed_alone(noise):
    first = added(noise, sources=SOURCES)
    assert_allclose(added(noise, sources=SOURCES, snr=20) * 10, first, atol=0.01)
    for other in ({"key": "b"}, {"seed": 1}):
        assert abs(np.corrcoef(first, added(noise, sources=SOURCES, **other))[0, 1]) < 0.3


@pytest.mark.parametrize(("noise", "decibels"), [("white", 0), ("pink", -3), ("car", -6)])
def test_noise_colours_have_their_slope_per_octave(noise, decibels):
    hertz, power = signal.welch(added(noise), RATE)
    band = (hertz > 700) & (hertz < 3800)
    slope = np.polyfit(np.log2(hertz[band]), 10 * np.log10(power[band]), 1)[0]
    assert_allclose(slope, decibels, atol=0.3)


def test_street_noise_swells_and_fades():
    levels = added("street").reshape(-1, 800).std(1)
    assert levels.max() > 5 * levels.min()


def test_the_telephone_passes_only_its_band():
    gains = [
        corrupt(tone(hertz), RATE, key="a", channel="telephone").std() / tone(hertz).std()
        for hertz in (60, 300, 1000, 3400)
    ]
    assert_allclose(gains, [0, 0.707, 1, 0.707], atol=0.01)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("samples", [0, 1, 100])
def test_silence_stays_silent(noise, samples):
    silence = np.zeros(samples)
    assert_array_equal(corrupt(silence, RATE, key="a", noise=noise, sources=SOURCES), silence)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": "bable"}, "did you mean 'babble'"),
        ({"channel": "x"}, "choose from telephone"),
        ({"noise": "babble"}, "needs recordings"),
        ({"noise": "recorded", "sources": [np.zeros(9)]}, "not silent"),
        ({"noise": "recorded", "sources": [np.full(9, np.nan)]}, "NaN"),
        ({"noise": "white", "snr": np.nan}, "snr is nan"),
    ],
)
def test_unusable_conditions_are_named(options, message):
    with pytest.raises(InputError, match=message):
        corrupt(tone(500), RATE, key="a", **options)


@pytest.mark.parametrize("scale", [0.85, 1.2])
def test_a_voice_has_its_formants_where_its_tract_puts_them(scale):
    samples = speak(["EH"] * 60, Voice(np.full(4, scale), 100, 1), np.random.default_rng(0))
    hertz, power = signal.welch(samples, RATE, nperseg=64, nfft=1024)
    assert_allclose(hertz[power.argmax()], 540 * scale, rtol=0.08)


def test_a_larger_corpus_contains_a_smaller_one_of_the_same_seed():
    small, other = (
        synthetic_corpus(seed, train_speakers=1, test_speakers=1, utterances=1) for seed in (0, 1)
    )
    large = synthetic_corpus(0, train_speakers=3, test_speakers=2, utterances=2)
    assert (len(large.train), len(large.test), large.synthetic) == (6, 4, True)
    assert not {u.speaker for u in large.train} & {u.speaker for u in large.test}
    assert {word for u in large.train + large.test for word in u.words} <= set(large.lexicon)
    assert_array_equal(large.test[0].audio.read(RATE), small.test[0].audio.read(RATE))
    assert other.test[0].audio.fingerprint() != small.test[0].audio.fingerprint()

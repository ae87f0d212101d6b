"""A small synthetic corpus of connected words, so that the recipes run with no download."""

from collections.abc import Iterator

import numpy as np

from jaxnorm.corpus.loading import Corpus
from jaxnorm.corpus.noise import corrupt, filtered
from jaxnorm.corpus.seeding import generator
from jaxnorm.corpus.utterances import Utterance
from jaxnorm.corpus.voice import PAUSE, RATE, Voice, speak
from jaxnorm.errors import InputError
from jaxnorm.io.formats.audio import MemoryAudio
from jaxnorm.io.language.lexicon import Lexicon

_WORDS = {
    "ZERO": "Z IH R OW",
    "ONE": "W AH N",
    "TWO": "T UW",
    "THREE": "TH R IY",
    "FOUR": "F AO R",
    "FIVE": "F AY V",
    "SIX": "S IH K S",
    "SEVEN": "S EH V AH N",
    "EIGHT": "EY T",
    "NINE": "N AY N",
    "OH": "OW",
    "NO": "N OW",
    "GO": "G OW",
}
_PAUSE_CHANCE = 0.25
_TRACT_SPREAD = 0.24
_ACCENT_SPREAD = 0.1
_CHANNEL_RIPPLE_DB = 8.0
_SNR_DB = (5.0, 15.0)
_LEVEL = 1000.0


def synthetic_corpus(
    seed: int = 0, *, train_speakers: int = 24, test_speakers: int = 8, utterances: int = 10
) -> Corpus:
    """Strings of digits and a few words like them, with `utterances` from each speaker.

    Speakers differ in vocal-tract length, accent, pitch, tempo, channel, level and noise. An
    utterance depends on the seed and its key alone, so a larger corpus contains a smaller one.
    """
    if min(train_speakers, test_speakers, utterances) < 1:
        raise InputError("a synthetic corpus needs at least one speaker a set and one utterance")
    train, test = (
        tuple(one for n in range(count) for one in _session(seed, f"{name}{n:03}", utterances))
        for name, count in (("train", train_speakers), ("test", test_speakers))
    )
    lexicon: Lexicon = {word: (tuple(phones.split()),) for word, phones in _WORDS.items()}
    return Corpus("synthetic", train, (), test, lexicon, None, RATE, synthetic=True)


def _session(seed: int, speaker: str, utterances: int) -> Iterator[Utterance]:
    random = generator(seed, "speaker", speaker)
    shortness = random.uniform(-1, 1)
    voice = Voice(
        formants=1.05 * random.lognormal(_TRACT_SPREAD * shortness, _ACCENT_SPREAD, 4),
        pitch=150 * random.lognormal(0.35 * shortness, 0.1),
        tempo=random.lognormal(0, 0.1),
    )
    corners = np.geomspace(150, RATE / 2, 7)
    gains = 10 ** (random.normal(0, _CHANNEL_RIPPLE_DB, len(corners)) / 20)
    level, snr = _LEVEL * random.lognormal(0, 0.6), random.uniform(*_SNR_DB)
    noise = str(random.choice(["white", "pink", "car"]))
    for index in range(utterances):
        key = f"{speaker}-{index:03}"
        words, samples = _utter(voice, generator(seed, "utterance", key))
        samples = corrupt(samples, RATE, key=key, seed=seed, noise=noise, snr=snr)
        samples = filtered(samples, RATE, lambda hertz: np.interp(hertz, corners, gains))
        yield Utterance(key, speaker, words, MemoryAudio(samples * (level / samples.std()), RATE))


def _utter(voice: Voice, random: np.random.Generator) -> tuple[tuple[str, ...], np.ndarray]:
    words = tuple(map(str, random.choice(list(_WORDS), random.integers(4, 9))))
    phones = [PAUSE]
    for word in words:
        phones += _WORDS[word].split() + [PAUSE] * (random.random() < _PAUSE_CHANCE)
    return words, speak([*phones, PAUSE], voice, random)

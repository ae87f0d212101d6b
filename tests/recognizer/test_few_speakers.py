"""The flat start of tightly cut words, and the copies of few training speakers."""

from dataclasses import replace

import numpy as np
import pytest

from jaxnorm.corpus.loading import Corpus
from jaxnorm.corpus.speeds import speed_copies
from jaxnorm.corpus.utterances import Utterance
from jaxnorm.errors import InputError
from jaxnorm.experiments.cache import Cache
from jaxnorm.experiments.conditions import Noises
from jaxnorm.experiments.lines import Bench, Trainer
from jaxnorm.experiments.recipe import parse_recipe
from jaxnorm.experiments.splits import Part
from jaxnorm.experiments.sweep import variants
from jaxnorm.features.config import FeatureConfig
from jaxnorm.io.formats.audio import MemoryAudio
from jaxnorm.io.tables.given_features import GivenFeatures
from jaxnorm.recognizer.front.speech import Speech
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.recognizer.training.first_draft import first_draft
from jaxnorm.recognizer.training.flat_start import flat_alignment
from jaxnorm.search.vocabulary import SILENCE_UNITS

RATE, HOP = 8000, 80


def word(key, margin=0, speaker="ann"):
    """40 loud frames, with `margin` faint ones on either side."""
    level = np.repeat([3, 3000, 3], np.array([margin, 40, margin]) * HOP)
    samples = level * np.random.default_rng(0).normal(size=len(level))
    return Utterance(key, speaker, ("GO",), MemoryAudio(samples, RATE))


def corpus_of(utterances):
    return Corpus("planted", tuple(utterances), (), (), {"GO": (("G", "OW"),)}, None, RATE)


def silent_frames(margins, ends):
    corpus = corpus_of([word(str(key), margin) for key, margin in enumerate(margins)])
    work = Workspace(Speech(corpus.train))
    draft = first_draft(corpus, FeatureConfig(), work, whole_words=False, cross_word=False)
    silent = np.isin(flat_alignment(draft, work, ends), SILENCE_UNITS)
    return np.split(silent, np.cumsum(work.lengths(draft.front))[:-1])


def test_silence_starts_on_no_loud_frame_of_tightly_cut_words():
    *tight, loose = silent_frames([0, 0, 0, 12], "auto")
    assert not np.any(tight)
    # Ten whole frames of 25 ms fit into each margin.
    assert loose.tolist() == [True] * 10 + [False] * 42 + [True] * 10
    assert all(own[0] and own[-1] for own in silent_frames([0, 0, 0, 12], "silent"))


def test_utterances_with_quiet_ends_are_spread_evenly():
    auto, silent, tight = (silent_frames([30] * 4, ends) for ends in ("auto", "silent", "tight"))
    assert np.array_equal(auto, silent)
    assert not np.array_equal(auto, tight)


def test_a_faster_copy_is_shorter_and_higher():
    tone = MemoryAudio(np.sin(2 * np.pi * 1000 * np.arange(RATE) / RATE), RATE)
    (copy,) = speed_copies([Utterance("a", "ann", ("GO",), tone)], [1, 1.25])
    samples = copy.audio.read(RATE)
    assert len(samples) == RATE / 1.25
    assert np.abs(np.fft.rfft(samples, RATE)).argmax() == 1250


def trainer(speakers, given=None, **keys):
    corpus = corpus_of([word(str(n), speaker=f"s{n}") for n in range(speakers)])
    corpus = replace(corpus, given=given)
    systems = [{"name": "a", "stages": [{"do": "monophones"}]}]
    recipe = parse_recipe({"systems": systems, **keys}, "recipe")
    return Trainer(Bench(recipe, corpus, Noises(corpus), Cache(None), print), Part(corpus.train))


@pytest.mark.parametrize(
    ("speakers", "keys", "copies"),
    [
        (9, {}, 2),
        (10, {}, 0),
        (9, {"speeds": []}, 0),
        (10, {"speeds": [0.8]}, 1),
        (9, {"given": GivenFeatures(13, 10.0)}, 0),
    ],
)
def test_few_speakers_are_copied_for_training(speakers, keys, copies):
    speech = trainer(speakers, **keys).workspace(()).speech
    assert len(speech.names) == len(set(speech.keys)) == speakers * (1 + copies)
    people = [one.speaker.split()[0] for one in speech.utterances]
    assert people == [f"s{n}" for n in range(speakers)] * (1 + copies)


def test_stages_are_not_reused_for_other_speeds():
    copied, plain = trainer(3), trainer(3, speeds=[])
    line = variants(plain.bench.recipe)[0].line(0)
    assert copied.key(line) != plain.key(line)


def test_features_have_no_other_speed():
    with pytest.raises(InputError, match="speeds needs audio"):
        trainer(3, GivenFeatures(13, 10.0), speeds=[0.9])

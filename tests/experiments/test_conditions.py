from collections import Counter

import numpy as np
import pytest

from jaxnorm.corpus.loading import load_corpus
from jaxnorm.corpus.noise import corrupt
from jaxnorm.experiments.conditions import Noises, shares
from jaxnorm.experiments.recipe import parse_recipe

CONDITIONS = [{"noise": "car", "snr": snr} for snr in (0, 10, 20)]


def recipe(**keys):
    systems = [{"name": "one", "stages": [{"do": "monophones"}]}]
    return parse_recipe({"systems": systems, "conditions": CONDITIONS, **keys}, "recipe")


@pytest.fixture(scope="module")
def corpus(small_corpus):
    return load_corpus(small_corpus)


@pytest.mark.parametrize("deal", ["utterances", "speakers"])
def test_past_the_limit_each_utterance_is_heard_under_one_condition(corpus, deal):
    speaker, count = {one.key: one.speaker for one in corpus.train}, len(corpus.train)
    whole = shares(recipe(deal=deal, most_utterances=3 * count), corpus.train)
    assert [len(keys) for keys in whole.values()] == [count] * 3
    hands = shares(recipe(deal=deal, most_utterances=count), corpus.train).values()
    assert sorted(key for keys in hands for key in keys) == sorted(speaker)
    hands_of = Counter(name for keys in hands for name in {speaker[key] for key in keys})
    assert set(hands_of.values()) == {1 if deal == "speakers" else 3}


def test_no_condition_goes_without_speech(corpus):
    one = [own for own in corpus.train if own.speaker == corpus.train[0].speaker]
    assert all(shares(recipe(deal="speakers", most_utterances=1), one).values())


def test_training_speakers_keep_one_condition_if_they_are_dealt(corpus):
    def pairs(deal):
        heard = Noises(corpus).mixed(corpus.train, recipe().conditions, 0, deal)
        return {(one.speaker, one.source.condition) for one in heard}

    assert len(pairs("speakers")) == 5 < len(pairs("utterances"))


def test_the_handset_tilts_by_ten_decibels_and_removes_no_band():
    impulse = np.eye(1, 16000, 8000)[0]
    gains = 20 * np.log10(np.abs(np.fft.rfft(corrupt(impulse, 16000, key="", channel="handset"))))
    np.testing.assert_allclose(gains[[50, 300, 3000, 7900]] - gains[300], [0, 0, 10, 10], atol=0.1)

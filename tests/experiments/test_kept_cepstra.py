import numpy as np
import pytest

from jaxnorm import FeatureConfig
from jaxnorm.corpus.loading import load_corpus
from jaxnorm.experiments import conditions
from jaxnorm.experiments.recipe import Condition
from jaxnorm.recognizer.front.chain import FrontEnd
from jaxnorm.recognizer.front.kept_cepstra import KeptCepstra
from jaxnorm.recognizer.front.speech import Speech
from jaxnorm.recognizer.front.workspace import Workspace

MFCC = FeatureConfig()


@pytest.fixture
def heard(small_corpus, monkeypatch):
    """The cepstra of two noisy utterances, and how many of them had to be mixed for that."""
    corpus, mixed, corrupt = load_corpus(small_corpus), [], conditions.corrupt
    noises = conditions.Noises(corpus)
    monkeypatch.setattr(conditions, "corrupt", lambda *a, **k: mixed.append(1) or corrupt(*a, **k))

    def heard(kept, snr=5, seed=0, config=MFCC):
        mixed.clear()
        noisy = [
            noises.heard(one, Condition(noise="car", snr=snr), seed) for one in corpus.test[:2]
        ]
        work = Workspace(Speech(noisy), shared=kept)
        return np.concatenate(work.features(FrontEnd(config, 8000))), len(mixed)

    return heard


def test_a_second_system_gets_the_same_cepstra_without_reading_the_audio(heard):
    kept = KeptCepstra(2**20)
    (first, read), (second, read_again) = heard(kept), heard(kept)
    assert (read, read_again) == (2, 0) and np.array_equal(first, second)


@pytest.mark.parametrize("other", [{"snr": 0}, {"seed": 1}, {"config": FeatureConfig(lifter=0)}])
def test_another_sound_or_front_end_gets_cepstra_of_its_own(heard, other):
    kept = KeptCepstra(2**20)
    first, _ = heard(kept)
    found, _ = heard(kept, **other)
    assert np.array_equal(found, heard(None, **other)[0]) and not np.allclose(found, first)


def test_nothing_is_kept_beyond_the_room(heard):
    kept = KeptCepstra(heard(None)[0].nbytes - 1)
    assert [heard(kept)[1] for _ in range(3)] == [2, 1, 1]

"""Corpora that bring their own noises, or speech that was recorded under the conditions."""

import shutil

import numpy as np
import pytest
import soundfile

from jaxnorm import DataWarning, InputError
from jaxnorm.experiments.conditions import Noises, shares
from jaxnorm.experiments.inputs import inputs_for
from jaxnorm.experiments.recipe import parse_recipe

pytestmark = pytest.mark.filterwarnings("ignore::jaxnorm.errors.DataWarning")

HUM = {"recording": "hum", "noise": "white", "snr": 5}
SYSTEMS = [
    {"name": "clean", "stages": [{"do": "monophones"}]},
    {"name": "multi", "training": "multi", "stages": [{"do": "monophones"}]},
]
NOISY = {"conditions": [{}, HUM | {"groups": ["all"]}], "training": {"multi": [HUM]}}


def inputs(folder, systems=SYSTEMS, **keys):
    recipe = parse_recipe({"systems": systems, **keys}, "recipe")
    return inputs_for(recipe, folder, allow_commands=False)


@pytest.fixture
def folder(small_corpus, tmp_path):
    return shutil.copytree(small_corpus, tmp_path / "corpus")


def label(folder, *conditions):
    """Deals the conditions out to the utterances, and returns the keys of each."""
    keys = [line.split()[0] for line in (folder / "text").read_text().splitlines()]
    found = {name: sorted(keys[at :: len(conditions)]) for at, name in enumerate(conditions)}
    lines = [f"{key} {name}\n" for name in found for key in found[name]]
    (folder / "utt2condition").write_text("".join(lines))
    return found


def test_training_and_test_draw_on_different_halves_of_a_recording(folder):
    (folder / "noises").mkdir()
    time = np.arange(16000) / 8000
    hum = np.sin(2 * np.pi * np.where(time < 1, 500, 2000) * time) / 2
    soundfile.write(folder / "noises/hum.wav", hum, 8000)
    recipe, corpus = inputs(folder, **NOISY)

    def pitch(condition):
        one = corpus.test[0]
        added = Noises(corpus).heard(one, condition, 0).audio.read(8000) - one.audio.read(8000)
        return np.abs(np.fft.rfft(added, 8000)).argmax()

    assert (pitch(recipe.training["multi"][0]), pitch(recipe.conditions[1])) == (500, 2000)
    assert recipe.conditions[1].label == "hum 5 dB"


def test_a_missing_recording_is_named_and_its_noise_stands_in(folder):
    with pytest.warns(DataWarning, match="no recording named hum"):
        recipe, _ = inputs(folder, **NOISY)
    assert recipe.conditions[1].noise == "white"


def test_speech_that_names_its_condition_is_chosen_and_gets_no_noise(folder):
    train = label(folder / "train", "clean", "multi")
    test = label(folder / "test", "clean", "hum 5 dB", "hum -5 dB")
    with pytest.warns(DataWarning, match="does not use the utterances of 'hum -5 dB'"):
        recipe, corpus = inputs(folder, **NOISY)
    noises = Noises(corpus)
    for name, conditions in {"clean": (), **recipe.training}.items():
        heard = noises.mixed(corpus.train, conditions, 0, "utterances")
        assert heard == [one for one in corpus.train if one.key in train[name]]
    for condition, keys in shares(recipe, corpus.test).items():
        assert keys == test[condition.label]
        assert noises.heard(corpus.test[0], condition, 0) is corpus.test[0]
    assert recipe.conditions[1].groups == ("all",)


def test_a_recipe_without_conditions_takes_all_the_speech(folder):
    label(folder / "train", "clean", "multi")
    _, corpus = inputs(folder, SYSTEMS[:1])
    assert len(Noises(corpus).mixed(corpus.train, (), 0, "utterances")) == 30


def test_a_condition_without_speech_or_speech_without_a_condition_is_refused(folder):
    label(folder / "test", "clean")
    with pytest.raises(InputError, match="test/utt2condition gives no utterance to 'hum 5 dB'"):
        inputs(folder, **NOISY)
    table = folder / "test/utt2condition"
    table.write_text("".join(table.read_text().splitlines(keepends=True)[1:]))
    with pytest.raises(InputError, match="utt2condition: no condition for"):
        inputs(folder, **NOISY)


def test_a_pool_has_the_speakers_of_every_set_and_refuses_a_shared_key(folder):
    _, corpus = inputs(folder, SYSTEMS[:1], folds=2, pool=True)
    assert len({one.speaker for one in corpus.train}) == 7 and not corpus.test
    shutil.copytree(folder / "test", folder / "dev")
    with pytest.raises(InputError, match="two sets of corpus have the key"):
        inputs(folder, SYSTEMS[:1], folds=2, pool=True)


def test_the_recipe_can_set_the_sample_rate(folder):
    assert inputs(folder, SYSTEMS[:1], sample_rate=4000)[1].sample_rate == 4000

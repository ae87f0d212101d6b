"""The network that scores states: against Bayes's rule, and in a system."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import log_softmax

import jaxnorm
from jaxnorm.errors import DataWarning, InputError
from jaxnorm.experiments.recipe import parse_recipe
from jaxnorm.experiments.sweep import variants
from jaxnorm.parallel import shards as layout
from jaxnorm.parallel.shards import Shards
from jaxnorm.recognizer.acoustics.network import SPACING, logits, scaled_likelihoods
from jaxnorm.recognizer.front.frames import StoredFrames
from jaxnorm.recognizer.front.framewise import FrameMap, mapped
from jaxnorm.recognizer.statistics.labels import Observed
from jaxnorm.recognizer.training.descent import train_network
from jaxnorm.search.labels import FrameLabels

MEANS, PRIORS = np.array([[0.0, 0], [2, 0], [0, 2]]), np.array([0.7, 0.2, 0.1])
BASE = [{"do": "normalize", "method": "mvn"}, {"do": "monophones", "alignments": 4}]


def shards_of(utterances):
    shards = Shards(list(map(len, utterances)), np.arange(len(utterances)), utterances[0].shape[1])
    return StoredFrames(shards, utterances)


def spliced(frames):
    return mapped(FrameMap(splice=2), frames, keep=False, spacing=SPACING).parts


def test_context_is_spaced_and_stays_in_its_utterance():
    first, second = np.arange(8.0)[:, None], 100 + np.arange(2.0)[:, None]
    found = spliced(shards_of([first, second]))
    assert found[0][4].tolist() == [0, 1, 4, 7, 7]
    assert found[1][0].tolist() == [100, 100, 100, 101, 101]


@pytest.mark.slow
def test_it_learns_the_likelihood_ratios_of_planted_gaussians(monkeypatch):
    monkeypatch.setattr(layout, "_rows", lambda *_: 8192)
    random = np.random.default_rng(0)
    states = random.choice(3, (6, 5000), p=PRIORS)
    z = random.normal(MEANS[states])
    frames = shards_of(list(np.float32(1000 + z * [50, 0.1])))  # far from standard
    columns = frames.shards.placed_column(states.ravel())
    # Half of the commonest state is hidden, which the counts must make up for.
    labels = [
        FrameLabels(one.clip(0)[:, None], np.float32((one > 0) + (one == 0) / 2)[:, None])
        for one in map(np.asarray, columns)
    ]
    trained = train_network(Observed(frames, labels), 3, hidden=[32], epochs=8, noise=0, seed=0)
    assert_allclose(trained.counts, 8 * np.bincount(states.ravel()) * [0.5, 1, 1], rtol=0.02)

    layers = scaled_likelihoods(trained.layers, np.log(trained.counts), 1.0)
    found = np.exp(log_softmax(logits(layers, spliced(frames)[0]), axis=1))
    true = np.exp(log_softmax(-np.square(z[0, :, None] - MEANS).sum(axis=2) / 2, axis=1))
    assert np.abs(found - true).mean() < 0.06
    # That is the noise of few frames. Wrong priors would shift all frames alike, by 0.1 or more.
    assert np.abs((found - true).mean(axis=0)).max() < 0.02


@pytest.fixture(scope="module")
def run(small_corpus, tmp_path_factory):
    out, keys = tmp_path_factory.mktemp("network"), {"likelihood": True, "adapt": []}
    network = {"do": "network", "width": 64, "epochs": 20}
    systems = [
        {"name": "mixtures", "stages": [*BASE, {"do": "triphones", "silences": 2}], **keys},
        {"name": "alone", "base": "mixtures", "stages": [network | {"share": 1}], **keys},
        {"name": "both", "base": "mixtures", "stages": [network], "adapt": [{"do": "mllr"}] * 2},
    ]
    recipe = {"systems": systems, "decoding": {"held_out": 0, "exact_arcs": 0}, "speeds": []}
    rows = jaxnorm.run_recipe(recipe, data=small_corpus, out=out)["rows"]
    return {row["system"]: row for row in rows}, out / "systems"


@pytest.mark.slow
@pytest.mark.xdist_group("network")
@pytest.mark.filterwarnings("ignore::jaxnorm.errors.DataWarning")
class TestSystem:
    def test_the_network_recognizes_alone_and_with_adapted_mixtures(self, run):
        rows = run[0]
        assert max(rows["alone"]["wer"], rows["both"]["wer"]) < rows["mixtures"]["wer"] + 10 < 40

    def test_the_reported_likelihood_is_that_of_the_mixtures(self, run):
        assert run[0]["alone"]["log_likelihood"] == run[0]["mixtures"]["log_likelihood"]

    def test_a_saved_system_transcribes_as_the_run_did(self, run, small_corpus):
        said = jaxnorm.read_corpus(small_corpus)["test"]["text"]
        heard = list(jaxnorm.transcribe(run[1] / "alone.safetensors", small_corpus / "test"))
        is_right = [one.text == said[one.key] for one in heard]
        assert is_right.count(False) <= run[0]["alone"]["errors"]
        assert heard[0].features.shape[1] == 13

    def test_a_trial_says_that_it_leaves_the_network_out(self, run, small_corpus):
        with pytest.warns(DataWarning, match="network is left out"):
            jaxnorm.load_trial(run[1] / "alone.safetensors", small_corpus)


def test_no_stage_may_follow():
    system = {"name": "late", "stages": [*BASE, {"do": "network"}, {"do": "em"}]}
    with pytest.raises(InputError, match='no stage can follow "network"'):
        variants(parse_recipe({"systems": [system]}, "recipe"))

"""Systems with learned priors, adapted to one utterance or to a speaker's past."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxnorm
from jaxnorm.experiments.recipe import parse_recipe
from jaxnorm.experiments.sweep import variants

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::jaxnorm.errors.DataWarning"),
    pytest.mark.xdist_group("short speech"),
]

BASE = [{"do": "normalize", "method": "mvn", "prior": 300}, {"do": "monophones", "alignments": 4}]
SAT, MLLR = {"do": "sat", "steps": 1}, {"do": "mllr"}


def system(name, *stages, **keys):
    alone = {"adapt_to": "utterance", "likelihood": True}
    return {"name": name, "stages": [*BASE, *stages], **alone, **keys}


@pytest.fixture(scope="module")
def run(small_corpus, tmp_path_factory):
    out = tmp_path_factory.mktemp("short")
    systems = [
        system("none"),
        system("fmllr", {"do": "fmllr-prior"}, adapt=[SAT]),
        system("basis", {"do": "fmllr-basis"}, adapt=[SAT]),
        system("mllr", {"do": "mllr-prior"}, adapt=[MLLR]),
        system("both", {"do": "fmllr-prior"}, {"do": "mllr-prior"}, adapt=[SAT, MLLR, MLLR]),
        system("plain", adapt=[{"do": "fmllr"}, MLLR]),
    ]
    recipe = {"systems": systems, "decoding": {"held_out": 0}, "speeds": []}
    rows = jaxnorm.run_recipe(recipe, data=small_corpus, out=out)["rows"]
    return {row["system"]: row for row in rows}, out / "systems"


@pytest.fixture(scope="module")
def heard(run, small_corpus):
    """A function that transcribes the first utterances of one speaker."""
    corpus = jaxnorm.read_corpus(small_corpus)
    audio = list(corpus["test"]["audio"].items())[:4]

    def transcribe(name, count, scope, gain=1):
        own = {key: gain * samples for key, samples in audio[:count]}
        options = {"rate": corpus["rate"], "speakers": dict.fromkeys(own, "one"), "adapt_to": scope}
        return list(jaxnorm.transcribe(run[1] / f"{name}.safetensors", own, **options))

    return transcribe


def same(first, second):
    assert first.text == second.text
    assert_allclose(first.features, second.features, atol=5e-3)
    for name, transform in first.transforms.items():
        assert_allclose(transform.matrix, second.transforms[name].matrix, atol=5e-3)


def test_one_utterance_is_enough_to_fit_better(run):
    fits = {name: row["log_likelihood"] for name, row in run[0].items()}
    assert fits["mllr"] > fits["none"] + 0.1
    assert fits["both"] > fits["fmllr"]


@pytest.mark.parametrize("name", ["both", "basis", "plain"])
def test_the_past_is_used_and_the_future_is_not(name, heard):
    longer, shorter, alone = (
        heard(name, 4, "past"),
        heard(name, 3, "past"),
        heard(name, 4, "utterance"),
    )
    for early, late in zip(shorter, longer, strict=False):
        same(early, late)
    if name != "plain":  # whose row sweeps stop short of the optimum, from different starts
        same(longer[0], alone[0])
    whole = heard(name, 4, "speaker")[-1].features
    assert np.abs(longer[-1].features - whole).mean() < np.abs(alone[-1].features - whole).mean()
    assert {one.speaker for one in longer} == {"one"}


def test_the_recording_level_does_not_matter(heard):
    for usual, faint in zip(
        *(heard("both", 4, "utterance", gain) for gain in (1, 0.05)), strict=True
    ):
        same(usual, faint)


@pytest.mark.parametrize(
    ("mine", "message"),
    [
        (system("a", {"do": "fmllr-prior"}, {"do": "mllt"}), "the model that the prior describes"),
        (system("a", supervised=2), 'so adapt_to is "speaker"'),
    ],
)
def test_a_recipe_that_cannot_work_is_refused(mine, message):
    with pytest.raises(jaxnorm.InputError, match=message):
        variants(parse_recipe({"systems": [mine]}, "recipe"))

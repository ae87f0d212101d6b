"""A long recording of synthetic speech, against each of its utterances aligned alone."""

import warnings

import numpy as np
import pytest

import jaxnorm
from jaxnorm.corpus.synthesis import synthetic_corpus

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("imperfect transcripts")]

STAGES = [{"do": "normalize", "method": "mvn"}, {"do": "monophones"}]
RECIPE = {"systems": [{"name": "s", "stages": STAGES, "adapt": [{"do": "fmllr"}]}]}


@pytest.fixture(scope="module")
def system(tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    with warnings.catch_warnings(action="ignore"):
        jaxnorm.run_recipe(RECIPE | {"decoding": {"held_out": 0}}, out=out)
    return jaxnorm.load(out / "systems/s.safetensors")


@pytest.fixture(scope="module")
def speech(system):
    """The rate; one speaker's utterances, each as its samples and its words; and a stranger's."""
    corpus = synthetic_corpus(train_speakers=1, test_speakers=1, utterances=60)
    rate, text = corpus.sample_rate, {one.key: one.words for one in corpus.train}
    audio = {one.key: one.audio.read(rate) for one in corpus.train}
    alone = jaxnorm.align(system, audio, text=text, rate=rate, speakers=dict.fromkeys(text, "a"))
    stranger = np.concatenate([one.audio.read(rate) for one in corpus.test[:12]])
    return rate, [(audio[one.key], one.words) for one in alone], stranger


def aligned(system, rate, parts):
    """Each part has samples or None, and words or none. Also returns where the true words start."""
    ends = np.cumsum([0] + [0 if x is None else len(x) / rate for x, _ in parts])
    true = [
        (w.label, at + w.start)
        for at, (x, own) in zip(ends, parts, strict=False)
        if x is not None
        for w in own
    ]
    audio = {"long": np.concatenate([x for x, _ in parts if x is not None])}
    text = {"long": [word.label for _, own in parts for word in own]}
    with warnings.catch_warnings(record=True, action="always") as caught:
        (one,) = jaxnorm.align(system, audio, text=text, rate=rate)
    placed = sum(
        any(w.label == label and abs(w.start - at) < 0.1 for w in one.words) for label, at in true
    )
    assert placed >= 0.92 * len(true) and len(one.words) <= len(true) + 3
    return one, ends, " ".join(str(warning.message) for warning in caught)


def test_a_perfect_transcript_has_every_word_and_no_warning(system, speech):
    rate, parts, _ = speech
    one, _, said = aligned(system, rate, parts)
    assert [w.label for w in one.words] == [w.label for _, own in parts for w in own]
    assert not one.misfits and not said


def test_an_introduction_music_a_skipped_paragraph_and_an_early_end(system, speech):
    rate, parts, stranger = speech
    time = np.arange(15 * rate) / rate
    music = 2000 * np.sin(
        2 * np.pi * 220 * 2 ** (time * 3 % 5 // 1 / 4) * time
    ) + np.random.default_rng(0).normal(0, 30, len(time))

    def unspoken(some):
        return None, [word for _, own in some for word in own]

    faulty = [
        (stranger, []),
        *parts[:15],
        (music, []),
        *parts[15:28],
        unspoken(parts[28:38]),
        *parts[38:50],
        unspoken(parts[50:]),
    ]
    one, ends, said = aligned(system, rate, faulty)
    wanted = [(ends[at], ends[at + 1]) for at in (0, 16, 30, 43)]
    np.testing.assert_allclose([misfit[:2] for misfit in one.misfits], wanted, atol=2)
    lost = [0, 0, len(faulty[30][1]), len(faulty[43][1])]
    np.testing.assert_allclose([len(misfit.words) for misfit in one.misfits], lost, atol=4)
    assert all(str(misfit) in said for misfit in one.misfits) and "long does not fit" in said

"""Features from elsewhere, and arrays in memory, give what the same audio files give."""

import json
import shutil
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxnorm
from examples.neural_features import write_corpus
from jaxnorm.cli.main import main

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::jaxnorm.errors.DataWarning"),
    pytest.mark.xdist_group("own inputs"),
]

STAGES = [{"do": "normalize", "method": "mvn"}, {"do": "monophones", "alignments": 4}]
SYSTEM = {"name": "mine", "stages": STAGES, "adapt": [{"do": "fmllr"}]}
# Only audio has copies at other speeds, so audio and features agree only without them.
RECIPE = {"systems": [SYSTEM], "decoding": {"held_out": 0}, "speeds": []}
SAVED = "systems/mine.safetensors"


@pytest.fixture(scope="module")
def tables(small_corpus):
    return jaxnorm.read_corpus(small_corpus)


@pytest.fixture(scope="module")
def heard(small_corpus, tmp_path_factory):
    out = tmp_path_factory.mktemp("heard")
    jaxnorm.run_recipe(RECIPE, data=small_corpus, out=out)
    return out


def cepstra(tables, name):
    audio = tables[name]["audio"]
    made = jaxnorm.extract_features(list(audio.values()), list(audio), rate=tables["rate"])
    return dict(zip(audio, made, strict=True))


def copy_with_features(small_corpus, tables, root, *, every=1, audio=False):
    shutil.copytree(small_corpus, root, ignore=shutil.ignore_patterns("*.wav"))
    for name in ("train", "test"):
        features = {key: x[::every] for key, x in cepstra(tables, name).items()}
        jaxnorm.write_features(root / name / "feats.scp", features)
        (root / name / "frame_shift").write_text(f"{every / 100}\n")
        if not audio:
            (root / name / "wav.scp").unlink()
    return root


def hypotheses(out):
    return (out / "hypotheses.csv").read_text()


def test_the_same_cepstra_as_features_give_the_same_words(small_corpus, tables, heard, tmp_path):
    corpus = copy_with_features(small_corpus, tables, tmp_path / "corpus")
    results = jaxnorm.run_recipe(RECIPE, data=corpus, out=tmp_path)
    assert hypotheses(tmp_path) == hypotheses(heard)
    assert (results["corpus"]["input"], results["corpus"]["dims"]) == ("features", 13)
    expected = [one.words for one in jaxnorm.align(heard / SAVED, small_corpus / "test")]
    assert [one.words for one in jaxnorm.align(tmp_path / SAVED, corpus / "test")] == expected
    given = jaxnorm.align(
        tmp_path / SAVED,
        cepstra(tables, "test"),
        text=tables["test"]["text"],
        speakers=tables["test"]["speakers"],
    )
    assert [one.words for one in given] == expected

    for system, speech, message in [
        (tmp_path, small_corpus / "test", "no usable features.*trained on features"),
        (heard, corpus / "test", "no usable audio.*trained on audio"),
        (tmp_path, {"a": np.ones((9, 5))}, "'a' has 5 dimensions, but the system .* 13"),
    ]:
        with pytest.raises(jaxnorm.InputError, match=message):
            list(jaxnorm.transcribe(system / SAVED, speech))
    archive = str(corpus / "test/feats.ark")
    assert main(["transcribe", str(tmp_path / SAVED), str(corpus / "test"), archive]) == 1


def test_slow_frames_keep_their_times(small_corpus, tables, heard, tmp_path):
    corpus = copy_with_features(small_corpus, tables, tmp_path / "corpus", every=4)
    (row,) = jaxnorm.run_recipe(RECIPE, data=corpus, out=tmp_path)["rows"]
    assert row["wer"] < 50
    slow = list(jaxnorm.align(tmp_path / SAVED, corpus / "test"))
    usual = list(jaxnorm.align(heard / SAVED, small_corpus / "test"))
    middles = [[w.start + w.end for one in own for w in one.words] for own in (slow, usual)]
    assert np.median(np.abs(np.subtract(*middles))) / 2 < 0.05
    assert [len(one.features) for one in slow] == [len(one.features[::4]) for one in usual]
    (corpus / "test/frame_shift").write_text("0.01")
    with pytest.raises(jaxnorm.InputError, match=r"every 10 ms, but .* every 40 ms"):
        jaxnorm.transcribe(tmp_path / SAVED, corpus / "test")
    with pytest.raises(jaxnorm.InputError, match="frame shifts differ: 40 ms in"):
        jaxnorm.run_recipe(RECIPE, data=corpus)


def test_beside_features_the_audio_is_used_unless_asked(small_corpus, tables, heard, tmp_path):
    corpus = copy_with_features(small_corpus, tables, tmp_path / "corpus", audio=True)
    with pytest.warns(jaxnorm.DataWarning, match="and wav.scp is used"):
        results = jaxnorm.run_recipe(RECIPE, data=corpus, cache=heard / "cache")
    assert results["corpus"]["input"] == "audio"
    with pytest.warns(jaxnorm.DataWarning, match="wav.scp is used"):
        jaxnorm.transcribe(heard / SAVED, corpus / "test")
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = jaxnorm.run_recipe(RECIPE | {"input": "features"}, data=corpus)
    assert results["corpus"]["input"] == "features"
    assert not [own for own in caught if "is used" in str(own.message)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"conditions": [{"noise": "babble"}]}, 'the condition "babble 10 dB"'),
        ({"features": {"kind": "plp"}}, "features.kind"),
        ({"sweep": {"features.bins": [23, 40]}}, "features.bins"),
        ({"systems": [SYSTEM | {"stages": [*STAGES, {"do": "vtln"}]}]}, '"vtln"'),
    ],
)
def test_what_needs_audio_is_refused_before_any_work(change, message, tables):
    own = {"features": {"a": np.eye(50, 2)}, "text": {"a": "yes"}}
    with pytest.raises(jaxnorm.InputError, match=f"needs audio for {message}"):
        jaxnorm.run_recipe(RECIPE | change, data={"train": own, "test": own}, progress=pytest.fail)


def test_features_go_without_an_optional_vtln(small_corpus, tables, heard, tmp_path):
    corpus = copy_with_features(small_corpus, tables, tmp_path / "corpus")
    stages = [*STAGES, {"do": "vtln", "optional": True}]
    system = SYSTEM | {"stages": stages, "adapt": [{"do": "vtln"}, {"do": "fmllr"}]}
    with pytest.warns(jaxnorm.DataWarning, match="VTLN is left out"):
        jaxnorm.run_recipe(RECIPE | {"systems": [system]}, data=corpus, out=tmp_path)
    assert hypotheses(tmp_path) == hypotheses(heard)
    assert {one.warp for one in jaxnorm.transcribe(tmp_path / SAVED, corpus / "test")} == {None}


def test_audio_in_memory_gives_the_same_as_its_files(small_corpus, tables, heard, tmp_path):
    jaxnorm.run_recipe(RECIPE, data=tables, out=tmp_path)
    assert hypotheses(tmp_path) == hypotheses(heard)
    test = tables["test"]
    audio = {key: samples[None] for key, samples in test["audio"].items()}
    given = jaxnorm.transcribe(heard / SAVED, audio, rate=tables["rate"], speakers=test["speakers"])
    read = list(jaxnorm.transcribe(heard / SAVED, small_corpus / "test"))
    assert [one[:4] for one in given] == [one[:4] for one in read]

    # The speaker's transform is what took the normalized cepstra to the transcript's features.
    plain = jaxnorm.normalize_utterances(cepstra(tables, "test"), "mvn", speakers=test["speakers"])
    for one in read:
        assert one.speaker == test["speakers"][one.key]
        assert_allclose(one.transforms["fmllr"].apply(plain[one.key]), one.features, atol=1e-4)
        assert np.abs(plain[one.key] - one.features).max() > 0.1


@pytest.mark.parametrize(
    ("audio", "options", "message"),
    [
        ({"a": np.ones(800)}, {"rate": None}, "need their rate"),
        ({"a": np.ones(800)}, {"rate": 16}, "rate is 16"),
        ({"a": np.ones((2, 800))}, {}, r"'a' has shape \(2, 800\)"),
        ({"a": np.array([9, np.nan])}, {}, r"'a' is nan at \[1\]"),
        ({"a": "a.wav"}, {}, "'a' is a str"),
        ({1: np.ones(800)}, {}, "keys must be strings"),
        ({"a": np.zeros(800)}, {"speakers": {"b": "x"}}, "no speaker for 'a'"),
        (np.ones(800), {}, "give a path, or a dict"),
        ("a.wav", {}, "leave rate out"),
    ],
)
def test_bad_arrays_are_refused_at_once(audio, options, message, heard):
    with pytest.raises(jaxnorm.InputError, match=message):
        jaxnorm.transcribe(heard / SAVED, audio, **{"rate": 8000} | options)


def test_samples_on_the_unit_scale_get_a_warning(heard):
    with pytest.warns(jaxnorm.DataWarning, match="multiply by 32768"):
        jaxnorm.transcribe(heard / SAVED, {"a": np.full(800, 0.5)}, rate=8000)


def test_the_neural_example_writes_a_corpus(small_corpus, tmp_path, capsys):
    write_corpus(small_corpus, tmp_path, lambda x: x[: len(x) // 320 * 320].reshape(-1, 320))
    assert main(["info", str(tmp_path)]) == 0
    assert "corpus of 320 features every 20 ms" in capsys.readouterr().out


def with_features(tables, change):
    sets = {
        name: {
            "features": {
                key: change(x, tables[name]["speakers"][key])
                for key, x in cepstra(tables, name).items()
            }
        }
        | {part: tables[name][part] for part in ("text", "speakers")}
        for name in ("train", "test")
    }
    return sets | {"lexicon": tables["lexicon"], "frame_shift": 0.01}


def test_constant_features_are_named_and_change_no_word(tables, heard, tmp_path, capsys):
    data = with_features(tables, lambda x, _: np.insert(x, [0, 5], [0, -3.3], axis=1))
    with pytest.warns(jaxnorm.DataWarning, match="dimensions 0, 6 are constant"):
        jaxnorm.run_recipe(RECIPE, data=data, out=tmp_path)
    assert hypotheses(tmp_path) == hypotheses(heard)
    features = data["test"]["features"]
    assert next(jaxnorm.transcribe(tmp_path / SAVED, features)).features.shape[1] == 13
    jaxnorm.write_features(tmp_path / "feats.ark", features)
    main(["info", str(tmp_path / "feats.ark")])
    assert "dimensions 0, 6 are constant" in capsys.readouterr().out


def test_a_feature_that_normalizing_makes_constant_does_no_harm(tables, heard):
    """As a speaker's vector is, when it is joined to each frame."""
    data = with_features(tables, lambda x, speaker: np.insert(x, 13, int(speaker[-1]) / 3, axis=1))
    (row,) = jaxnorm.run_recipe(RECIPE, data=data)["rows"]
    assert (
        row["errors"] <= json.loads((heard / "results.json").read_text())["rows"][0]["errors"] + 2
    )


def test_the_systems_always_agree_with_the_results(small_corpus, heard, tmp_path):
    out = shutil.copytree(heard, tmp_path / "out")
    (out / "systems/notes.txt").write_text("mine")
    renamed = RECIPE | {"systems": [SYSTEM | {"name": "first"}, SYSTEM | {"name": "second"}]}

    def files():
        return sorted(path.name for path in (out / "systems").iterdir())

    def stop(line):
        if line == "second":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jaxnorm.run_recipe(renamed, data=small_corpus, out=out, progress=stop)
    assert files() == ["mine.safetensors", "notes.txt"] and hypotheses(out) == hypotheses(heard)
    jaxnorm.run_recipe(renamed, data=small_corpus, out=out)
    assert files() == ["first.safetensors", "notes.txt", "second.safetensors"]
    assert not list(out.glob(".*"))

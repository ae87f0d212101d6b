"""Whole runs down the paths that a large vocabulary takes, on a small synthetic corpus."""

import csv
import shutil

import numpy as np
import pytest
import soundfile

import jaxnorm
from jaxnorm.cli.main import main
from jaxnorm.recognizer.statistics import criteria
from jaxnorm.search import decoder, layout

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::jaxnorm.errors.DataWarning"),
    pytest.mark.xdist_group("large vocabulary"),
]

FRONT = [{"do": "normalize", "method": "mvn"}, {"do": "deltas", "order": 1}]
MONOPHONES = {"do": "monophones", "alignments": 8, "gaussians": 150}
TRIPHONES = {"do": "triphones", "states": 80, "min_count": 20, "gaussians": 200, "silences": 3}
BASE = {"name": "base", "stages": [*FRONT, MONOPHONES, TRIPHONES]}
SAT = {"name": "sat", "base": "base", "stages": [{"do": "sat", "iterations": 1}]}
DECODING = {"lm_weights": [15], "word_penalties": [0], "held_out": 0, "lexical_weights": True}


@pytest.fixture(scope="module")
def corpus(small_corpus, tmp_path_factory):
    """With a trigram, and a beep that only the transcripts name at the end of some utterances."""
    root = shutil.copytree(small_corpus, tmp_path_factory.mktemp("large") / "corpus")
    words = [line.split()[0] for line in (root / "lexicon.txt").read_text().splitlines()]
    singles = "".join(f"-1.15 {word} -0.01\n" for word in ("<s>", "</s>", *words))
    (root / "lm.arpa").write_text(
        f"\\data\\\nngram 1={len(words) + 2}\nngram 2=1\nngram 3=1\n\\1-grams:\n{singles}"
        "\\2-grams:\n-1 ONE TWO -0.01\n\\3-grams:\n-1 ONE TWO THREE\n\\end\\\n"
    )
    for folder in (root / "train", root / "test"):
        listing = (folder / "wav.scp").read_text().replace(str(small_corpus), str(root))
        (folder / "wav.scp").write_text(listing)
        lines = (folder / "text").read_text().splitlines()
        for index in range(0, len(lines), 2):
            samples, rate = soundfile.read(path := folder / f"{lines[index].split()[0]}.wav")
            tail = np.resize(samples[-800:], 6400)
            tail[:4000] += 3 * samples.std() * np.sin(np.arange(4000) * 1.3)
            soundfile.write(path, np.append(samples, tail), rate, "FLOAT")
            lines[index] += " [beep]"
        (folder / "text").write_text("\n".join(lines) + "\n")
    return root


@pytest.fixture(scope="module")
def run(corpus, tmp_path_factory):
    cache = tmp_path_factory.mktemp("cache")

    def run(*systems, out=None, **decoding):
        recipe = {"systems": [BASE, *systems], "decoding": DECODING | decoding, "cross_word": True}
        return jaxnorm.run_recipe(recipe | {"speeds": []}, data=corpus, out=out, cache=cache)

    return run


@pytest.fixture(scope="module")
def pruned(run, tmp_path_factory):
    run(SAT, out=(out := tmp_path_factory.mktemp("pruned")), exact_arcs=0)
    return out


def hypotheses(folder, system):
    with (folder / "hypotheses.csv").open(newline="") as file:
        return [row for row in csv.DictReader(file) if row["system"] == system]


def test_the_beam_search_hears_what_the_exact_one_does(run, pruned, tmp_path):
    assert run(out=tmp_path)["rows"][0]["wer"] < 35
    pairs = list(zip(hypotheses(tmp_path, "base"), hypotheses(pruned, "base"), strict=True))
    assert sum(exact != beam for exact, beam in pairs) <= 1


def test_a_noise_gets_a_model_and_is_heard_though_the_language_model_lacks_it(pruned):
    for row in hypotheses(pruned, "sat"):
        assert row["hypothesis"].count("[beep]") == row["reference"].count("[beep]")


def test_silence_outgrows_a_state_and_words_have_context(pruned):
    system = jaxnorm.load(pruned / "systems/sat.safetensors")
    units, tying, weights = (
        system.vocabulary.units,
        system.model.tying,
        system.model.density.weights,
    )
    middle = np.unique(tying[system.vocabulary.silence_units[1]])
    assert np.count_nonzero(weights[middle]) > weights.shape[1]
    first = system.vocabulary.spellings.units[system.vocabulary.spellings.first]
    beside = tying[system.vocabulary.beside(first[:, None], np.arange(units.phone.max() + 1), 0)]
    assert (beside != beside[:, :1]).any()


def test_transcribe_repeats_the_run_with_confidences_and_n_best_lists(pruned, corpus, capsys):
    system, rows = pruned / "systems/sat.safetensors", hypotheses(pruned, "sat")
    found = list(jaxnorm.transcribe(system, corpus / "test", n_best=3))
    assert [one.text for one in found] == [row["hypothesis"] for row in rows]
    for one in found:
        (_, (first, *_), _, _, _), (texts, scores) = one, zip(*one.alternatives, strict=True)
        assert len(first) == 3
        assert texts[0] == one.text
        assert len(set(texts)) == len(texts) <= 3
        assert list(scores) == sorted(scores, reverse=True)
    assert max(len(one.alternatives) for one in found) == 3

    arguments = ["transcribe", str(system), str(corpus / "test")]
    assert main([*arguments, "--format", "ctm"]) == 0
    written = [float(line.split()[5]) for line in capsys.readouterr().out.splitlines()]
    confidences = [word.confidence for one in found for word in one.words]
    np.testing.assert_allclose(written, confidences, atol=1e-3)
    assert 0 < min(written) < max(written) <= 1
    assert main([*arguments, "--n-best", "3"]) == 0
    expected = [f"{t.key}-{n} {a.text}" for t in found for n, a in enumerate(t.alternatives, 1)]
    assert capsys.readouterr().out.splitlines() == expected
    assert main([*arguments, "--n-best", "3", "--format", "ctm"]) == 1
    assert "use --format text" in capsys.readouterr().err


def test_discriminative_stages_raise_their_objectives_on_lattices(run, monkeypatch):
    def series(stage, **keys):
        repeated = {"iterate": stage, "iterations": 2, "each_iteration": True}
        return {"name": stage["do"], "base": "base", **repeated, **keys}

    monkeypatch.setattr(decoder, "EXACT_ARCS", 0)
    systems = [series({"do": "mmi"}), series({"do": "mpe"}), series({"do": "dllt", "classes": 3})]
    results = run(*systems, series({"do": "dsat"}, stages=[{"do": "mean-sat"}]), exact_arcs=0)
    for name in ("mmi", "mpe", "dllt", "dsat"):
        objectives = [row["objective"] for row in results["rows"] if row.get("series") == name]
        assert len(objectives) == 3
        assert (np.diff(objectives) > 0).all(), name
        assert name == "mpe" or objectives[-1] < 0


def test_a_vocabulary_past_the_limit_is_refused_before_any_work(corpus, monkeypatch):
    monkeypatch.setattr(layout, "MOST_STATES", 50)
    with pytest.raises(jaxnorm.InputError, match=r"past the limit of 50; keep only"):
        jaxnorm.run_recipe({"systems": [BASE]}, data=corpus, progress=(lines := []).append)
    assert lines == ["base"]


def test_lines_from_one_lattices_stage_search_the_training_speech_once(run, monkeypatch):
    searches, find_pairs = [], criteria.find_pairs
    monkeypatch.setattr(decoder, "EXACT_ARCS", 0)
    monkeypatch.setattr(criteria, "find_pairs", lambda *own: searches.append(1) or find_pairs(*own))
    seed = {"name": "seed", "base": "base", "test": False, "stages": [{"do": "lattices"}]}
    lines = {"mmi": [{"do": "mmi"}], "later": [{"do": "em"}, {"do": "mmi"}]}
    systems = [{"name": name, "base": "seed", "stages": own} for name, own in lines.items()]
    run(seed, *systems, exact_arcs=0)
    assert len(searches) == 1


def test_discriminative_training_leaves_the_unknown_word_alone(corpus, tmp_path):
    root = shutil.copytree(corpus, tmp_path / "corpus")
    with (root / "lexicon.txt").open("a") as lexicon:
        lexicon.write("<unk> SPN\n")
    text = root / "train/text"
    text.write_text(text.read_text().replace("[beep]", "UNLISTED"))
    base = {"name": "base", "stages": [*FRONT, MONOPHONES]}
    dllt = {"name": "dllt", "base": "base", "stages": [{"do": "dllt"}]}
    jaxnorm.run_recipe({"systems": [base, dllt], "decoding": DECODING}, data=root, out=tmp_path)

    before, after = (jaxnorm.load(tmp_path / f"systems/{n}.safetensors") for n in ("base", "dllt"))
    vocabulary, trained = before.vocabulary, after.model.density
    unknown = before.model.tying[vocabulary.units.phone == vocabulary.phones.index("SPN")]
    moved = (trained.gmm.means != before.model.density.means).any(axis=(1, 2))
    assert moved.any()
    assert not moved[unknown].any()
    matrix = trained.transforms.matrix[trained.tree.classes[unknown[0]]]
    np.testing.assert_array_equal(matrix, np.eye(len(matrix)))

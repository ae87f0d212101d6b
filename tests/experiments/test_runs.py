"""Whole runs on a small synthetic corpus. They share one folder of finished stages."""

import csv
import json
import re
import shutil
from dataclasses import replace

import chex
import numpy as np
import pytest
import soundfile
from praatio import textgrid

import jaxnorm
from jaxnorm.cli.main import main
from jaxnorm.corpus.loading import load_corpus
from jaxnorm.errors import DataWarning
from jaxnorm.experiments import tuning
from jaxnorm.experiments.conditions import Noises
from jaxnorm.experiments.splits import warn_of_overlap
from jaxnorm.io.formats.audio import MemoryAudio
from jaxnorm.recognizer.front.speech import Speech
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.recognizer.methods.dllt import Dllt
from jaxnorm.recognizer.methods.ebw import Mmi
from jaxnorm.recognizer.recognition.adaptation import Evidence
from jaxnorm.recognizer.statistics import criteria

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::jaxnorm.errors.DataWarning"),
    pytest.mark.xdist_group("runs"),
]

MVN = [{"do": "normalize", "method": "mvn"}, {"do": "deltas", "order": 1}]
MONOPHONES = {"do": "monophones", "alignments": 8, "gaussians": 150}
BASE = {"name": "base", "stages": [*MVN, MONOPHONES]}
FIXED = {"lm_weights": [15], "word_penalties": [0], "held_out": 0}
NOISY = {"noise": "car", "snr": 10}


def derived(name, **keys):
    return {"name": name, "base": "base", **keys}


@pytest.fixture(scope="module")
def run(small_corpus, tmp_path_factory):
    cache = tmp_path_factory.mktemp("cache")

    def run(*systems, data=small_corpus, out=None, progress=None, **keys):
        recipe = {"systems": [BASE, *systems], "decoding": FIXED, "speeds": [], **keys}
        return jaxnorm.run_recipe(recipe, data=data, out=out, cache=cache, progress=progress)

    return run


@pytest.fixture(scope="module")
def adapted(run, tmp_path_factory):
    """The folder of a run with SAT, under a hostile name and a plain one."""
    out = tmp_path_factory.mktemp("adapted")
    sat = derived("sat", stages=[{"do": "sat", "iterations": 1}])
    hostile = derived("=1+1 <script>$\\x$ ../x", adapt=[{"do": "mllr"}])
    run(sat, hostile, out=out, conditions=[{}, NOISY, NOISY | {"snr": 20}])
    return out


def read_csv(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def by_name(results, condition="clean"):
    return {row["system"]: row for row in results["rows"] if row["condition"] == condition}


def test_results_hold_the_promised_keys_and_adaptation_helps(adapted):
    results = json.loads((adapted / "results.json").read_text())
    assert results["format"] == 1
    assert {"config", "seed", "versions", "device"} <= results.keys()
    for row in results["rows"]:
        assert row["errors"] == row["insertions"] + row["deletions"] + row["substitutions"]
        assert row["errors"] == sum(own["errors"] for own in row["speakers"].values())
        assert row["wer"] == pytest.approx(100 * row["errors"] / row["words"], abs=1e-3)
        assert row["interval"][0] <= row["wer"] <= row["interval"][1]
    clean, noisy = by_name(results), by_name(results, "car 10 dB")
    assert clean["base"]["wer"] < 35
    assert noisy["sat"]["errors"] < noisy["base"]["errors"]
    difference = noisy["sat"]["wer"] - noisy["base"]["wer"]
    assert noisy["sat"]["versus"]["difference"] == pytest.approx(difference, abs=1e-3)


def test_names_stay_text_in_files_page_and_csv(adapted):
    assert len(list((adapted / "systems").iterdir())) == 3
    assert read_csv(adapted / "results.csv")[-1]["system"].startswith("'=1+1")
    page = (adapted / "report.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert "Against noise" in page
    assert {source[:10] for source in re.findall('src="(.*?)"', page)} == {"data:image"}


def test_test_transcripts_reach_nothing_but_the_scorer(run, small_corpus, tmp_path):
    shutil.copytree(small_corpus, other := tmp_path / "other")
    lines = [line.split() for line in (other / "test/text").read_text().splitlines()]
    (other / "test/text").write_text("".join(f"{own[0]} {lines[0][1]}\n" for own in lines))
    passes = [{"do": "sat"}, {"do": "mllr"}]
    system = derived("sat", stages=[{"do": "sat", "iterations": 1}], adapt=passes)
    heard, errors = [], []
    for data in (small_corpus, other):
        errors.append(run(system, data=data, out=tmp_path / "out")["rows"][-1]["errors"])
        heard.append([row["hypothesis"] for row in read_csv(tmp_path / "out/hypotheses.csv")])
    assert heard[0] == heard[1]
    assert errors[0] < errors[1]


def test_tuning_never_sees_the_test_transcripts(run, small_corpus, tmp_path):
    """Tuning on transcripts of one word would choose the penalty that leaves the fewest words."""
    shutil.copytree(small_corpus, other := tmp_path / "other")
    lines = [line.split() for line in (other / "test/text").read_text().splitlines()]
    (other / "test/text").write_text("".join(f"{own[0]} {own[1]}\n" for own in lines))
    decoding = {"lm_weights": [15], "word_penalties": [0, 900], "refit": "none"}
    swept = derived("swept", sweep={"word_penalty": [0, 900]})
    chosen, light, heavy = run(swept, data=other, decoding=decoding)["rows"]
    assert heavy["errors"] < light["errors"]
    assert (chosen["word_penalty"], chosen["errors"]) == (0, light["errors"])


def test_claims_are_judged_at_shared_weights_and_drawn(run, tmp_path, monkeypatch):
    first, choose = iter([(30.0, 0.0)]), tuning.choose

    def unusual_at_first(decoding, *rest):
        choice = choose(decoding, *rest)
        return choice._replace(weights=next(first, choice.weights))

    monkeypatch.setattr(tuning, "choose", unusual_at_first)
    swept = derived("fmllr", adapt=[{"do": "fmllr"}], sweep={"seconds": [1, 60]})
    claim = {"claim": "<b>it helps", "system": "fmllr", "baseline": "base", "paper": [10, 8]}
    claims = [claim | {"sweep": {"seconds": 60}}]
    results = run(swept, derived("apart"), conditions=[NOISY], claims=claims, out=tmp_path)
    base, _, adapted, _ = rows = results["rows"]
    assert [row["lm_weight"] for row in rows] == [30, 30, 30, 15]
    (judged,) = json.loads((tmp_path / "results.json").read_text())["claims"]
    assert judged["difference"] == pytest.approx(adapted["wer"] - base["wer"], abs=1e-3)
    assert judged["interval"] == adapted["versus"]["interval"]
    page = (tmp_path / "report.html").read_text()
    assert "&lt;b&gt;it helps" in page and 'alt="Claims"' in page


def test_one_test_speaker_gets_no_interval(run, small_corpus, tmp_path):
    shutil.copytree(small_corpus, other := tmp_path / "other")
    keys = [line.split()[0] for line in (other / "test/text").read_text().splitlines()]
    (other / "test/utt2spk").write_text("".join(f"{key} only\n" for key in keys))
    (other / "test/spk2utt").unlink(missing_ok=True)
    claims = [{"claim": "same", "system": "twin", "baseline": "base"}]
    results = run(derived("twin"), data=other, claims=claims, out=tmp_path)
    row, (judged,) = results["rows"][1], results["claims"]
    assert row["interval"] is row["versus"]["interval"] is judged["interval"] is None
    assert judged["verdict"] == "not resolved"
    assert read_csv(tmp_path / "results.csv")[1]["low"] == ""


def test_babble_in_folds_is_made_of_no_scored_speaker(run, monkeypatch):
    pairs, heard = [], Noises.heard

    def noted(self, utterance, condition, seed):
        if condition.noise:
            pairs.append((utterance.speaker, {one.speaker for one in self.talkers}))
        return heard(self, utterance, condition, seed)

    monkeypatch.setattr(Noises, "heard", noted)
    run(folds=2, conditions=[{"noise": "babble"}])
    assert pairs and all(talkers and speaker not in talkers for speaker, talkers in pairs)


def test_speech_that_two_sets_share_is_named(small_corpus):
    corpus = load_corpus(small_corpus)
    renamed = replace(corpus.test[0], key="again", speaker="nobody")
    with pytest.warns(DataWarning) as caught:
        warn_of_overlap(replace(corpus, dev=(renamed, corpus.train[0])))
    assert [str(own.message).split(": ")[0] for own in caught] == [
        "speakers in both the training and the dev set",
        "the same speech is in both the training and the dev set",
        "the same speech is in both the dev and the test set",
    ]


def test_supervised_adaptation_never_learns_from_what_it_scores(run, small_corpus, tmp_path):
    shutil.copytree(small_corpus, other := tmp_path / "other")
    lines = [line.split() for line in (other / "test/text").read_text().splitlines()]
    for line in lines[::2]:
        line[1:] = line[:0:-1]
    (other / "test/text").write_text("".join(" ".join(line) + "\n" for line in lines))
    system, heard = derived("mllr", adapt=[{"do": "mllr"}], supervised=2), []
    for data in (small_corpus, other):
        results = run(system, data=data, out=tmp_path / "out")
        assert results["rows"][1]["words"] == results["rows"][0]["words"]
        heard.append([row["hypothesis"] for row in read_csv(tmp_path / "out/hypotheses.csv")[12:]])
    assert heard[0][::2] == heard[1][::2]
    assert heard[0][1::2] != heard[1][1::2]


def test_a_sweep_of_32_points_equals_32_runs_and_compiles_no_more(run, compilations):
    sweep = {"seconds": [1, 3, 6, 60], "prior": [0, 300], "snr": [8, 20], "seed": [0, 1]}
    system = derived("fmllr", adapt=[{"do": "fmllr"}])

    def rows(sweep):
        return run(system | {"sweep": sweep}, conditions=[NOISY])["rows"][1:]

    rows({key: values[:1] for key, values in sweep.items()})
    compilations.clear()
    together = rows(sweep)
    assert not compilations
    assert len(together) == 32
    assert len({row["errors"] for row in together}) > 5
    for row in together:
        assert rows({key: [value] for key, value in row["sweep"].items()}) == [row]


@pytest.mark.parametrize(
    ("key", "values"), [("lm_weight", [2, 90]), ("arma", [0, 6]), ("mmi.e", [0.5, 50])]
)
def test_other_swept_settings_equal_separate_runs(run, small_corpus, key, values):
    system = derived("mmi", stages=[{"do": "mmi"}])
    together = run(system | {"sweep": {key: values}}, conditions=[NOISY])["rows"][1:]
    assert together[0]["speakers"] != together[1]["speakers"]
    sweep = {"sweep": {key: values[1:]}}
    recipe = {
        "systems": [BASE, system | sweep],
        "decoding": FIXED,
        "speeds": [],
        "conditions": [NOISY],
    }
    assert jaxnorm.run_recipe(recipe, data=small_corpus)["rows"][1:] == together[1:]


def test_finished_stages_are_reused_and_never_stale(run, small_corpus, tmp_path):
    def work(*systems, **keys):
        run(*systems, progress=(lines := []).append, **keys)
        return [line.strip() for line in lines if line.startswith(" ")]

    work()
    assert work() == []
    assert work(derived("more", stages=[{"do": "em"}])) == ["em", "decoding the test speakers"]
    shutil.copytree(small_corpus, other := tmp_path / "other")
    listing = (other / "train/wav.scp").read_text().replace(str(small_corpus), str(other))
    (other / "train/wav.scp").write_text(listing)
    assert work(data=other) == []
    samples, rate = soundfile.read(path := listing.split()[1])
    soundfile.write(path, samples / 2, rate, "FLOAT")
    assert "monophones" in work(data=other)


def test_discriminative_stages_raise_their_objectives(run):
    def series(stage, **keys):
        return derived(stage["do"], iterate=stage, iterations=2, each_iteration=True, **keys)

    results = run(
        series({"do": "mmi"}),
        series({"do": "mpe"}),
        series({"do": "dllt", "classes": 3}),
        series({"do": "class-mllt", "classes": 3}),
        series({"do": "dsat"}, stages=[{"do": "mean-sat"}]),
    )
    objectives = {}
    for row in results["rows"]:
        objectives.setdefault(row.get("series"), []).append(row.get("objective"))
    for name in ("mmi", "mpe", "dllt", "dsat"):
        assert (np.diff(objectives[name]) > 0).all(), name
    assert objectives["dllt"][-1] > objectives["class-mllt"][-1]
    likelihoods = {own["name"]: own["log_likelihood"] for own in results["systems"]}
    assert likelihoods["class-mllt"] > likelihoods["base"] + 0.3


def test_every_other_stage_and_pass_runs_and_fits_better(run, small_corpus, tmp_path):
    lda = [{"do": "drop", "step": "deltas"}, {"do": "splice", "context": 1}]
    lda += [{"do": "lda", "dims": 26}, {"do": "triphones"}, {"do": "mllt", "iterations": 1}]
    full = {"base": "full", "likelihood": True, "supervised": 3}
    results = run(
        derived("lda", stages=[{"do": "vtln", "iterations": 1, "warps": 5}, *lda]),
        derived("full", stages=[{"do": "full-covariance"}], likelihood=True),
        {"name": "mllr", "adapt": [{"do": "mllr", "prior": 200}], **full},
        {"name": "gsa", "adapt": [{"do": "mllr", "prior": 200}, {"do": "gsa"}], **full},
        out=tmp_path,
    )
    rows = by_name(results)
    assert rows["lda"]["errors"] <= rows["base"]["errors"]
    assert rows["full"]["log_likelihood"] < rows["mllr"]["log_likelihood"]
    assert rows["gsa"]["log_likelihood"] != rows["mllr"]["log_likelihood"]
    for name in ("lda", "full"):
        system = jaxnorm.load(tmp_path / "systems" / f"{name}.safetensors")
        found = jaxnorm.transcribe(system, small_corpus / "test")
        rows = [row for row in read_csv(tmp_path / "hypotheses.csv") if row["system"] == name]
        assert [one.text for one in found] == [row["hypothesis"] for row in rows]


def test_folds_score_every_training_word_once_with_weights_from_held_out_speakers(
    run, small_corpus
):
    decoding = {"lm_weights": [15, 5000], "word_penalties": [0]}
    (row,) = run(folds=2, decoding=decoding)["rows"]
    lines = (small_corpus / "train/text").read_text().splitlines()
    assert row["words"] == sum(len(line.split()) - 1 for line in lines)
    assert len(row["speakers"]) == 5
    assert row["lm_weight"] == 15


def test_short_audio_is_named_and_still_scored(run, small_corpus, tmp_path):
    shutil.copytree(small_corpus, other := tmp_path / "other")
    (other / "lexicon.txt").unlink()
    word = (other / "train/text").read_text().split()[1]
    for name in ("train", "test"):
        for key, samples in (("empty", 10), ("short", 900)):
            soundfile.write(path := other / f"{key}.wav", np.zeros(samples), 16000)
            for table, value in (
                ("wav.scp", path),
                ("utt2spk", "mute"),
                ("text", f"{word} {word}"),
            ):
                with (other / name / table).open("a") as file:
                    file.write(f"{name}-{key} {value}\n")
    with pytest.warns(DataWarning) as caught:
        results = run(derived("sat", stages=[{"do": "sat", "iterations": 1}]), data=other)
    messages = "\n".join(str(warning.message) for warning in caught)
    assert re.search("their transcripts: train-empty, train-short", messages)
    assert re.search("identity for mute", messages)
    for row in results["rows"]:
        assert row["speakers"]["mute"] == {"errors": 4, "words": 4, "wer": 100}
        assert row["wer"] < 50


def test_transcribe_repeats_the_run_and_writes_adapted_features(adapted, small_corpus, tmp_path):
    system, features = str(adapted / "systems/sat.safetensors"), str(tmp_path / "fmllr.ark")
    arguments = [system, str(small_corpus / "test"), str(tmp_path / "text"), "--features", features]
    assert main(["transcribe", *arguments]) == 0
    rows = read_csv(adapted / "hypotheses.csv")
    rows = [row for row in rows if (row["system"], row["condition"]) == ("sat", "clean")]
    expected = [f"{row['key']} {row['hypothesis']}" for row in rows]
    assert (tmp_path / "text").read_text().splitlines() == expected
    found = jaxnorm.read_features(features)
    plain = jaxnorm.transcribe(
        jaxnorm.load(adapted / "systems/base.safetensors"), small_corpus / "test"
    )
    for one in plain:
        assert found[one.key].shape == one.features.shape
        assert not np.allclose(found[one.key], one.features, atol=0.05)


def test_align_gives_ctm_and_textgrids(adapted, small_corpus, tmp_path, capsys):
    arguments = ["align", str(adapted / "systems/sat.safetensors"), str(small_corpus / "test")]
    assert main(arguments) == 0
    ctm = [line.split() for line in capsys.readouterr().out.splitlines()]
    key, *words = (small_corpus / "test/text").read_text().splitlines()[0].split()
    own = [line for line in ctm if line[0] == key]
    assert [line[4] for line in own] == words
    assert main([*arguments, f"{tmp_path}/grids/"]) == 0
    grid = textgrid.openTextgrid(tmp_path / "grids" / f"{key}.TextGrid", False)
    times = [(float(line[2]), float(line[2]) + float(line[3])) for line in own]
    np.testing.assert_allclose([entry[:2] for entry in grid.getTier("words").entries], times)
    lexicon = dict(line.split(maxsplit=1) for line in (small_corpus / "lexicon.txt").open())
    phones = [phone for word in words for phone in lexicon[word].split()]
    assert [entry.label for entry in grid.getTier("phones").entries] == phones


def test_align_refuses_text_that_is_all_unknown_and_spares_its_input(
    adapted, small_corpus, tmp_path, capsys
):
    arguments = ["align", str(adapted / "systems/sat.safetensors"), str(small_corpus / "test")]
    text = (small_corpus / "test/text").read_text()
    (tmp_path / "text").write_text(text.replace("\n", " sevenn\n"))
    assert main([*arguments, str(tmp_path / "out.ctm"), "--text", str(tmp_path / "text")]) == 1
    assert re.search("no model for 'sevenn'.*did you mean", capsys.readouterr().err)
    assert not (tmp_path / "out.ctm").exists()
    assert main([*arguments, str(small_corpus / "test/text")]) == 1
    assert (small_corpus / "test/text").read_text() == text


def test_a_bad_recording_costs_its_utterance_and_tags_cost_nothing(run, small_corpus, tmp_path):
    corpus = shutil.copytree(small_corpus, tmp_path / "c", ignore=shutil.ignore_patterns("*.wav"))
    listing, text = corpus / "test/wav.scp", corpus / "test/text"
    listing.write_text(listing.read_text().replace(".wav", ".gone", 1))
    lost = len(text.read_text().partition("\n")[0].split()) - 1
    text.write_text(text.read_text().replace("\n", " [noise]\n"))
    with pytest.warns(DataWarning, match="1 of 12 utterances cannot be used"):
        (row,) = run(data=corpus)["rows"]
    assert row["words"] == run()["rows"][0]["words"] and row["deletions"] >= lost
    assert run(data=corpus, score_tags=True)["rows"][0]["words"] == row["words"] + 12


@pytest.fixture(scope="module")
def spoken(small_corpus):
    corpus = jaxnorm.read_corpus(small_corpus)
    tables = corpus["test"]
    return (
        dict(tables["audio"]),
        tables["text"],
        {"rate": corpus["rate"], "speakers": tables["speakers"]},
    )


def test_digital_silence_changes_nothing_but_the_times(adapted, spoken):
    system, (audio, _, options) = adapted / "systems/sat.safetensors", spoken
    half = options["rate"] // 2
    padded = {key: np.pad(samples, half) for key, samples in audio.items()}
    plain, gated = (list(jaxnorm.transcribe(system, own, **options)) for own in (audio, padded))
    for one, other in zip(plain, gated, strict=True):
        assert other.text == one.text
        assert [w.start for w in other.words] == pytest.approx(
            [w.start + 0.5 for w in one.words], abs=0.021
        )
        assert other.duration == len(padded[one.key]) / options["rate"]
        assert len(other.features) == len(one.features) + 100


def test_no_word_reaches_across_a_gated_pause(adapted, spoken):
    system, (audio, text, options) = adapted / "systems/sat.safetensors", spoken
    rate, gated, cuts = options["rate"], {}, {}
    for one in jaxnorm.align(system, audio, text=text, **options):
        cuts[one.key] = one.words[0].end
        gated[one.key] = np.insert(audio[one.key], round(cuts[one.key] * rate), np.zeros(2 * rate))
    for one in jaxnorm.align(system, gated, text=text, **options):
        first, *rest = one.words
        assert first.end <= cuts[one.key] + 0.03 and all(
            w.start >= cuts[one.key] + 1.99 for w in rest
        )
        assert all(phone.start < phone.end for phone in one.phones)


def test_an_unknown_word_costs_at_most_its_utterance(adapted, spoken):
    system, (audio, text, options) = adapted / "systems/sat.safetensors", spoken
    first, second, third, *rest = text
    changed = {key: text[key] for key in rest}
    changed |= {first: f"{text[first]} ZEBRA", second: f"[noise] {text[second]}"}
    with pytest.warns(DataWarning, match=f"2 of 12 .* not aligned: {third}, {first}"):
        found = {one.key: one.text for one in jaxnorm.align(system, audio, text=changed, **options)}
    assert found == {key: text[key] for key in (second, *rest)}


def test_conditions_that_share_out_the_test_set_score_each_word_once(run, tmp_path):
    conditions = [NOISY | {"snr": snr, "groups": ["all"]} for snr in (5, 15)]
    heard = []
    for limit in ({}, {"most_utterances": 12}):
        results = run(conditions=conditions, out=tmp_path, **limit)
        heard.append({tuple(row.values()) for row in read_csv(tmp_path / "hypotheses.csv")})
    assert by_name(results, "all")["base"]["words"] == run()["rows"][0]["words"]
    assert len(heard[0]) == 24 and len({row[3] for row in heard[1]}) == len(heard[1]) == 12


def test_a_pass_can_keep_the_hypotheses_of_the_one_before(run, monkeypatch):
    decodings, units = [], Evidence.units
    monkeypatch.setattr(Evidence, "units", lambda *given: decodings.append(1) or units(*given))
    for decode, expected in ((True, 2), (False, 1)):
        decodings.clear()
        run(derived("twice", adapt=[{"do": "fmllr", "steps": 1, "decode": decode}] * 2))
        assert len(decodings) == expected


def test_a_model_can_be_sized_by_its_frames_for_each_gaussian(run, small_corpus):
    corpus = jaxnorm.read_corpus(small_corpus)
    frames = 100 * sum(map(len, corpus["train"]["audio"].values())) / corpus["rate"]
    sized = derived("sized", stages=[{"do": "train", "frames_per_gaussian": 60}])
    assert frames / run(sized)["systems"][1]["gaussians"] == pytest.approx(60, rel=0.15)


def test_a_system_that_may_not_stop_early_is_tested_after_a_harmful_iteration(run):
    class Spoil(jaxnorm.Stage, tag="spoil"):
        def run(self, fit, work):
            return fit.with_density(fit.density._replace(means=-fit.density.means))

    repeated = {"iterate": Spoil(), "iterations": 1}
    systems = derived("stops", **repeated), derived("goes on", **repeated, stop_early=False)
    stops, goes_on = run(*systems, decoding=FIXED | {"held_out": 0.2, "refit": "none"})["rows"][1:]
    assert (stops["iteration"], goes_on["iteration"]) == (0, 1)
    assert goes_on["wer"] > stops["wer"] and goes_on["held_out_wers"] == stops["held_out_wers"]


def test_past_the_limit_iterations_are_told_by_the_held_out_speakers_alone(run):
    system = derived("em", iterate={"do": "em"}, iterations=2, each_iteration=True)
    decoding = FIXED | {"held_out": 0.2, "refit": "none"}
    *series, whole = run(system, decoding=decoding, most_utterances=36)["rows"][1:]
    assert whole["held_out_wers"] == [row["held_out_wer"] for row in series] and len(series) == 3
    assert run(system, decoding=decoding, most_utterances=35)["rows"][1:] == [whole]


def test_several_seeds_pool_the_runs_of_each(run, tmp_path):
    (pooled,) = run(conditions=[NOISY | {"snr": 0}], seeds=2, out=tmp_path)["rows"]
    each = [run(conditions=[NOISY | {"snr": 0}], seed=seed)["rows"][0] for seed in (0, 1)]
    assert pooled["seed_wers"] == [row["wer"] for row in each]
    assert pooled["errors"] == sum(row["errors"] for row in each)
    assert {row["seed"] for row in read_csv(tmp_path / "hypotheses.csv")} == {"0", "1"}


def test_shared_weights_are_chosen_by_the_first_system_alone(run):
    decoding = {"lm_weights": [15], "word_penalties": [0, 900], "refit": "none", "shared": True}
    lines = []
    first, second = run(derived("same", adapt=[]), decoding=decoding, progress=lines.append)["rows"]
    assert first["held_out_wer"] is not None and second["held_out_wer"] is None
    assert first["word_penalty"] == second["word_penalty"]
    assert not any("held-out" in line for line in lines[lines.index("same") :])


def test_dropped_pauses_leave_the_words_and_their_times(run, small_corpus, tmp_path):
    dropping = {"name": "dropping", "stages": [{"do": "drop-pauses"}, *BASE["stages"]]}
    run(dropping, out=tmp_path)
    one = load_corpus(small_corpus).test[0]
    samples = one.audio.read(8000)
    background = np.resize(samples[:410], 3 * 8000)  # the recording's own, from before its words
    system = jaxnorm.load(tmp_path / "systems/dropping.safetensors")
    padded = np.r_[background, samples].astype(np.float32)
    plain, late = jaxnorm.transcribe(system, {"a": samples, "b": padded}, rate=8000)
    assert late.text == plain.text != ""
    assert late.words[-1].start == pytest.approx(plain.words[-1].start + 3, abs=0.05)
    work = Workspace(Speech([replace(one, source=MemoryAudio(padded, 8000))]))
    assert work.heard(system.front)[0][:300].sum() < 40


def test_stages_that_share_their_first_posteriors_give_what_they_give_alone(run, monkeypatch):
    stages = [Dllt(classes=3), Dllt(classes=3, full_covariance=True, gaussians=False), Mmi()]
    passes, discriminate = [], criteria.discriminate
    monkeypatch.setattr(
        criteria, "discriminate", lambda *a, **k: passes.append(1) or discriminate(*a, **k)
    )

    class Compare(jaxnorm.Stage, tag="compare"):
        def run(self, fit, work):
            together = stages[0].run_beside([*stages[1:], Mmi(boost=0.1)], fit, work)
            assert set(together) == set(stages) and len(passes) == 2
            for stage in stages:
                chex.assert_trees_all_equal(together[stage].density, stage.run(fit, work).density)
            return fit

    run(derived("compared", stages=[Compare()]))
    assert len(passes) == 5

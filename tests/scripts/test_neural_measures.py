import sys

import numpy as np
import pytest
import soundfile

from scripts.neural import deal_noises, measure


@pytest.fixture
def dealt(small_corpus, tmp_path, monkeypatch):
    noises = [str(tmp_path / f"{name}.wav") for name in ("fan", "tap")]
    for seed, path in enumerate(noises):
        soundfile.write(path, np.random.default_rng(seed).uniform(-0.5, 0.5, 16000), 16000)
    arguments = [str(small_corpus / "test"), str(tmp_path / "set"), *noises, "--utterances=2"]
    monkeypatch.setattr(sys, "argv", ["deal_noises", *arguments])
    deal_noises.main()
    return tmp_path / "set"


def test_each_speaker_has_one_noise_at_5_db(dealt):
    noises, speakers = (measure.table(dealt / "noisy" / name) for name in ("utt2noise", "utt2spk"))
    assert set(noises.values()) == {"fan", "tap"}
    assert len({(speakers[key], noises[key]) for key in noises}) == len(set(speakers.values()))
    for key in noises:
        clean, noisy = (
            soundfile.read(dealt / part / f"{key}.wav")[0] for part in ("clean", "noisy")
        )
        assert 10 * np.log10(clean.var() / (noisy - clean).var()) == pytest.approx(5, abs=0.01)


def test_the_report_counts_planted_errors_under_their_noise(dealt, tmp_path, capsys):
    said, noises = (measure.table(dealt / "noisy" / name) for name in ("text", "utt2noise"))
    for way, extra in ("unadapted", " oh oh"), ("speaker", " oh"):
        lines = (f"{key} {text}{extra * (noises[key] == 'fan')}\n" for key, text in said.items())
        (tmp_path / f"{way}.txt").write_text("".join(lines))
        (tmp_path / f"{way}.seconds").write_text("7")
    measure.report(dealt / "noisy", tmp_path)
    cells = [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()]
    rows = {name: rest for name, *rest in cells}
    assert int(rows["speaker"][0]) == list(noises.values()).count("fan")
    assert rows["speaker"][3] == "-50.0%"
    assert float(rows["fan"][1]) > float(rows["tap"][1]) == 0

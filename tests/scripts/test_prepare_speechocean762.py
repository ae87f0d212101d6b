import itertools
import random
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from jaxnorm.io.language.arpa import read_ngrams
from scripts.kneser_ney import estimate

SCRIPT = Path(__file__).parents[2] / "scripts" / "prepare_speechocean762.py"
WORDS = ["A", "BE", "SEE", "UNSEEN"]
LEXICON = "A\tAH0\nA\tAH1\nA\tEY0\nBE\tB IY1\nSEE\tS IY1\nUNSEEN\tAH0 N S IY1 N\n"


@pytest.fixture
def clone(tmp_path):
    """Speakers 10 to 22 train, the last the youngest. Only those held out say UNSEEN."""
    root, rng = tmp_path / "a clone", random.Random(0)
    files = {"resource/lexicon.txt": LEXICON}
    for part, speakers in (("train", range(10, 23)), ("test", [30])):
        rows = {"wav.scp": "", "text": "", "utt2spk": ""}
        for speaker, take in itertools.product(speakers, range(2)):
            key = f"{take}{speaker}"
            words = rng.choices(WORDS[:3], k=rng.randint(1, 4))
            words += ["UNSEEN"] * (speaker in (10, 18, 30))
            files[f"WAVE/{key}.WAV"] = ""
            rows["wav.scp"] += f"{key}\tWAVE/{key}.WAV\n"
            rows["text"] += f"{key}\t{' '.join(words)}\n"
            rows["utt2spk"] += f"{key} {speaker}\n"
        rows["spk2age"] = "".join(f"{speaker}\t{30 - speaker}\n" for speaker in speakers)
        files |= {f"{part}/{name}": text for name, text in rows.items()}
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root


def prepare(clone, out):
    return subprocess.run([sys.executable, SCRIPT, clone, out], capture_output=True, text=True)


def entries_of(model):
    return {
        tuple(model.words[index] for index in row): (np.exp(score), np.exp(backoff))
        for ngrams in model.orders
        for row, score, backoff in zip(*ngrams, strict=True)
    }


def probability(entries, ngram):
    if ngram in entries:
        return entries[ngram][0]
    return entries.get(ngram[:-1], (1, 1))[1] * probability(entries, ngram[1:])


def test_a_clone_becomes_a_corpus(clone, tmp_path):
    out = tmp_path / "out"
    done = prepare(clone, out)
    assert done.returncode == 0, done.stderr
    assert (out / "dev/utt2spk").read_text() == "10-010 10\n10-110 10\n18-018 18\n18-118 18\n"
    assert len((out / "train/text").read_text().splitlines()) == 22
    assert (out / "test/wav.scp").read_text().startswith(f"30-030 {clone}/WAVE/030.WAV\n")
    lexicon = "A AH\nA EY\nBE B IY\nSEE S IY\nUNSEEN AH N S IY N\n"
    assert (out / "lexicon.txt").read_text() == lexicon

    entries = entries_of(read_ngrams(out / "lm.arpa"))
    assert max(map(len, entries)) == 3
    assert [ngram for ngram in entries if "UNSEEN" in ngram] == [("UNSEEN",)]
    for size in range(3):
        for history in itertools.product(["<s>", *WORDS], repeat=size):
            total = sum(probability(entries, (*history, word)) for word in [*WORDS, "</s>"])
            assert total == pytest.approx(1, abs=1e-4)


def test_kneser_ney_by_hand():
    entries = entries_of(estimate([["a", "b"], ["b"], ["b"]], ["a", "b", "c"], 2))
    # a, b and </s> follow 1, 2 and 1 different words, so D = 2/4 frees 3/8 for four words.
    assert entries["c",][0] == pytest.approx(3 / 32)
    assert entries["b",][0] == pytest.approx(1.5 / 4 + 3 / 32)
    # The pairs come 1, 1, 2 and 3 times, so D = 2/4 again, and <s> frees 1/3.
    assert entries["<s>", "b"][0] == pytest.approx(1.5 / 3 + entries["b",][0] / 3)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("train/text", None, "not a clone of speechocean762, as it lacks train/text"),
        ("WAVE/130.WAV", None, "lacks the audio WAVE/130.WAV"),
        ("test/text", "030 A\n", "no transcript for"),
        ("resource/lexicon.txt", "A AH0\n", "no pronunciation for"),
    ],
)
def test_a_faulty_clone_leaves_nothing(clone, tmp_path, name, text, message):
    if text is None:
        (clone / name).unlink()
    else:
        (clone / name).write_text(text)
    done = prepare(clone, tmp_path / "out")
    assert done.returncode == 1
    assert done.stderr.startswith("error: ") and message in done.stderr
    assert list(tmp_path.iterdir()) == [clone]


def test_a_folder_in_use_is_not_overwritten(clone):
    assert "not empty" in prepare(clone, clone).stderr
    assert (clone / "train/spk2age").exists()

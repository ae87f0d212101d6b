"""Transcripts, lexicons and language models that mean the same as the clean ones."""

import shutil
import warnings

import numpy as np
import pytest

import jaxnorm
from jaxnorm import DataWarning, InputError
from jaxnorm.cli.main import main
from jaxnorm.corpus.loading import Reading, load_corpus
from jaxnorm.corpus.tables import corpus_from_tables
from jaxnorm.io.language.arpa import read_ngrams
from jaxnorm.io.language.lexicon import read_lexicon
from jaxnorm.recognizer.recognition.known_words import alignable

TYPED, TYPESET = "DON'T", "DON\u2019T"
CLEAN = {TYPED: (("D", "OW", "N", "T"),), "ONE": (("HH", "W", "AH", "N"), ("W", "AH", "N"))}
ARPA = """\\data\\
ngram 1=4
ngram 2=2
\\1-grams:
-99 <s> -0.1
-0.5 </s>
-0.5 ONE -0.2
-0.5 DON'T
\\2-grams:
-0.1 <s> ONE
-0.1 ONE </s>
\\end\\
"""


def corpus(train=("ONE",), test=("ONE",), **more):
    def tables(lines):
        text = {f"u{at}": line for at, line in enumerate(lines)}
        return {
            "audio": dict.fromkeys(text, np.arange(800.0)),
            "text": text,
            "speakers": dict.fromkeys(text, "a"),
        }

    return corpus_from_tables(
        {"train": tables(train), "test": tables(test), "rate": 8000} | more, Reading()
    )


@pytest.mark.parametrize(
    ("dont", "one"),
    [
        ("D OW N T", ["W AH N", "HH W AH N"]),
        (["D", "OW", "N", "T"], [["W", "AH", "N"], ["HH", "W", "AH", "N"]]),
        (np.array(["D", "OW", "N", "T"]), CLEAN["ONE"]),
    ],
)
def test_a_lexicon_in_memory_may_be_nested_in_any_clear_way(dont, one):
    with warnings.catch_warnings(action="error"):
        assert corpus(lexicon={TYPED: dont, "ONE": one}).lexicon == CLEAN


def test_a_list_that_could_be_read_both_ways_is_named():
    with pytest.warns(DataWarning) as caught:
        found = corpus(lexicon={"A": ["AH", "EY"], "TWO": "T UW", "ONE": ["W", "AH", "N"]}).lexicon
    assert (found["A"], found["ONE"]) == ((("AH",), ("EY",)), (("W", "AH", "N"),))
    assert "'A' is taken as two" in str(caught[0].message) and "'ONE'" in str(caught[1].message)
    for bad in ([], [[]], [[["W"]]], 3, [1, 2]):
        with pytest.raises(InputError, match=r"\['ONE'\] is"):
            corpus(lexicon={"ONE": bad})


@pytest.mark.parametrize(("ours", "other"), [(TYPED, TYPESET), (TYPESET, TYPED)])
def test_apostrophes_match_however_they_are_set(ours, other, tmp_path):
    (model := tmp_path / "lm.arpa").write_text(ARPA.replace(TYPED, other))
    with warnings.catch_warnings(action="error"):
        found = corpus([other], [other], lexicon={ours: "D OW N T", "ONE": "W AH N"}, lm=model)
        whole_words = corpus([ours, other], [other])
    assert found.train[0].words == found.test[0].words == (ours,) == found.language_model.words[3:]
    assert {one.words for one in whole_words.train + whole_words.test} == {(TYPED,)}
    assert alignable(found.train, [other])[0][0].words == (other,)
    assert jaxnorm.score({"u": ours}, {"u": other})[0]["errors"] == 0


def test_an_ignored_segment_is_neither_trained_on_nor_scored():
    lines = ["ONE", "IGNORE_TIME_SEGMENT_IN_SCORING"]
    with pytest.warns(DataWarning, match="ignore_time_segment_in_scoring.*u1"):
        found = corpus(lines, map(str.lower, lines))
    assert [one.key for one in found.train + found.test] == ["u0", "u0"]
    with pytest.warns(DataWarning, match="not scored: u1"):
        (row,) = jaxnorm.score(
            dict(zip(("u0", "u1"), lines, strict=True)), {"u0": "ONE", "u1": "A B"}
        )
    assert (row["errors"], row["words"], row["extra"]) == (0, 1, [])


def test_sentence_markers_may_be_upper_case_and_missing_ones_are_named(tmp_path):
    def model(start, end):
        (tmp_path / "lm").write_text(ARPA.replace("<s>", start).replace("</s>", end))
        return read_ngrams(tmp_path / "lm")

    assert model("<S>", "</S>").digest == model("<s>", "</s>").digest
    with pytest.warns(DataWarning, match="lm has no <s> and no </s>"):
        model("!ENTER", "!EXIT")


@pytest.mark.parametrize(
    "title", ["Pronouncing dictionary for digits\n", "English lexicon, version 2.1\n=======\n"]
)
def test_a_title_above_a_lexicon_is_named_and_skipped(title, tmp_path):
    (path := tmp_path / "lexicon.txt").write_text(
        f"{title}DON'T D OW N T\nONE W AH N\nONE HH W AH N\n"
    )
    with pytest.warns(DataWarning, match="taken as a header"):
        assert read_lexicon(path) == CLEAN


def test_a_lexicon_of_letters_whose_lines_end_in_a_bar(tmp_path, capsys):
    (path := tmp_path / "spellings.lst").write_text(
        "boat\tb o a t |\na.m.\ta . m . |\ncat\tc a t |\n"
    )
    with warnings.catch_warnings(action="ignore"):
        assert read_lexicon(path)["boat"] == (tuple("boat"),)
    assert main(["info", str(path)]) == 0
    assert main(["features", str(path), str(tmp_path / "out.ark")]) == 1
    out, err = capsys.readouterr()
    assert "lexicon" in out and "lexicon" in err and "--allow-commands" not in out + err
    path.write_text("u1 sox a.flac -t wav - |\n")
    assert main(["info", str(path)]) == 1
    assert "--allow-commands" in capsys.readouterr().out


def test_transcripts_beside_their_recordings(small_corpus, tmp_path):
    root = shutil.copytree(
        small_corpus, tmp_path / "corpus", ignore=shutil.ignore_patterns("text", "wav.scp")
    )
    clean = load_corpus(small_corpus)
    for one in clean.train:
        (root / "train" / f"{one.key}.txt").write_text("\r\n".join(one.words), "utf-16")
    for one in clean.test:  # as HTK writes them
        lines = (f"{at}00000 {at + 1}00000 {word}\n" for at, word in enumerate(one.words))
        (root / "test" / f"{one.key}.lab").write_text("".join(lines))
    found = load_corpus(root)
    assert [one.words for one in found.train + found.test] == [
        one.words for one in clean.train + clean.test
    ]

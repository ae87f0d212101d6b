"""Words that the transcripts, the lexicon and the language model do not share."""

import re
import shutil

import pytest

from jaxnorm.cli.main import main
from jaxnorm.corpus.loading import load_corpus
from jaxnorm.errors import DataWarning, InputError


@pytest.fixture
def corpus(small_corpus, tmp_path):
    return shutil.copytree(
        small_corpus, tmp_path / "corpus", ignore=shutil.ignore_patterns("*.wav")
    )


def words_of(corpus):
    return [line.split()[0] for line in (corpus / "lexicon.txt").read_text().splitlines()]


def write_model(corpus, words):
    lines = "".join(f"-1 {word}\n" for word in ("<s>", "</s>", "<unk>", *words))
    (corpus / "lm.arpa").write_text(f"\\data\\\n\\1-grams:\n{lines}\\end\\\n", "utf-8")


def add_to_first(path, words):
    path.write_text(re.sub("\n", f" {words}\n", path.read_text(), count=1), "utf-8")


def test_the_counts_go_both_ways_with_the_likely_cause(corpus):
    first, second, *rest = words = words_of(corpus)
    write_model(corpus, [first.swapcase(), second.swapcase(), "ZEBRA", *rest])
    counts = (
        rf"3 of the {len(words) + 1} words .*'ZEBRA'.* 2 of the {len(words)} words .*letter case"
    )
    with pytest.warns(DataWarning, match=counts):
        load_corpus(corpus)
    write_model(corpus, map(str.swapcase, words))
    with pytest.raises(InputError, match="letter case"):
        load_corpus(corpus)


def test_a_no_break_space_parts_words_unless_the_lexicon_has_them_so(corpus):
    first, second, *_ = words_of(corpus)
    with (corpus / "lexicon.txt").open("a", encoding="utf-8") as file:
        file.write("10\xa0000 t e n\n")
    add_to_first(corpus / "train/text", f"10\xa0000 {first}\xa0{second} [door slam]")
    assert load_corpus(corpus).train[0].words[-4:] == ("10\xa0000", first, second, "[door_slam]")


def test_an_unknown_training_word_costs_its_utterance(corpus):
    add_to_first(corpus / "train/text", "ZEBRA")
    with pytest.warns(DataWarning) as caught:
        assert len(load_corpus(corpus).train) == 29
    assert "ZEBRA" in str(caught[0].message) and "1 of 30" in str(caught[1].message)


@pytest.mark.parametrize("name", ["english.dict", "3gram.arpa.gz", "valid/wav.scp", "test/stm"])
def test_what_is_not_read_is_named(corpus, name):
    (corpus / name).parent.mkdir(exist_ok=True)
    (corpus / name).touch()
    with pytest.warns(
        DataWarning, match=f"{name.replace('/wav.scp', '').split('/')[-1]} is not read"
    ):
        load_corpus(corpus)


def test_info_finds_what_a_run_would(corpus, capsys):
    add_to_first(corpus / "train/text", " ".join(20 * words_of(corpus)))
    with (corpus / "lexicon.txt").open("a") as file:
        file.write("ZEBRA zz\n")
    assert main(["info", str(corpus)]) == 0
    report = capsys.readouterr().out
    assert "too short for their transcripts, in train" in report
    assert "no training word has are left out: ZEBRA" in report

import gzip
import itertools
import math
import random

import numpy as np
import pytest

from jaxnorm.errors import DataWarning, InputError
from jaxnorm.io.files.problems import collect_problems
from jaxnorm.io.language.arpa import NgramModel, Ngrams, from_bigrams, read_ngrams
from jaxnorm.io.stored.store import load_tree, save_tree

TEN = math.log(10)
TRIGRAM = """a note

\\data\\
ngram 1=4
ngram 2=2
ngram 3=2

\\1-grams:
-inf <s> -0.5
-1 café -0.125
-2 tea
-0.75 </s>

\\2-grams:
-0.25 <s> café 0.5
-120 café </s>

\\3-grams:
-0.1 <s> café tea
-0.2 tea tea </s>
\\end\\
"""


@pytest.fixture
def read(tmp_path):
    def read(data):
        path = tmp_path / "lm.arpa"
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        return read_ngrams(path)

    return read


def as_dict(model):
    return {
        tuple(model.words[index] for index in row): (score, backoff)
        for ngrams in model.orders
        for row, score, backoff in zip(*ngrams, strict=True)
    }


@pytest.mark.parametrize("order", range(1, 6))
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_every_order_is_read(read, order, pack):
    rng, words = random.Random(order), ["<s>", "7", "-1.5", "\\b", "</s>"]
    expected, header, body = {}, ["\\data\\"], []
    for size in range(1, order + 1):
        chosen = rng.sample(list(itertools.product(words, repeat=size)), 5 * size)
        header.append(f"ngram {size}={len(chosen)}")
        body.append(f"\\{size}-grams:")
        for ngram in chosen:
            score, backoff = -rng.random(), rng.choice([0, rng.uniform(-1, 1)])
            body.append(f"{score}\t{' '.join(ngram)}\t{backoff or ''}")
            expected[ngram] = (score * TEN, backoff * TEN)
    model = read(pack("\n".join([*header, *body, "\\end\\"]).encode()))
    assert list(as_dict(model).items()) == list(expected.items())
    assert model.words == tuple(ngram[0] for ngram in expected if len(ngram) == 1)
    assert [values.dtype for values in model.orders[-1]] == [np.int32, np.float64, np.float64]


def test_zero_probabilities_are_finite(read):
    entries = as_dict(read(TRIGRAM))
    assert entries["<s>",][0] == entries["café", "</s>"][0] == -99 * TEN


@pytest.mark.parametrize(
    "data",
    [
        TRIGRAM.encode("utf-16"),
        TRIGRAM.replace("\n", " \r\n\r\n"),
        TRIGRAM.replace(" ", " \t "),
        TRIGRAM.replace("é", "e\u0301"),
        TRIGRAM.replace("é", "e\u0301", 1),
        TRIGRAM.replace("é tea", "e\u0301 tea"),
    ],
    ids=range(6),
)
def test_the_way_of_saving_does_not_matter(read, data):
    assert read(data).digest == read(TRIGRAM).digest


def test_only_spaces_and_tabs_part_fields(read):
    assert read(TRIGRAM.replace("tea", "10\xa0000")).words[2] == "10\xa0000"
    assert read(TRIGRAM.replace("tea", "\u3000")).words[2] == "\u3000"


def test_two_spellings_of_a_word_are_kept_apart(read):
    with pytest.warns(DataWarning, match="spellings of café"):
        model = read(TRIGRAM.replace("tea", "cafe\u0301"))
    assert ("<s>", "café", "cafe\u0301") in as_dict(model)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\\data\\", "", "not an ARPA"),
        ("\\end\\", "", "truncated"),
        ("\\1-grams:", "\\end\\", "no 1-grams"),
        ("ngram 3=2", "ngram three", "line 6: expected"),
        ("-0.1 <s>", "-0,1 <s>", r"line 19: expected LOG10PROB, 3 word\(s\)"),
        ("-0.1 <s>", "nan <s>", "line 19: expected"),
        ("-0.1 <s>", "-0.1", "line 19: expected"),
        ("café tea", "café tea 0 0", "line 19: expected"),
        ("café 0.5", "café 1e308", "line 15: expected"),
        ("café tea", "café milk", "line 19: 'milk' is in a 3-gram but not among"),
        ("-2 tea", "-2 café", "line 11: duplicate 1-gram 'café'"),
        ("café </s>", "<s> café", "line 16: duplicate 2-gram '<s> café'"),
        ("tea tea </s>", "<s> café tea", "line 20: duplicate 3-gram '<s> café tea'"),
    ],
)
def test_faults_are_named(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(TRIGRAM.replace(old, new))


def test_faults_can_be_stepped_over(read):
    faulty = TRIGRAM.replace("\\end", "-3 <s> café tea\nx\n-1 a b c\n\\end")
    with collect_problems() as found, pytest.warns(DataWarning, match="2 3-grams, but there are 5"):
        model = read(faulty)
    assert len(found) == 3
    assert as_dict(model) == as_dict(read(TRIGRAM))


def test_lines_are_counted_through_a_long_file(read):
    entries = "".join(f"-1 {'w' * 100}{number}\n\n" for number in range(25_000))
    with pytest.raises(InputError, match="line 50003: expected"):
        read(f"\\data\\\n\\1-grams:\n{entries}fault\n\\end\\\n")


def test_a_saved_model_is_the_same(read, tmp_path):
    model = read(TRIGRAM.replace("\\end", "\\5-grams:\n\\end"))
    save_tree(tmp_path / "saved", model, kind="model")
    loaded = load_tree(tmp_path / "saved", types=[NgramModel, Ngrams])
    assert [ngrams.words.shape for ngrams in loaded.orders[2:]] == [(2, 3), (0, 4), (0, 5)]
    assert (as_dict(loaded), loaded.digest) == (as_dict(model), model.digest)


@pytest.mark.parametrize(
    ("old", "new"), [("tea", "tee"), ("-0.2 ", "-0.3 "), ("é 0.5", "é"), ("tea tea", "tea café")]
)
def test_the_digest_follows_the_content(read, old, new):
    assert read(TRIGRAM.replace(old, new)).digest != read(TRIGRAM).digest


def test_from_bigrams():
    unigrams, backoffs = {"b": -1.0, "a": -2.0}, {"a": -0.5, "b": 0.0}
    model = from_bigrams(unigrams, backoffs, {"a": {"b": -3.0}})
    assert as_dict(model) == {("b",): (-1, 0), ("a",): (-2, -0.5), ("a", "b"): (-3, 0)}
    # The first release applied back-off weights even with no pairs, so the order stays 2.
    assert from_bigrams(unigrams, backoffs, {}).orders[1].words.shape == (0, 2)

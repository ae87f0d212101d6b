import math
from dataclasses import replace

import numpy as np
import pytest

from jaxnorm.errors import DataWarning, InputError
from jaxnorm.search import layout
from jaxnorm.search.lexical import count_spellings, estimate_weights
from jaxnorm.search.paths import Marks
from jaxnorm.search.vocabulary import build_vocabulary
from tests.search.toy import LEXICON, Toy


def test_without_a_lexicon_words_get_states_by_their_length():
    short, long = (build_vocabulary(["yes", "no"], None, None, frames) for frames in (24, 48))
    assert [own.spellings.size[0] for own in (short, long)] == [6, 12]


def test_words_that_cannot_be_trained_are_named():
    with pytest.warns(DataWarning, match="left out: d"):
        vocabulary = build_vocabulary("abc", LEXICON | {"d": (("q",),)}, None, 40)
    assert vocabulary.words == ("a", "b", "c")


def test_noises_and_unk_that_the_language_model_lacks_are_fillers():
    spoken = [*"abcab", "[noise]", "[noise]", "<unk>", "d", "d"]
    lexicon = LEXICON | {"<unk>": (("spn",),), "d": (("x",),), "[cough]": (("x",),)}
    vocabulary = build_vocabulary(spoken, lexicon, Toy().vocabulary.language_model, 40)
    assert vocabulary.lexicon["[noise]"] == (("[noise]",),)
    assert vocabulary.fillers == pytest.approx({"[noise]": math.log(0.2), "<unk>": math.log(0.1)})
    unheard = np.array(vocabulary.words)[~vocabulary.decodable]
    assert unheard.tolist() == ["[cough]", "d"]


def test_a_vocabulary_past_a_limit_is_refused(monkeypatch):
    vocabulary = build_vocabulary("abc", LEXICON, None, 40)
    layout.check_limits(vocabulary)
    many = {f"w{index}": ((f"p{index}",),) for index in range(1024)}
    with pytest.raises(InputError, match=r"1,023 phones.*cross_word = false"):
        layout.check_limits(replace(vocabulary, lexicon=many, cross_word=True))
    monkeypatch.setattr(layout, "MOST_STATES", 20)
    with pytest.raises(InputError, match=r"3 words have 21 states.*keep only"):
        layout.check_limits(vocabulary)


def test_planted_pronunciations_and_pauses_are_learned():
    vocabulary = build_vocabulary("abc", LEXICON, None, 40)

    def path(spellings, gaps):
        """Words of ten frames, with silences of these lengths after them."""
        units = np.concatenate([[9] * 10 + [0] * gap for gap in (*gaps, 2)])
        begins = np.full(len(units), -1)
        begins[np.cumsum([0, *(10 + gap for gap in gaps)])] = spellings
        return units, begins, np.arange(len(units))

    paths = [path([0, 2, 3], [0, 5])] * 3000 + [path([1, 2, 3], [5, 0])] * 1000
    units, begins, before = map(np.concatenate, zip(*paths, strict=True))
    counts = count_spellings(Marks(units, begins), before, spellings=4)
    weights = estimate_weights(vocabulary, np.asarray(counts))
    np.testing.assert_allclose(np.exp(weights.pronunciation[:4]), [1, 1 / 3, 1, 1], atol=0.01)
    # The last word is never followed by another, so it has the average.
    np.testing.assert_allclose(np.exp(weights.pause[:4]), [0, 1, 0.75, 0.5], atol=0.01)
    np.testing.assert_allclose(np.exp(weights.pause) + np.exp(weights.no_pause), 1)


def test_rare_words_share_units_that_know_both_their_neighbours():
    toy = Toy(cross_word=True)
    lexicon = {"a": (("x",),), "b": (("x", "y"),), "c": (("x", "y", "z"),), "d": (("x", "y"),)}
    vocabulary = replace(toy.vocabulary, lexicon=lexicon, told_apart=("d",))
    a, b, c, d = map(vocabulary.spellings.units_of, range(4))
    assert b[:3].tolist() == c[:3].tolist() != d[:3].tolist()
    phone, state, left, right, word, across = np.transpose(vocabulary.units)[
        vocabulary.beside(np.concatenate([a, d]), 3, 2)
    ].T
    assert (phone.tolist(), state.tolist()) == ([1] * 6 + [2] * 3, [0, 1, 2] * 3)
    each = np.transpose([left, right, word, across])[::3].tolist()
    assert each == [[3, 2, -1, 3], [3, 2, 3, 1], [1, 2, 3, 2]]

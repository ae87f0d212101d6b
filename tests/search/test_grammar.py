import itertools
import math
import random

import numpy as np
import pytest

from jaxnorm.errors import InputError
from jaxnorm.io.language.arpa import NgramModel, Ngrams, read_ngrams
from jaxnorm.search.grammar import Grammar
from tests.search.toy import Toy

WORDS = ("c", "noise", "a", "lacking", "b")
FILLERS = {"noise": -3.0}


def model_of(entries, order):
    """From {n-gram: (log-probability, back-off)}."""
    words = tuple(ngram[0] for ngram in entries if len(ngram) == 1)
    orders = []
    for size in range(1, order + 1):
        ngrams = [ngram for ngram in entries if len(ngram) == size]
        indices = np.array([[words.index(word) for word in ngram] for ngram in ngrams], np.int32)
        values = np.array([entries[ngram] for ngram in ngrams], float).reshape(-1, 2)
        orders.append(Ngrams(indices.reshape(-1, size), *values.T))
    return NgramModel(words, tuple(orders))


def random_entries(order, seed):
    """N-grams drawn with no regard to their histories, or to what backing off would give."""
    rng = random.Random(f"{order} {seed}")
    marks = [["<s>", "</s>"], ["<s>", "</s>"], ["<s>"], ["</s>"]][seed % 4]
    words = ["a", "b", "c", "foreign", "noise", *marks]
    entries = {}
    for size in range(1, order + 1):
        share = 1 if size == 1 else rng.choice([0.03, 0.2, 0.6])
        for ngram in itertools.product(words, repeat=size):
            if rng.random() < share:
                entries[ngram] = (rng.uniform(-9, 0), rng.choice([0, rng.uniform(-2, 1)]))
    return dict(rng.sample(list(entries.items()), len(entries)))


def reference(entries, order, history, word):
    history = tuple(history[max(0, len(history) - order + 1) :])
    if (*history, word) in entries:
        return entries[(*history, word)][0]
    if not history:
        return 0.0
    return entries.get(history, (0, 0))[1] + reference(entries, order, history[1:], word)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(
    ("order", "cut"), [*((n, None) for n in range(1, 6)), (3, 1), (4, 2), (5, 3), (2, 4)]
)
def test_every_short_sentence_has_the_reference_probability(order, cut, seed):
    entries = random_entries(order, seed)
    grammar = Grammar(model_of(entries, order), WORDS, order=cut, fillers=FILLERS)
    order = min(order, cut or order)
    histories, states, visited = [("<s>",)], np.array([grammar.start]), set()
    for _ in range(order + 1):
        visited.update(states.tolist())
        ends = [reference(entries, order, history, "</s>") for history in histories]
        np.testing.assert_allclose(grammar.end(states), ends, atol=1e-12)
        scores, states = grammar.step(states[:, None], np.arange(len(WORDS)))
        pairs = list(itertools.product(histories, WORDS))
        expected = [FILLERS.get(w) or reference(entries, order, h, w) for h, w in pairs]
        np.testing.assert_allclose(scores.ravel(), expected, atol=1e-12)
        histories, states = [h if w in FILLERS else (*h, w) for h, w in pairs], states.ravel()
    assert visited == set(range(grammar.states))


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(("order", "cut"), [(1, None), (2, None), (4, None), (3, 1)])
def test_the_bigram_is_the_model_cut_to_pairs(order, cut, seed):
    entries = random_entries(order, seed)
    bigram = Grammar(model_of(entries, order), WORDS, order=cut, fillers=FILLERS).bigram
    plain = {ngram: values for ngram, values in entries.items() if "noise" not in ngram}
    plain["noise",] = (FILLERS["noise"], 0)
    order = min(cut or order, 2)
    expected = [
        [reference(plain, order, [history], word) for word in (*WORDS, "</s>")]
        for history in (*WORDS, "<s>")
    ]
    every = np.arange(len(WORDS) + 1)
    np.testing.assert_allclose(bigram.score(every[:, None], every), expected)
    assert bigram.score(5, 2) == pytest.approx(expected[5][2])

    unigrams, backoffs, history, word, log_probability = bigram
    dense = backoffs[:, None] + unigrams
    dense[history, word] = log_probability
    np.testing.assert_allclose(dense, expected)
    pairs = list(zip(history, word, strict=True))
    assert pairs == sorted(set(pairs))


@pytest.mark.parametrize(
    ("more", "states"),
    [
        ({}, 1),
        ({("a", "foreign"): (-1, -1), ("foreign", "a", "b"): (-1, 0)}, 1),
        ({("a", "noise"): (-1, 0), ("</s>", "a"): (-1, 0), ("a", "<s>"): (-1, 0)}, 1),
        ({("</s>",): (-1, -1)}, 1),
        ({("a",): (-1, -1)}, 2),
        ({("a", "b"): (-1, 0)}, 2),
        ({("a", "b"): (-1, -1)}, 3),
        ({("a", "b", "a"): (-1, -1)}, 3),
    ],
)
def test_only_histories_that_matter_are_states(more, states):
    entries = {(word,): (-1, 0) for word in ("<s>", "</s>", "a", "b", "foreign", "noise")}
    assert Grammar(model_of(entries | more, 3), WORDS, fillers=FILLERS).states == states


def test_no_model_is_a_word_loop():
    grammar = Grammar(None, WORDS, fillers=FILLERS)
    expected = [FILLERS.get(word, math.log(1 / 4)) for word in WORDS]
    scores, states = grammar.step(grammar.start, np.arange(5))
    np.testing.assert_allclose(scores, expected)
    np.testing.assert_allclose(grammar.bigram.score(0, np.arange(6)), [*expected, 0])
    assert (grammar.states, grammar.end(grammar.start), set(states)) == (1, 0, {grammar.start})


@pytest.mark.parametrize("shape", [(), (0,), (2, 0), (2, 1, 3)])
def test_any_shape(shape):
    grammar = Grammar(model_of(random_entries(3, 0), 3), WORDS, fillers=FILLERS)
    states, words = np.full(shape, grammar.start), np.full(shape, 2)
    results = [*grammar.step(states, words), grammar.end(states), grammar.bigram.score(words, 0)]
    assert [result.shape for result in results] == [shape] * 4


def test_keys_past_32_bits():
    words = tuple(map(str, range(70_000)))
    indices = np.arange(len(words), dtype=np.int32)
    singles = Ngrams(indices[:, None], np.full(len(words), -9.0), np.full(len(words), -1.0))
    pairs = Ngrams(np.stack([indices, indices], 1), np.full(len(words), -2.0), 0.0 * indices)
    grammar = Grammar(NgramModel(words, (singles, pairs)), words)
    states = grammar.step(grammar.start, indices)[1]
    for following, expected in ((indices, -2), (indices[::-1], -10)):
        assert set(grammar.step(states, following)[0]) == {expected}
        assert set(grammar.bigram.score(indices, following)) == {expected}


def test_bad_arguments_are_refused():
    with pytest.raises(InputError, match="order"):
        Grammar(None, WORDS, order=0)
    with pytest.raises(InputError, match="<s> cannot be a word"):
        Grammar(None, ["a", "<s>"])


def real_grammar(path):
    if not path.exists():
        pytest.skip(f"needs {path}")
    model = read_ngrams(path)
    return Grammar(model, [word for word in model.words if word not in ("<s>", "</s>")])


def test_an4_has_a_state_for_the_start_and_one_for_the_rest(test_data):
    assert real_grammar(test_data / "an4" / "etc" / "an4.lm").states == 2


def test_a_real_trigram_sums_to_one(test_data):
    grammar = real_grammar(test_data / "speechocean762" / "lm.arpa.gz")
    states = np.arange(0, grammar.states, 50)
    scores, _ = grammar.step(states[:, None], np.arange(len(grammar.words)))
    totals = np.exp(scores).sum(axis=1) + np.exp(grammar.end(states))
    np.testing.assert_allclose(totals, 1, atol=1e-4)


def test_a_pruned_bigram_keeps_the_pairs_that_gain_most_over_backing_off():
    whole = Toy().vocabulary.grammar().bigram
    pruned, (a, b) = whole.pruned(2), (0, 1)
    assert whole.pruned(4) is whole and len(pruned.word) == 2
    assert pruned.score(np.array([a]), np.array([b])) == pytest.approx(-0.1)
    # "a a" is listed below its back-off, so it is the first to go.
    assert whole.pruned(3).score(np.array([a]), np.array([a])) == pytest.approx(-0.5 - 0.9)

import itertools
import math

import numpy as np
import pytest

from jaxnorm.errors import DataWarning, InputError
from jaxnorm.hmm.inference import forward_score, viterbi
from jaxnorm.io.arpa import LanguageModel
from jaxnorm.search import graphs
from jaxnorm.search.graphs import decoding_graph, transcript_graph
from jaxnorm.search.vocabulary import SILENCE_UNITS, build_vocabulary

LEXICON = {"a": (("x",), ("y", "x")), "b": (("z", "y"),), "c": (("x", "z"),)}
MODEL = LanguageModel(
    unigrams={"<s>": -99.0, "</s>": -1.1, "a": -0.9, "b": -1.7, "c": -2.3},
    backoffs={"<s>": -0.2, "a": -0.5, "c": -0.3},
    # "a a" is listed below its back-off weight, which a shortcut through the back-off would hide.
    bigrams={"<s>": {"b": -0.4}, "a": {"a": -4.0, "b": -0.1}, "b": {"</s>": -0.6}},
)


def only(units, vocabulary):
    """Log-likelihoods that allow one unit at each frame."""
    scores = np.full((24, len(vocabulary.units)), -np.inf, np.float32)
    scores[np.arange(len(units)), units] = 0
    return scores, np.arange(24) < len(units)


@pytest.mark.parametrize("pause", [False, True])
def test_both_graphs_weigh_each_sentence_as_the_bigram_does(pause):
    vocabulary = build_vocabulary("abc", LEXICON, MODEL, 40)
    loop = decoding_graph(vocabulary)
    for first, second in itertools.product("abc", repeat=2):
        expected = pause * math.log(0.5)
        for history, word in (("<s>", first), (first, second), (second, "</s>")):
            backed_off = MODEL.backoffs.get(history, 0) + MODEL.unigrams[word]
            expected += MODEL.bigrams.get(history, {}).get(word, backed_off)
        one, two = vocabulary.spellings[first][-1], vocabulary.spellings[second][0]
        inputs = only([*one, *SILENCE_UNITS * pause, *two], vocabulary)
        for graph in (loop, transcript_graph(vocabulary, [first, second], "key")):
            assert forward_score(graph.graph, *inputs) == pytest.approx(expected, abs=1e-5)
            path = np.asarray(viterbi(graph.graph, *inputs)[0])[inputs[1]]
            start = len(one) + 3 * pause
            assert graph.spans(path) == [(first, 0, len(one)), (second, start, start + len(two))]


def test_without_a_lexicon_words_get_states_by_their_length():
    short, long = (build_vocabulary(["yes", "no"], None, None, frames) for frames in (24, 48))
    assert [len(own.spellings["yes"][0]) for own in (short, long)] == [6, 12]


def test_words_that_cannot_be_trained_are_named():
    with pytest.warns(DataWarning, match="left out: d"):
        vocabulary = build_vocabulary("abc", LEXICON | {"d": (("q",),)}, None, 40)
    assert vocabulary.words == ("a", "b", "c")


def test_a_graph_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(graphs, "MOST_STATES", 10)
    with pytest.raises(InputError, match=r"transcript of long.*12 states.*segments"):
        transcript_graph(build_vocabulary("abc", LEXICON, None, 40), ["b", "c"], "long")

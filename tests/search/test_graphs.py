import math

import numpy as np
import pytest

from jaxnorm.hmm.inference import forward_score, viterbi
from jaxnorm.io.language.arpa import read_ngrams
from jaxnorm.io.language.lexicon import read_lexicon
from jaxnorm.search.competitors import weighted
from jaxnorm.search.decoder import Decoder, SearchSettings
from jaxnorm.search.graphs import Topology, decoding_graph, word_graph
from jaxnorm.search.networks import history_network, pair_network, transcript_network
from jaxnorm.search.paths import Path
from jaxnorm.search.vocabulary import build_vocabulary
from tests.search.toy import Toy


def only(units, vocabulary):
    """Log-likelihoods that allow one unit at each frame."""
    scores = np.full((15, len(vocabulary.units.phone)), -np.inf, np.float32)
    scores[np.arange(len(units)), units] = 0
    return scores, np.arange(15) < len(units)


@pytest.mark.parametrize(("order", "reach"), [(1, 0), (2, 1), (2, 3), (3, 0), (3, 3)])
@pytest.mark.slow
def test_every_graph_gives_each_way_through_its_weight_once(order, reach):
    toy = Toy(order=order, cross_word=reach > 0, reach=reach)
    vocabulary, grammar = toy.vocabulary, toy.vocabulary.grammar()
    every_pair = np.argwhere(np.ones((4, 4)))
    graphs = [decoding_graph(vocabulary, toy.lexical)]
    if order < 3:
        graphs.append(word_graph(vocabulary, pair_network(grammar.bigram, every_pair), toy.lexical))
    graphs.append(word_graph(vocabulary, history_network(grammar, every_pair), toy.lexical))
    ways = list(toy.ways(15))
    assert len(ways) > 200
    for number, (spellings, pauses) in enumerate(ways):
        words = vocabulary.spellings.word[list(spellings)]
        expected = toy.sentence_weight(toy.named(words)) + toy.lexical_weight(spellings, pauses)
        inputs = only(toy.units(spellings, pauses), vocabulary)
        own = []
        if number % 100 == 0:  # each is a new shape
            transcript = word_graph(vocabulary, transcript_network(words), toy.lexical)
            own.append(weighted(transcript, grammar, words))
        for graph in (*graphs, *own):
            assert forward_score(graph.graph, *inputs) == pytest.approx(expected, abs=1e-4)
            states = np.asarray(viterbi(graph.graph, *inputs)[0])[inputs[1]]
            path = Path.of(graph.arcs.label[states], graph.begins[states])
            sizes = vocabulary.spellings.size[list(spellings)]
            ends = np.cumsum(sizes + 3 * np.array(pauses[:-1]))
            assert tuple(path.spellings) == spellings
            np.testing.assert_array_equal([path.starts, path.ends], [ends - sizes, ends])


def test_with_nothing_learned_only_silences_cost():
    toy = Toy()
    score = forward_score(
        decoding_graph(toy.vocabulary).graph, *only(toy.units([2], [2, 0]), toy.vocabulary)
    )
    assert score == pytest.approx(toy.sentence_weight("b") + 2 * math.log(0.5), abs=1e-5)


def test_a_word_loop_has_as_many_arcs_to_add_up_as_words():
    graph = decoding_graph(Toy(order=1).vocabulary).graph
    assert len(graph.incoming.row_states) == 3  # words, silence, and none


def test_one_large_hub_does_not_widen_all_the_others(test_data):
    lexicon = read_lexicon(test_data / "an4/etc/an4.dic")
    model = read_ngrams(test_data / "faults/small-trigram.arpa")
    vocabulary = build_vocabulary(list(lexicon), lexicon, model, 40)
    graph = decoding_graph(vocabulary)
    assert graph.cost < 1.3 * np.sum(graph.incoming.row_weights > -1e29)
    topology = Topology(vocabulary.monophones, np.full(200, 0.5))
    cheap, dear = (
        Decoder(vocabulary, topology, None, SearchSettings(exact_arcs=arcs)).exact_graph(
            np.array([500]), 1
        )
        for arcs in (300_000, 100_000)
    )
    assert cheap and not dear

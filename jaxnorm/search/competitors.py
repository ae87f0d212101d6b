"""What each training transcript competes with, in a discriminative criterion."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from jaxtyping import Int

from jaxnorm.search.beam import Beams, search_lattices
from jaxnorm.search.decoder import PASS_WEIGHTS
from jaxnorm.search.grammar import Grammar
from jaxnorm.search.graphs import WordGraph, word_graph
from jaxnorm.search.lattice import Lattice
from jaxnorm.search.likelihoods import Likelihoods
from jaxnorm.search.networks import pair_network, sentence_weight
from jaxnorm.search.trellis import Topology
from jaxnorm.search.vocabulary import Vocabulary

Transcript = Int[np.ndarray, " words"]

# One competing word for every so many frames, or a few at least.
_FRAMES_PER_WORD, _LEAST_WORDS = 6, 24


@dataclass(frozen=True, eq=False)
class WordPairs:
    """The pairs of words in each utterance's lattice and transcript, end to end.

    They are weighted by the unigram alone: a stronger model has seen the training text, and would
    leave it few competitors.
    """

    pairs: Int[np.ndarray, "pairs 2"]
    counts: Int[np.ndarray, " utterances"]

    def graphs(self, vocabulary: Vocabulary) -> list[WordGraph]:
        unigram = vocabulary.grammar(order=1).bigram
        each = np.split(self.pairs, np.cumsum(self.counts))[:-1]
        return [word_graph(vocabulary, pair_network(unigram, pairs)) for pairs in each]


def find_pairs(
    likelihoods: Likelihoods,
    topology: Topology,
    vocabulary: Vocabulary,
    transcripts: Sequence[Transcript],
    beams: Beams = Beams(),  # noqa: B008
) -> WordPairs:
    def best_pairs(lattice: Lattice) -> np.ndarray:
        return lattice.pairs(max(lattice.frame[-1] // _FRAMES_PER_WORD, _LEAST_WORDS))

    unigram, edge = vocabulary.grammar(order=1).bigram, len(vocabulary.words)
    found = search_lattices(
        likelihoods, topology, vocabulary, unigram, best_pairs, weight=PASS_WEIGHTS[0], beams=beams
    )
    each = [
        np.unique(np.concatenate([pairs, list(pairwise([edge, *words, edge]))]), axis=0)
        for pairs, words in zip(found, transcripts, strict=True)
    ]
    return WordPairs(np.concatenate(each).astype(np.int32), np.array([len(own) for own in each]))


def weighted(graph: WordGraph, grammar: Grammar, words: Transcript) -> WordGraph:
    """A transcript's graph, with the weight that its words have among the competitors."""
    final = graph.arcs.final + np.float32(sentence_weight(grammar, words))
    return replace(graph, arcs=graph.arcs._replace(final=final))

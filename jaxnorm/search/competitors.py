"""What each training transcript competes with, in a discriminative criterion."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from jaxtyping import Int

from jaxnorm.progress import tracked
from jaxnorm.search.beam import Beams, search_lattices
from jaxnorm.search.decoder import PASS_WEIGHTS
from jaxnorm.search.grammar import Grammar
from jaxnorm.search.graphs import Topology, WordGraph, word_graph
from jaxnorm.search.lattice import Lattice
from jaxnorm.search.likelihoods import Likelihoods
from jaxnorm.search.networks import pair_network, sentence_weight
from jaxnorm.search.phrases import Phrases
from jaxnorm.search.posteriors import padded_length
from jaxnorm.search.vocabulary import Vocabulary

Transcript = Int[np.ndarray, " words"]

# A phrase's competitors fill a graph whose size follows its length, so that few shapes occur.
_STATES_PER_FRAME, _STATES_PER_WORD = 4, 18


@dataclass(frozen=True, eq=False)
class WordPairs:
    """The pairs of words in each phrase's lattice and transcript, end to end.

    They are weighted by the unigram alone: a stronger model has seen the training text, and would
    leave it few competitors.
    """

    pairs: Int[np.ndarray, "pairs 2"]
    counts: Int[np.ndarray, " phrases"]

    def graphs(self, vocabulary: Vocabulary) -> list[WordGraph]:
        unigram = vocabulary.grammar(order=1).bigram
        each = np.split(self.pairs, np.cumsum(self.counts))[:-1]
        return [word_graph(vocabulary, pair_network(unigram, pairs)) for pairs in each]


@dataclass(frozen=True, eq=False)
class Competitors:
    """The training speech in phrases, and what each of them competes with."""

    phrases: Phrases
    pairs: WordPairs


def find_pairs(
    likelihoods: Likelihoods,
    topology: Topology,
    vocabulary: Vocabulary,
    transcripts: Sequence[Transcript],
    beams: Beams = Beams(),  # noqa: B008
) -> WordPairs:
    unigram, edge = vocabulary.grammar(order=1).bigram, len(vocabulary.words)
    lattices = search_lattices(
        likelihoods,
        topology,
        vocabulary,
        unigram,
        lambda lattice: lattice,
        weight=PASS_WEIGHTS[0],
        beams=beams,
    )

    def best_pairs(lattice: Lattice, words: Transcript, frames: int) -> np.ndarray:
        spoken = list(pairwise([edge, *words, edge]))
        room = _STATES_PER_FRAME * padded_length(frames)
        most_words = room // _STATES_PER_WORD
        while True:
            pairs = np.unique(np.concatenate([lattice.pairs(most_words), spoken]), axis=0)
            needed = word_graph(vocabulary, pair_network(unigram, pairs)).room
            if needed <= room or not most_words:
                return pairs
            most_words = int(most_words * min(room / needed, 0.9))

    utterances = list(zip(lattices, transcripts, likelihoods.lengths.tolist(), strict=True))
    each = [best_pairs(*utterance) for utterance in tracked(utterances, "pruning lattices")]
    return WordPairs(
        np.concatenate(each).astype(np.int32), np.array([len(pairs) for pairs in each])
    )


def weighted(graph: WordGraph, grammar: Grammar, words: Transcript) -> WordGraph:
    """A transcript's graph, with the weight that its words have among the competitors."""
    final = graph.arcs.final + np.float32(sentence_weight(grammar, words))
    return replace(graph, arcs=graph.arcs._replace(final=final))

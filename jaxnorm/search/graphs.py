"""Word graphs over units: one transcript, or every sentence of a bigram model.

Both kinds give a word sequence the same weight, so that MMI compares like with like.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxnorm.errors import InputError
from jaxnorm.hmm.graph import Chain, Graph, link_chains, stack_graphs
from jaxnorm.io.arpa import LanguageModel
from jaxnorm.parallel.batching import bucket
from jaxnorm.search.vocabulary import SILENCE_UNITS, Vocabulary

MOST_STATES = 500_000
MOST_ARCS = 50_000_000
_START, _END = "<s>", "</s>"
_SILENCE_WEIGHT = math.log(0.5)


class WordGraph(NamedTuple):
    """A graph labelled with units. `word` indexes `words` at a word's first state, else is -1."""

    graph: Graph
    word: Int[np.ndarray, " states"]
    words: Sequence[str]

    def spans(self, path: Int[np.ndarray, " frames"]) -> list[tuple[str, int, int]]:
        """Each word on a path, with its first frame and the frame after its last."""
        if not len(path) or path[0] < 0:
            return []
        starts = np.flatnonzero((self.word[path] >= 0) & (np.diff(path, prepend=-1) != 0))
        silent = np.flatnonzero(np.isin(np.asarray(self.graph.label)[path], SILENCE_UNITS))
        stops = np.union1d(np.append(starts, len(path)), silent)
        ends = stops[np.searchsorted(stops, starts, side="right")]
        return [
            (self.words[self.word[path[start]]], int(start), int(end))
            for start, end in zip(starts, ends, strict=True)
        ]


@lru_cache(maxsize=4)
def _language_model(vocabulary: Vocabulary) -> LanguageModel:
    uniform = dict.fromkeys(vocabulary.words, -math.log(len(vocabulary.words)))
    return vocabulary.language_model or LanguageModel(uniform, {}, {})


def _backed_off(model: LanguageModel, history: str, word: str) -> float:
    # A training word that the model lacks is never decoded, so its weight is of no account.
    return model.backoffs.get(history, 0.0) + model.unigrams.get(word, 0.0)


def _log_probability(model: LanguageModel, history: str, word: str) -> float:
    return model.bigrams.get(history, {}).get(word, _backed_off(model, history, word))


def _check_size(what: str, states: int, arcs: int, remedy: str) -> None:
    if states > MOST_STATES or arcs > MOST_ARCS:
        raise InputError(
            f"{what} needs a graph of {states:,} states and {arcs:,} arcs, past the limits of "
            f"{MOST_STATES:,} and {MOST_ARCS:,}; {remedy}"
        )


def _with_silences(
    chains: list[Chain], indices: list[int], links: np.ndarray, start: int, final: np.ndarray
) -> tuple[Graph, np.ndarray]:
    """The graph in which each exit gate also leads through any number of silences to itself."""
    exits, entries = links.shape
    silences = [Chain(SILENCE_UNITS, entries + i, i, _SILENCE_WEIGHT) for i in range(exits)]
    links = np.hstack([links, np.where(np.eye(exits), 0, -np.inf)])
    graph = link_chains(chains + silences, links, links[start], final)
    word = np.full(len(graph.label), -1, np.int32)
    word[np.cumsum([0] + [len(chain.labels) for chain in chains])[:-1]] = indices
    return graph, word


def transcript_graph(vocabulary: Vocabulary, words: Sequence[str], key: str) -> WordGraph:
    """The words in order, in any of their pronunciations, with optional silence around each."""
    chains = [
        Chain(units, position, position + 1)
        for position, word in enumerate(words)
        for units in vocabulary.spellings[word]
    ]
    states, gates = sum(len(chain.labels) for chain in chains), len(words) + 1
    _check_size(f"the transcript of {key}", states, 4 * gates**2, "cut it with a `segments` file")
    model, final = _language_model(vocabulary), np.full(gates, -np.inf)
    final[-1] = sum(_log_probability(model, *pair) for pair in pairwise([_START, *words, _END]))
    links = np.where(np.eye(gates, len(words)), 0, -np.inf)
    return WordGraph(*_with_silences(chains, [c.entry for c in chains], links, 0, final), words)


@lru_cache(maxsize=4)
def decoding_graph(vocabulary: Vocabulary) -> WordGraph:
    """Every word sequence, weighted exactly by the back-off bigram.

    A word pays its unigram and its back-off weight, and the link between two words corrects that
    where the model lists the pair. Words in no listed pair share gate 0, so a unigram model is a
    plain loop.
    """
    model, words = _language_model(vocabulary), vocabulary.words
    known = {_START, _END, *words}
    pairs = [(h, w) for h, row in model.bigrams.items() for w in row if {h, w} <= known]
    exits = {h: gate for gate, h in enumerate(sorted({_START, *(h for h, _ in pairs)}), 1)}
    entries = {w: gate for gate, w in enumerate(sorted({_END, *(w for _, w in pairs)}), 1)}
    chains, indices = [], []
    for index, word in enumerate(words):
        for units in vocabulary.spellings[word]:
            weight = _backed_off(model, word, word)
            chains.append(Chain(units, entries.get(word, 0), exits.get(word, 0), weight))
            indices.append(index)
    _check_size(
        f"a vocabulary of {len(words):,} words",
        sum(len(chain.labels) for chain in chains),
        (len(chains) + len(exits)) * (len(entries) + len(exits)),
        "the search is exact, so use a smaller lexicon or language model",
    )
    links = np.zeros((len(exits) + 1, len(entries) + 1))
    for history, word in pairs:
        correction = model.bigrams[history][word] - _backed_off(model, history, word)
        links[exits[history], entries[word]] = correction
    final = links[:, entries[_END]] + _backed_off(model, _START, _END)
    return WordGraph(*_with_silences(chains, indices, links, exits[_START], final), words)


def stack_transcripts(
    graphs: Sequence[WordGraph], rows: int, *, room_for: Sequence[WordGraph] = ()
) -> Graph:
    """The graphs as one batch, in a size that most other batches will share."""
    every = [one.graph for one in (*graphs, *room_for)]
    shapes = [arcs.hub_states.shape for one in every for arcs in (one.incoming, one.outgoing)]
    hubs, fan = np.max(shapes, axis=0).tolist()
    # A word has a dozen states or more, and two hubs.
    states = bucket(max(6 * hubs, *(len(one.label) for one in every)), least=192, fine=True)
    fan = bucket(fan, least=6, fine=True)
    return stack_graphs(every[: len(graphs)], rows, states, states // 6, fan)

"""A back-off language model as a deterministic automaton over the words of a vocabulary.

A state is a history that matters: one that a longer n-gram extends, or that has a back-off weight.
Each word leads to the longest end of the sentence so far that is a state. Only listed n-grams and
their beginnings have arcs; for other words a state pays its weight and asks a shorter history.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64, Int, Int32, Int64

from jaxnorm.errors import InputError, some
from jaxnorm.io.language.arpa import NgramModel, Ngrams

Indices = Int[np.ndarray, "*#shape"] | int
Scores = Float64[np.ndarray, "*shape"]
States = Int32[np.ndarray, "*shape"]

_START, _END = "<s>", "</s>"
_EMPTY = 0  # the state of the empty history
_CROWDED = -1  # a slot that several pairs share
_SLOTS_PER_PAIR = 8


class _BigramArrays(NamedTuple):
    unigrams: Float64[np.ndarray, " words+1"]
    backoffs: Float64[np.ndarray, " words+1"]
    history: Int32[np.ndarray, " pairs"]
    word: Int32[np.ndarray, " pairs"]
    log_probability: Float64[np.ndarray, " pairs"]


class Bigram(_BigramArrays):
    """A model cut to pairs. The index after the last word is <s> as a history, </s> as a word.

    The listed pairs are sorted by history, then word. Any other pair, and so any with a filler,
    has `backoffs[history] + unigrams[word]`. A subclass, as a NamedTuple itself can cache nothing.
    """

    def score(self, history: Indices, word: Indices) -> Scores:
        """The log-probability of each word after its history."""
        backed_off = self.backoffs[history] + self.unigrams[word]
        if not len(self.word):
            return backed_off
        wanted = _keys(history, word, len(self.unigrams))
        rows = self._candidates(wanted.ravel()).reshape(wanted.shape)
        return np.where(self._pair_keys[rows] == wanted, self.log_probability[rows], backed_off)

    def pruned(self, most: int) -> "Bigram":
        """The model with only that many pairs: those that backing off would serve worst."""
        if len(self.word) <= most:
            return self
        gain = self.log_probability - self.backoffs[self.history] - self.unigrams[self.word]
        worth = np.exp(self.unigrams[self.history] + self.log_probability) * gain
        kept = np.sort(np.argpartition(-worth, most)[:most])
        return Bigram(self.unigrams, self.backoffs, *(column[kept] for column in self[2:]))

    def _candidates(self, wanted: Int64[np.ndarray, " n"]) -> Int32[np.ndarray, " n"]:
        """The only row at which each key can be. Hashing spares most of them a binary search."""
        rows = self._slots[wanted % len(self._slots)]
        crowded = np.flatnonzero(rows == _CROWDED)
        rows[crowded] = self._pair_keys[:-1].searchsorted(wanted[crowded])
        return rows

    @cached_property
    def _pair_keys(self) -> Int64[np.ndarray, " pairs"]:
        return _keys(self.history, self.word, len(self.unigrams))

    @cached_property
    def _slots(self) -> Int32[np.ndarray, " slots"]:
        slots = np.zeros(_SLOTS_PER_PAIR * len(self.word) + 1, np.int32)
        homes, rows = self._pair_keys % len(slots), np.arange(len(self.word))
        slots[homes] = rows
        slots[homes[slots[homes] != rows]] = _CROWDED
        return slots


class Grammar:
    """The probabilities of sentences, a word at a time, with exact back-off.

    A word that the model lacks, </s> too, costs only the back-off weights on the way to the empty
    history, where it leads.

    Args:
        model: None makes all words but the fillers equally likely, and the end free.
        words: the distinct words that indices stand for, without <s> and </s>.
        order: longer n-grams than this are left out.
        fillers: log-probabilities of words, such as noises, that leave the state as it is.

    Attributes:
        order: that of the model, once cut.
        states: how many there are.
        start: the state before the first word.
    """

    def __init__(
        self,
        model: NgramModel | None,
        words: Sequence[str],
        *,
        order: int | None = None,
        fillers: Mapping[str, float] = {},
    ) -> None:
        if order is not None and order < 1:
            raise InputError(f"a language model's order must be 1 or more, not {order}")
        spoken = {word: index for index, word in enumerate(words) if word not in fillers}
        if marks := sorted({_START, _END} & spoken.keys()):
            raise InputError(f"{some(marks)} cannot be a word; remove it from the lexicon")
        self.words = tuple(words)
        self._is_filler = np.array([word in fillers for word in words], bool)
        self._filler_scores = np.array([fillers.get(word, 0.0) for word in words], float)

        # Inside, </s> and <s> are two more symbols after the words.
        self._end, begin = len(words), len(words) + 1
        model = model or _uniform(tuple(spoken))
        symbols = spoken | {_END: self._end, _START: begin}
        renumbered = np.array([symbols.get(word, -1) for word in model.words], np.int32)
        orders = [_usable(ngrams, renumbered, self._end, begin) for ngrams in model.orders[:order]]
        # Nothing backs off from the longest n-grams, whatever weights the file gives them.
        orders[-1].backoffs[:] = 0

        self._short_orders = orders[:2]
        self._automaton = _build(orders, symbols=begin + 1)
        self.order = len(orders)
        self.states = len(self._automaton.backoffs)
        self.start = int(self._automaton.follow(_EMPTY, begin)[1])

    def step(self, states: Indices, words: Indices) -> tuple[Scores, States]:
        """Each word's log-probability in its state, and the state after it."""
        scores, targets = self._automaton.follow(states, words)
        filler = self._is_filler[words]
        if filler.any():
            scores = np.where(filler, self._filler_scores[words], scores)
            targets = np.where(filler, states, targets).astype(np.int32)
        return scores, targets

    def end(self, states: Indices) -> Scores:
        """The log-probability that the sentence ends in each state."""
        return self._automaton.follow(states, self._end)[0]

    @cached_property
    def bigram(self) -> Bigram:
        """The model cut to order 2."""
        edge = len(self.words)
        singles = self._short_orders[0]
        unigrams, backoffs = np.zeros((2, edge + 2))
        unigrams[:edge] = self._filler_scores
        unigrams[singles.words[:, 0]] = singles.log_probabilities
        backoffs[singles.words[:, 0]] = singles.backoffs
        backoffs[edge] = backoffs[edge + 1]  # <s> takes the place of </s>, which is no history

        pairs, scores = np.zeros((0, 2), np.int32), np.zeros(0)
        if self.order > 1:
            pairs, scores, _ = self._short_orders[1]
        history, word = np.minimum(pairs, edge).T
        ranking = np.lexsort((word, history))
        return Bigram(
            unigrams[:-1], backoffs[:-1], history[ranking], word[ranking], scores[ranking]
        )


class _Automaton(NamedTuple):
    """Arcs are sorted by their `_keys`, and the empty history has one for every symbol."""

    symbols: int
    keys: Int64[np.ndarray, " arcs"]
    scores: Float64[np.ndarray, " arcs"]
    targets: Int32[np.ndarray, " arcs"]
    backoffs: Float64[np.ndarray, " states"]
    shorter: Int32[np.ndarray, " states"]

    def follow(self, states: Indices, words: Indices) -> tuple[Scores, States]:
        paid = np.zeros(())
        while True:
            wanted = _keys(states, words, self.symbols)
            arcs = self.keys[:-1].searchsorted(wanted)  # without the last key, never past the end
            missing = (self.keys[arcs] != wanted) & (states != _EMPTY)
            if not missing.any():
                return paid + self.scores[arcs], self.targets[arcs]
            paid = paid + missing * self.backoffs[states]
            states = np.where(missing, self.shorter[states], states)


def _keys(histories: Indices, words: Indices, symbols: int) -> Int64[np.ndarray, "*shape"]:
    return np.asarray(histories, np.int64) * symbols + words


def _uniform(words: tuple[str, ...]) -> NgramModel:
    indices = np.arange(len(words), dtype=np.int32)
    scores = np.full(len(words), -math.log(max(len(words), 1)))
    return NgramModel(words, (Ngrams(indices[:, None], scores, np.zeros(len(words))),))


def _usable(
    ngrams: Ngrams, renumbered: Int32[np.ndarray, " known"], end: int, begin: int
) -> Ngrams:
    """A copy of the n-grams that a sentence of the vocabulary can hold, in its symbols."""
    words = renumbered[ngrams.words]
    foreign = (words < 0).any(axis=1)
    misplaced = (words[:, 1:] == begin).any(axis=1) | (words[:, :-1] == end).any(axis=1)
    kept = ~(foreign | misplaced)
    backoffs = np.where(words[:, -1] == end, 0.0, ngrams.backoffs)  # nothing follows the end
    return Ngrams(words[kept], ngrams.log_probabilities[kept], backoffs[kept])


def _build(orders: Sequence[Ngrams], symbols: int) -> _Automaton:
    """Adds the arcs by length, since those of one length back off to the shorter ones."""
    no_indices = np.zeros(0, np.int32)
    automaton = _Automaton(
        symbols, no_indices, np.zeros(0), no_indices, np.zeros(1), np.full(1, _EMPTY, np.int32)
    )
    # For each order still to come, the state that the words so far of each n-gram lead to.
    reached = [np.full(len(ngrams.words), _EMPTY, np.int32) for ngrams in orders]
    for position in range(len(orders)):
        ngram_keys, *longer = (
            _keys(states, ngrams.words[:, position], symbols)
            for states, ngrams in zip(reached, orders[position:], strict=True)
        )
        automaton, reached = _grow(automaton, orders[position], ngram_keys, longer)
    return automaton


def _grow(
    automaton: _Automaton,
    ngrams: Ngrams,
    ngram_keys: Int64[np.ndarray, " ngrams"],
    longer: Sequence[Int64[np.ndarray, " _"]],
) -> tuple[_Automaton, list[Int32[np.ndarray, " _"]]]:
    """Adds arcs for one order's `ngram_keys` keys, and for the keys that begin `longer` n-grams.

    Returns:
        The larger automaton, and the states that the keys in `longer` lead to.
    """
    first = not len(automaton.keys)
    everything = np.arange(automaton.symbols if first else 0)
    keys, arcs = np.unique(np.concatenate([ngram_keys, *longer, everything]), return_inverse=True)
    listed, *beginnings, _ = np.split(
        arcs, np.cumsum([len(part) for part in (ngram_keys, *longer)])
    )

    # What backing off gives, which stands where the n-gram is not listed or is no state.
    if first:
        scores, targets = np.zeros(len(keys)), np.full(len(keys), _EMPTY, np.int32)
    else:
        sources, words = np.divmod(keys, automaton.symbols)
        scores, targets = automaton.follow(automaton.shorter[sources], words)
        scores += automaton.backoffs[sources]
    scores[listed] = ngrams.log_probabilities

    backoffs = np.zeros(len(keys))
    backoffs[listed] = ngrams.backoffs
    is_state = backoffs != 0
    for extended in beginnings:
        is_state[extended] = True
    shorter = targets[is_state]
    targets[is_state] = len(automaton.backoffs) + np.arange(len(shorter))

    # States are numbered by length, so the new keys sort after all earlier ones.
    grown = _Automaton(
        automaton.symbols,
        keys=np.concatenate([automaton.keys, keys]),
        scores=np.concatenate([automaton.scores, scores]),
        targets=np.concatenate([automaton.targets, targets]),
        backoffs=np.concatenate([automaton.backoffs, backoffs[is_state]]),
        shorter=np.concatenate([automaton.shorter, shorter]),
    )
    return grown, [targets[extended] for extended in beginnings]

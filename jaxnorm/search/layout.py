"""Lay out a vocabulary, a model's states and a bigram as the network that tokens pass through.

Words that begin alike share their first phones, in a tree. There is one tree of all words, for
backing off, and one of the words that the bigram lists after each. An arc pays for the best word
that is still possible, so that unlikely words are pruned early. Where a tree has only one word
left, it leads into that word's own chain of phones. A last phone has a node for each set of next
phones that gives it other states, and is followed by the word's own pause.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxnorm.errors import InputError
from jaxnorm.numerics.masking import LOG_ZERO
from jaxnorm.numerics.runs import join, join_sorted, ranks_in_runs
from jaxnorm.parallel.batching import bucket
from jaxnorm.parallel.shards import Indices
from jaxnorm.search.grammar import Bigram
from jaxnorm.search.graphs import Topology
from jaxnorm.search.lexical import PAUSE, LexicalWeights
from jaxnorm.search.phones import Phones, phones_of
from jaxnorm.search.tokens import LEVEL_BITS, LEVEL_NATS, LEVELS, Fans, PhoneNetwork
from jaxnorm.search.vocabulary import SILENCE, Vocabulary

MOST_STATES = 2_000_000
_MOST_PHONES = 1023
_MOST_PROMISE = 16.0


def check_limits(vocabulary: Vocabulary) -> None:
    """Refuse a vocabulary that cannot be searched. Cheap, so that it can come before training."""
    phones = sum(len(pron) for prons in vocabulary.lexicon.values() for pron in prons)
    if (states := phones * vocabulary.states_per_phone) > MOST_STATES:
        raise InputError(
            f"the lexicon's {len(vocabulary.words):,} words have {states:,} states, past the limit "
            f"of {MOST_STATES:,}; keep only the words of the language model and the transcripts"
        )
    if vocabulary.contexts - 1 > _MOST_PHONES:
        raise InputError(
            f"context across words takes up to {_MOST_PHONES:,} phones, and the lexicon has "
            f"{vocabulary.contexts - 1:,}; set cross_word = false in the recipe"
        )


class Layout(NamedTuple):
    """The network, the pronunciation that ends at each of its ends, and whether a pause follows.

    The start of the utterance counts as one more pronunciation. `openings` is the number of ways
    to begin a word after a pause.
    """

    network: PhoneNetwork
    spelling: Int[np.ndarray, " ends"]
    paused: Bool[np.ndarray, " ends"]
    openings: int


class _Arcs(NamedTuple):
    source: Indices
    target: Indices
    weight: Float[np.ndarray, " _"]


def _joined(parts: list[_Arcs]) -> _Arcs:
    columns = zip(*parts, strict=True)
    return _Arcs(*(np.concatenate(list(map(_narrowed, column))) for column in columns))


def lay_out(
    vocabulary: Vocabulary,
    topology: Topology,
    bigram: Bigram,
    lexical: LexicalWeights,
    weight: float,
) -> Layout:
    """Transitions count 1 / `weight`, as the log-likelihoods will."""
    phones, spellings = phones_of(vocabulary, topology, weight), vocabulary.spellings
    spelling, paused = phones.end_spelling, phones.end_paused
    history = np.append(spellings.word, len(vocabulary.words))
    opening, branches, kinds = _trees(phones, _successors(vocabulary, phones, bigram, lexical))
    promise = _promises(phones, opening, bigram.backoffs, history, lexical)
    closes = np.where(paused, SILENCE, np.append(spellings.closes, SILENCE)[spelling])

    # The fans of the nodes, of the ends and of backing off are each padded, so that other models
    # share the search's program.
    contexts, after_nodes = vocabulary.contexts, _room(len(kinds))
    after_ends = after_nodes + _room(len(spelling))
    arcs = _joined(
        [
            branches,
            _chains(phones),
            _pauses(phones, lexical, promise),
            _after_ends(phones, opening, history, after_nodes),
            _backing_off(opening, len(bigram.backoffs), contexts, after_ends),
        ]
    )
    left = np.zeros(after_ends + contexts**2, np.int32)
    left[after_nodes:][: len(closes)] = closes
    left[after_ends:] = np.arange(contexts).repeat(contexts)
    hmm = _narrowed(phones.hmms)[kinds[arcs.target], left[arcs.source]]
    arcs.weight[:] += np.pad(promise, (0, len(kinds) - len(promise)))[arcs.target]
    arcs.weight[:] += phones.visits[hmm]

    network = PhoneNetwork(
        states=phones.states,
        fans=_fans(arcs, hmm, len(left)),
        ends=np.array(len(spelling)),
        leave=_padded(np.where(paused, 0, lexical.no_pause[spelling] - promise)),
        backoff=_padded(bigram.backoffs[history[spelling]]),
        closes=_padded(closes),
        before=_padded(phones.end_set),
        follows=_padded(np.where(phones.follows, 0.0, LOG_ZERO)),
    )
    openings = int(np.count_nonzero(arcs.source >= after_ends)) // contexts
    return Layout(jax.tree.map(_narrowed, network), spelling, paused, openings)


def _successors(
    vocabulary: Vocabulary, phones: Phones, bigram: Bigram, lexical: LexicalWeights
) -> _Arcs:
    """From roots to pronunciations. A root is a history and a first phone, as one number.

    The history after the bigram's last is that of backing off, and is followed by every word.
    """
    spellings, searched = vocabulary.spellings, np.flatnonzero(phones.count)
    pair, listed = join(bigram.word, spellings.word[searched])
    spelling = np.concatenate([searched[listed], searched])
    history = np.append(bigram.history[pair], np.full(len(searched), len(bigram.backoffs)))
    weight = np.append(bigram.log_probability[pair], bigram.unigrams[spellings.word[searched]])
    roots = history * vocabulary.contexts + spellings.opens[spelling]
    return _Arcs(roots, spelling, weight + lexical.pronunciation[spelling])


def _after_ends(phones: Phones, opening: _Arcs, history: Indices, first_fan: int) -> _Arcs:
    """An end has the arcs out of its history's roots, for the first phones that may follow it."""
    end, context = np.nonzero(phones.follows[phones.end_set])
    roots = history[phones.end_spelling[end]] * phones.follows.shape[1] + context
    place, arc = join(roots, opening.source)
    return _Arcs(first_fan + end[place], opening.target[arc], opening.weight[arc])


def _backing_off(opening: _Arcs, history: int, contexts: int, first_fan: int) -> _Arcs:
    """The arcs out of that history's roots, once for each left context."""
    arcs = np.flatnonzero(opening.source >= history * contexts)
    left, arc = np.arange(contexts).repeat(len(arcs)), np.tile(arcs, contexts)
    fan = first_fan + left * contexts + opening.source[arc] % contexts
    return _Arcs(fan, opening.target[arc], opening.weight[arc])


def _trees(phones: Phones, words: _Arcs) -> tuple[_Arcs, _Arcs, Indices]:
    """The arcs out of the roots, the trees' other arcs, and the kind of every node.

    `words` lead from roots to pronunciations, with their whole weights.
    """
    parent, spelling, unpaid = words
    levels, kinds = list[_Arcs](), [phones.kinds]
    while len(parent) or not levels:
        place = phones.first[spelling] + len(levels)
        is_last = phones.count[spelling] == len(levels) + 1
        kind = phones.kinds[phones.node[place]]
        _, one_of, branch = np.unique(
            parent * len(phones.hmms) + kind, return_index=True, return_inverse=True
        )
        shared = ~is_last & (np.bincount(branch, ~is_last)[branch] > 1)
        branches, node = np.unique(branch[shared], return_inverse=True)
        best, firsts = np.full(len(branches), -np.inf), one_of[branches]
        np.maximum.at(best, node, unpaid[shared])
        nodes = sum(map(len, kinds)) + np.arange(len(branches))
        kinds.append(kind[firsts])
        alone = _into(phones, _Arcs(parent[~shared], place[~shared], unpaid[~shared]))
        levels.append(_joined([_Arcs(parent[firsts], nodes, best), alone]))
        parent, spelling, unpaid = nodes[node], spelling[shared], unpaid[shared] - best[node]
    nothing = _Arcs(*(column[:0] for column in levels[0]))
    return levels[0], _joined([nothing, *levels[1:]]), np.concatenate(kinds)


def _into(phones: Phones, arcs: _Arcs) -> _Arcs:
    """Arcs to places in pronunciations, as arcs to each of their nodes."""
    counts = phones.variants[arcs.target]
    nodes = phones.node[arcs.target].repeat(counts) + ranks_in_runs(counts)
    return _Arcs(arcs.source.repeat(counts), nodes, arcs.weight.repeat(counts))


def _chains(phones: Phones) -> _Arcs:
    inside = np.flatnonzero(ranks_in_runs(phones.count))
    return _into(phones, _Arcs(phones.node[inside - 1], inside, np.zeros(len(inside))))


def _pauses(phones: Phones, lexical: LexicalWeights, promise: np.ndarray) -> _Arcs:
    """Into each word's pause, from its last phone and from the pause itself."""
    source = np.flatnonzero(phones.follows[phones.end_set, SILENCE])
    pauses, spelling = np.flatnonzero(phones.end_paused), phones.end_spelling[source]
    _, pause = join_sorted(spelling, phones.end_spelling[pauses])
    weight = np.where(phones.end_paused[source], PAUSE, lexical.pause[spelling] - promise[source])
    return _Arcs(source, pauses[pause], weight)


def _promises(
    phones: Phones, opening: _Arcs, backoffs: np.ndarray, history: Indices, lexical: LexicalWeights
) -> Float[np.ndarray, " ends"]:
    """How much less the best next word would get after each end than after the word's best.

    An end pays this in advance, and gets it back, so that those before unlikely phones are pruned.
    """
    best = np.full((len(backoffs) + 1, phones.follows.shape[1]), LOG_ZERO, np.float32)
    np.maximum.at(best.reshape(-1), opening.source, opening.weight)
    next_words = np.maximum(best[:-1], backoffs[:, None].astype(np.float32) + best[-1])[history]
    after_pause = next_words.max(axis=1) + lexical.pause
    next_words += lexical.no_pause[:, None]
    next_words[:, SILENCE] = np.maximum(next_words[:, SILENCE], after_pause)
    next_words -= next_words.max(axis=1, keepdims=True)
    allowed = phones.follows[phones.end_set]
    promise = next_words[phones.end_spelling].max(axis=1, where=allowed, initial=-_MOST_PROMISE)
    return np.where(phones.end_paused, 0, promise)


def _fans(arcs: _Arcs, hmm: Indices, fans: int) -> Fans:
    order = np.lexsort((-arcs.weight, arcs.source))
    source, weight = arcs.source[order], _padded(arcs.weight[order])
    counts = np.bincount(source, minlength=fans)
    first = np.cumsum(counts) - counts
    best = np.where(counts > 0, weight[first], LOG_ZERO)
    below, within = best[source] - weight[: len(source)], np.zeros(fans, np.int32)
    for level in range(LEVELS):
        above = np.bincount(source[below <= (level + 0.5) * LEVEL_NATS], minlength=fans)
        power = np.ceil(np.log2(above.clip(1, 2 ** (2**LEVEL_BITS - 1))))
        within |= power.astype(np.int32) << LEVEL_BITS * level
    return Fans._make(
        (first, counts, best, within, _padded(arcs.target[order]), _padded(hmm[order]), weight)
    )


def _room(size: int) -> int:
    return bucket(size + 1, fine=True)


def _padded(array: np.ndarray) -> np.ndarray:
    return np.pad(array, [(0, _room(len(array)) - len(array))] + [(0, 0)] * (array.ndim - 1))


def _narrowed(array: np.ndarray) -> np.ndarray:
    return np.asarray(array, np.float32 if array.dtype.kind == "f" else np.int32)

"""Lay out a vocabulary, a model's states and a bigram as the arrays that token passing reads."""

import jax
import numpy as np
from jaxtyping import Int

from jaxnorm.errors import InputError
from jaxnorm.numerics.runs import join, ranks_in_runs
from jaxnorm.parallel.batching import bucket
from jaxnorm.search.grammar import Bigram
from jaxnorm.search.graphs import Topology
from jaxnorm.search.lexical import PAUSE, LexicalWeights
from jaxnorm.search.tokens import ARC_ROW, SPAN, WORST, Lexicon, Successors, quantized
from jaxnorm.search.vocabulary import SILENCE_UNITS, Vocabulary

MOST_STATES = 2_000_000
# XLA splits the cells between cores, and vectorizes the loop only if they divide evenly.
_WHOLE_VECTORS = 256


def check_limits(vocabulary: Vocabulary) -> None:
    """Refuse a vocabulary that cannot be searched. Cheap, so that it can come before training."""
    phones = sum(len(pron) for prons in vocabulary.lexicon.values() for pron in prons)
    if (states := phones * vocabulary.states_per_phone) > MOST_STATES:
        raise InputError(
            f"the lexicon's {len(vocabulary.words):,} words have {states:,} states, past the limit "
            f"of {MOST_STATES:,}; keep only the words of the language model and the transcripts"
        )
    if vocabulary.contexts > SPAN:
        raise InputError(
            f"context across words takes up to {SPAN - 1:,} phones, and the lexicon has "
            f"{vocabulary.contexts - 1:,}; set cross_word = false in the recipe"
        )


def searched_spellings(vocabulary: Vocabulary) -> Int[np.ndarray, " words"]:
    """The pronunciations that are the search's words. The last stands for the start."""
    words = vocabulary.spellings.word
    return np.append(np.flatnonzero(vocabulary.decodable[words]), len(words))


def lay_out(
    vocabulary: Vocabulary,
    topology: Topology,
    bigram: Bigram,
    lexical: LexicalWeights,
    weight: float,
) -> Lexicon:
    """Transitions count 1 / `weight`, as the log-likelihoods will."""
    spellings, tying = vocabulary.spellings, topology.tying
    chosen = searched_spellings(vocabulary)
    # The start borrows the states of a word, but is never entered.
    spelled = np.append(chosen[:-1], chosen[0])
    first, cells = spellings.first[spelled], spellings.size[spelled] - 1
    body_states = tying[spellings.units[np.repeat(first, cells) + ranks_in_runs(cells)]]
    last_cell = np.cumsum(cells) - 1
    first_cell = last_cell - cells + 1

    contexts = np.arange(vocabulary.contexts)
    head_states, head = _kinds(tying[vocabulary.beside(spellings.units[first, None], contexts)])
    last_units = spellings.units[first + cells, None]
    tail_kinds, tail = _kinds(tying[vocabulary.beside(last_units, contexts)])
    tail_states, tail_variant = _variants(tail_kinds)
    tail[-1] = len(tail_kinds) - 1

    # Every frame pays a self-loop, so a visit pays the exit in place of one.
    visit = (np.log1p(-topology.stay) - np.log(topology.stay)) / weight
    body_visits = np.add.reduceat(visit[body_states], first_cell) - visit[body_states[first_cell]]
    pause_tail_visit = np.append(visit[tail_states[tail[:-1], 0]], 0)
    # An end of any word pays its tail's visit, which the start must get back.
    start_refund = np.append(np.zeros(len(chosen) - 1), visit[tail_states[-1, 0]])
    opens, closes = (
        np.append(phones[chosen[:-1]], 0) for phones in (spellings.opens, spellings.closes)
    )
    lexicon = Lexicon(
        body_states=np.pad(body_states, (0, -len(body_states) % _WHOLE_VECTORS)),
        first_cell=first_cell,
        last_cell=last_cell,
        head=head,
        head_states=head_states,
        tail=tail,
        tail_states=tail_states,
        tail_variant=tail_variant,
        silence_states=tying[list(SILENCE_UNITS)],
        opens=opens,
        closes=closes,
        visit=quantized(visit),
        entry=quantized(lexical.pronunciation[chosen] + body_visits),
        pause=quantized(lexical.pause[chosen] + pause_tail_visit),
        no_pause=quantized(lexical.no_pause[chosen] - start_refund),
        pause_again=quantized(np.array(PAUSE)),
        successors=_successors(vocabulary, bigram),
    )
    return jax.tree.map(lambda array: np.asarray(array, np.int32), lexicon)


def _successors(vocabulary: Vocabulary, bigram: Bigram) -> Successors:
    edge = len(vocabulary.words)
    word = np.append(vocabulary.spellings.word, edge)[searched_spellings(vocabulary)]
    pair, successor = join(bigram.word, word[:-1])
    listed = np.bincount(bigram.history[pair], minlength=edge + 1)
    rows = -(-listed // ARC_ROW)
    first_row = np.cumsum(rows) - rows

    # Spare places lead to the start, which then has a token that never ends.
    shape = (rows.sum() + 1, ARC_ROW)
    successors, scores = np.full(shape, len(word) - 1, np.int32), np.full(shape, WORST, np.int32)
    places = np.repeat(first_row * ARC_ROW, listed) + ranks_in_runs(listed)
    successors.flat[places], scores.flat[places] = (
        successor,
        quantized(bigram.log_probability[pair]),
    )
    return Successors(
        unigram=np.append(quantized(bigram.unigrams[word[:-1]]), np.int32(WORST)),
        backoff=quantized(bigram.backoffs[word]),
        row=first_row[word].astype(np.int32),
        count=rows[word].astype(np.int32),
        word=successors,
        score=scores,
    )


def _kinds(
    states: Int[np.ndarray, "words contexts"],
) -> tuple[Int[np.ndarray, "kinds contexts"], Int[np.ndarray, " words"]]:
    """The distinct rows, and each word's. Rows of zeros, one at least, round their number up."""
    kinds, kind = np.unique(states, axis=0, return_inverse=True)
    spare = bucket(len(kinds) + 1, fine=True) - len(kinds)
    return np.pad(kinds, ((0, spare), (0, 0))), kind


def _variants(
    kinds: Int[np.ndarray, "kinds contexts"],
) -> tuple[Int[np.ndarray, "kinds variants"], Int[np.ndarray, "kinds contexts"]]:
    """Each kind's distinct states, the first being that before a pause, and each context's."""
    distinct = [list(dict.fromkeys(row)) for row in kinds.tolist()]
    width = bucket(max(map(len, distinct)), least=1, fine=True)
    states = [unique + unique[:1] * (width - len(unique)) for unique in distinct]
    variant = [
        list(map(unique.index, row)) for unique, row in zip(distinct, kinds.tolist(), strict=True)
    ]
    return np.array(states), np.array(variant)

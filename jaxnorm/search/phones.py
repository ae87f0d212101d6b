"""The phones of every pronunciation as nodes of the large search, with their states in context."""

from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxnorm.numerics.runs import distinct_rows, ranks_in_runs
from jaxnorm.parallel.batching import bucket
from jaxnorm.search.graphs import Topology
from jaxnorm.search.vocabulary import SILENCE_UNITS, Vocabulary

# The first two HMMs, and kinds of node.
_DEAD, _PAUSE = 0, 1


class Phones(NamedTuple):
    """A place is one phone of one pronunciation, and has `variants` nodes from `node` on.

    A node's kind gives its HMM after each left context. A last phone has a variant for each set
    of right contexts that gives it another kind. The ends come first among the nodes: the start of
    the utterance, those variants, and a pause for each pronunciation and for the start.
    """

    states: Int[np.ndarray, "hmms width"]
    visits: Float[np.ndarray, " hmms"]  # what passing through adds, besides each frame's self-loop
    hmms: Int[np.ndarray, "kinds contexts"]
    kinds: Int[np.ndarray, " nodes"]
    # Each pronunciation's places. One that cannot be put out has none.
    first: Int[np.ndarray, " spellings"]
    count: Int[np.ndarray, " spellings"]  # type: ignore[assignment]
    node: Int[np.ndarray, " places"]
    variants: Int[np.ndarray, " places"]
    end_spelling: Int[np.ndarray, " ends"]
    end_paused: Bool[np.ndarray, " ends"]
    end_set: Int[np.ndarray, " ends"]
    follows: Bool[np.ndarray, "sets contexts"]


def phones_of(vocabulary: Vocabulary, topology: Topology, weight: float) -> Phones:
    """Transitions count 1 / `weight`."""
    spellings, width = vocabulary.spellings, vocabulary.states_per_phone
    count = spellings.size // width * vocabulary.decodable[spellings.word]
    spelling, rank = np.arange(len(count)).repeat(count), ranks_in_runs(count)
    is_last = rank == count[spelling] - 1
    # A phone's units are numbered in a row, so its first stands for all.
    units = spellings.units[spellings.first[spelling] + width * rank]
    states, hmms, kind = _kinds(vocabulary, topology, units, rank == 0, is_last)

    last = np.flatnonzero(is_last)
    keys, variant = np.unique(last[:, None] * len(hmms) + kind[last], return_inverse=True)
    place, variant_kind = np.divmod(keys, len(hmms))
    allowed = np.zeros((1 + len(keys), vocabulary.contexts), bool)
    allowed[0] = allowed[1 + variant.reshape(len(last), -1), np.arange(vocabulary.contexts)] = True
    follows, end_set = distinct_rows(allowed)

    start, pauses = len(count), np.append(np.flatnonzero(count), len(count))
    end_spelling = np.concatenate([[start], spelling[place], pauses])
    end_kind = np.concatenate([[_DEAD], variant_kind, np.full(len(pauses), _PAUSE)])
    node = len(end_spelling) + np.cumsum(~is_last) - 1
    node[last] = 1 + place.searchsorted(last)

    # Every frame pays a self-loop, so a visit pays the exit in place of one.
    visit = np.append((np.log1p(-topology.stay) - np.log(topology.stay)) / weight, 0)
    visits = visit[states].sum(axis=1)
    visits[_PAUSE] = visit[topology.tying[list(SILENCE_UNITS)]].sum()
    return Phones(
        states=np.pad(states, ((0, bucket(len(states), fine=True) - len(states)), (0, 0))),
        visits=visits,
        hmms=hmms,
        kinds=np.append(end_kind, kind[~is_last, 0]),
        first=np.cumsum(count) - count,
        count=count,
        node=node,
        variants=np.bincount(place, minlength=len(rank)).clip(1),
        end_spelling=end_spelling,
        end_paused=np.arange(len(end_spelling)) > len(keys),
        end_set=np.append(end_set, np.full(len(pauses), end_set[0])),
        follows=follows,
    )


def _kinds(
    vocabulary: Vocabulary,
    topology: Topology,
    units: Int[np.ndarray, " places"],
    is_first: Bool[np.ndarray, " places"],
    is_last: Bool[np.ndarray, " places"],
) -> tuple[np.ndarray, np.ndarray, Int[np.ndarray, "places contexts"]]:
    """The states of each HMM, the HMMs of each kind, and each place's kind before each context."""
    width, contexts = vocabulary.states_per_phone, np.arange(vocabulary.contexts)
    # Where phones are longer than a silence, its middle state fills the gap.
    pause = topology.tying[np.repeat(SILENCE_UNITS, (1, width - 2, 1))]
    states = np.stack([np.full(width, len(topology.stay)), pause])
    hmms = np.array([_DEAD, _PAUSE])[:, None].repeat(len(contexts), axis=1)
    kind = np.zeros((len(units), len(contexts)), np.int32)
    for first, last in product((False, True), repeat=2):
        places = (is_first == first) & (is_last == last)
        distinct, which = np.unique(units[places], return_inverse=True)
        left, right = (contexts if edge else contexts[:1] for edge in (first, last))
        each = distinct[:, None, None, None] + np.arange(width)
        tied = topology.tying[vocabulary.beside(each, left[:, None], right[:, None, None])]
        new_states, hmm = distinct_rows(tied.reshape(-1, width))
        new_hmms, new_kind = distinct_rows(len(states) + hmm.reshape(-1, len(left)))
        kind[places] = len(hmms) + new_kind.reshape(-1, len(right))[which]
        states = np.concatenate([states, new_states])
        hmms = np.concatenate([hmms, np.broadcast_to(new_hmms, (len(new_hmms), len(contexts)))])
    return states, hmms, kind

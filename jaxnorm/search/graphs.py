"""A network of words as an HMM graph of units, with its pronunciations, pauses and contexts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxnorm.hmm.graph import ArcList, Arcs, Graph, end_to_end, hubs_of, join_arcs, stack_graphs
from jaxnorm.hmm.trellis import HubRows, Trellis
from jaxnorm.numerics.masking import LOG_ZERO
from jaxnorm.numerics.runs import join, join_sorted, ranks_in_runs
from jaxnorm.parallel.batching import bucket
from jaxnorm.search.lexical import PAUSE, LexicalWeights, flat_weights
from jaxnorm.search.networks import Network, grammar_network, transcript_network
from jaxnorm.search.vocabulary import SILENCE, SILENCE_UNITS, Vocabulary

# Arcs in a row. A transcript's hubs nearly always fit into one, and a lattice's vary in size.
_NARROW, _TRANSCRIPT, _WIDE = 4, 6, 16
# What the graph of an utterance is padded to has this many states for each row of arcs.
_STATES_PER_ROW = 5
# The rows of the largest hub are rounded up to a power of this, as each new number compiles.
_HUB_STEP = 8


class Topology(NamedTuple):
    """Each unit's state, which is its column of log-likelihoods, and each state's self-loop."""

    tying: Int[np.ndarray, " units"]
    stay: Float[np.ndarray, " states"]


@dataclass(frozen=True, eq=False)
class WordGraph:
    """`begins` is the pronunciation that a state is the first of, and otherwise -1.

    `pause_ends` is the state after each node's pause. In a transcript, the next word begins there.
    """

    arcs: ArcList
    begins: Int[np.ndarray, " states"]
    fan: int = _NARROW
    pause_ends: Int[np.ndarray, " nodes"] = field(default_factory=lambda: np.zeros(0, np.int32))

    @cached_property
    def graph(self) -> Graph:
        return self.arcs.graph(self.fan)

    @cached_property
    def incoming(self) -> Arcs:
        return self.arcs.incoming(self.fan)

    @property
    def arc_rows(self) -> int:
        return len(self.incoming.row_states)

    @property
    def cost(self) -> int:
        """The arcs that a search takes at each frame, with those that only fill up a row."""
        return self.incoming.row_states.size

    @cached_property
    def hub_rows(self) -> int:
        hubs = self.incoming.row_hub
        return 1 if hubs is None else int(np.bincount(hubs).max())

    @property
    def states(self) -> int:
        return len(self.begins)

    @property
    def room(self) -> int:
        """The least number of states that it can be padded to."""
        rows = max(len(self.graph.incoming.row_states), len(self.graph.outgoing.row_states))
        return max(self.states, _STATES_PER_ROW * rows)


def transcript_graph(
    vocabulary: Vocabulary, words: Iterable[str], lexical: LexicalWeights | None = None
) -> WordGraph:
    """The words in order, in any of their pronunciations, with optional silence around each."""
    graph = word_graph(vocabulary, transcript_network(vocabulary.indices(words)), lexical)
    return replace(graph, fan=_TRANSCRIPT)


@lru_cache(maxsize=4)
def decoding_graph(vocabulary: Vocabulary, lexical: LexicalWeights | None = None) -> WordGraph:
    """Every sentence, weighted exactly by the language model."""
    network = grammar_network(vocabulary.grammar(), np.flatnonzero(vocabulary.decodable))
    graph = word_graph(vocabulary, network, lexical)
    # Where hubs are alike in size, as in a word loop, it is quickest to make each one row.
    widest = max(np.bincount(graph.arcs.source).max(), np.bincount(graph.arcs.target).max())
    in_rows = replace(graph, fan=_WIDE)
    hubs = len(np.unique(hubs_of(in_rows.incoming)))
    is_even = not vocabulary.cross_word and hubs * widest <= 2 * in_rows.cost
    return replace(graph, fan=int(widest)) if is_even else in_rows


@lru_cache(maxsize=8)
def decoding_arcs(vocabulary: Vocabulary) -> int:
    """About how many arcs between words `decoding_graph` would have, without building it."""
    spellings = int(vocabulary.decodable[vocabulary.spellings.word].sum())
    states = vocabulary.grammar().states
    # Each pronunciation is entered from the end of every other, and from every state's pause.
    return spellings * (max(spellings, states) + states)


def most_hub_rows(graphs: Iterable[WordGraph]) -> int:
    rows, most = 1, max(one.hub_rows for one in graphs)
    while rows < most:
        rows *= _HUB_STEP
    return rows


def trellis_of(graph: WordGraph, tying: Int[np.ndarray, " units"]) -> Trellis:
    """The graph over a model's states. Like the next two, it still needs `with_transitions`."""
    states = graph.graph._replace(label=tying[graph.arcs.label])
    return Trellis(states, graph.begins, HubRows(graph.hub_rows))


def stack_trellises(
    graphs: Sequence[WordGraph], tying: Int[np.ndarray, " units"], count: int, states: int
) -> Trellis:
    """The graphs as a stack `count` high. `states` is at least the `room` of each."""
    stack = stack_graphs([one.graph for one in graphs], count, states, states // _STATES_PER_ROW)
    begins = end_to_end([end_to_end([one.begins], states, -1)[None] for one in graphs], count, -1)
    return Trellis(stack._replace(label=tying[stack.label]), begins, HubRows(0))


def join_trellises(
    graphs: Sequence[WordGraph],
    tying: Int[np.ndarray, " units"],
    hub_rows: int,
    room: tuple[int, int],
) -> Trellis:
    """The graphs end to end, in `room` for so many states and rows of arcs. For Viterbi only."""
    states, arc_rows = room
    label, visit, initial, final, *_ = zip(*(one.arcs for one in graphs), strict=True)
    weights = (end_to_end(each, states, LOG_ZERO) for each in (visit, initial, final))
    incoming = join_arcs([one.incoming for one in graphs], states, arc_rows)
    fields = tying[end_to_end(label, states, 0)], None, *np.maximum(list(weights), LOG_ZERO)
    begins = end_to_end([one.begins for one in graphs], states, -1)
    return Trellis(Graph._make((*fields, incoming, None)), begins, HubRows(hub_rows))


def padded_states(graphs: Iterable[WordGraph]) -> int:
    """A size that holds each of the graphs, and that most other batches will share."""
    return bucket(max(one.room for one in graphs), least=192, fine=True)


class _Spelled(NamedTuple):
    """A network in which each instance is one pronunciation, with the links' weights split.

    The best link into an instance is paid on `entry`, and `link_weight` is what is left. Links of
    a word loop are then all alike.
    """

    spelling: Int[np.ndarray, " instances"]
    exit: Int[np.ndarray, " instances"]
    entry: Float[np.ndarray, " instances"]
    link_node: Int[np.ndarray, " links"]
    link_instance: Int[np.ndarray, " links"]
    link_weight: Float[np.ndarray, " links"]


def _spelled(vocabulary: Vocabulary, network: Network) -> _Spelled:
    entry = np.full(len(network.word), -np.inf)
    np.maximum.at(entry, network.link_instance, network.link_weight)
    rest = network.link_weight - entry[network.link_instance]
    origin, spelling = join_sorted(network.word, vocabulary.spellings.word)
    link, instance = join(network.link_instance, origin)
    exits = network.exit[origin]
    return _Spelled(spelling, exits, entry[origin], network.link_node[link], instance, rest[link])


class _Edges(NamedTuple):
    """The first, or the last, states of instances: one for each context that they meet."""

    instance: Int[np.ndarray, " edges"]
    context: Int[np.ndarray, " edges"]
    at_pause: Int[np.ndarray, " instances"]
    at_junction: Int[np.ndarray, " junctions"]


def _edges(instances: int, owner: np.ndarray, context: np.ndarray, contexts: int) -> _Edges:
    wanted = np.concatenate([np.arange(instances) * contexts + SILENCE, owner * contexts + context])
    keys, places = np.unique(wanted, return_inverse=True)
    return _Edges(keys // contexts, keys % contexts, places[:instances], places[instances:])


class _Pieces(NamedTuple):
    """Runs of an instance's states. `head` and `tail` are the edges that one is, or -1."""

    instance: Int[np.ndarray, " pieces"]
    offset: Int[np.ndarray, " pieces"]
    size: Int[np.ndarray, " pieces"]
    head: Int[np.ndarray, " pieces"]
    tail: Int[np.ndarray, " pieces"]


def _pieces(
    sizes: Int[np.ndarray, " instances"], reach: int, heads: _Edges, tails: _Edges
) -> _Pieces:
    """Heads, bodies and tails. A word too short for both has one piece for each pair of them."""
    is_short = sizes < 2 * reach
    head, tail = (np.flatnonzero(~is_short[edges.instance]) for edges in (heads, tails))
    body, short = np.flatnonzero(sizes > 2 * reach), np.flatnonzero(is_short[heads.instance])
    paired, short_tail = join_sorted(heads.instance[short], tails.instance)
    of_tail, of_short = tails.instance[tail], tails.instance[short_tail]
    kinds = (
        (heads.instance[head], 0, reach, head, -1),
        (body, reach, sizes[body] - 2 * reach, -1, -1),
        (of_tail, sizes[of_tail] - reach, reach, -1, tail),
        (of_short, 0, sizes[of_short], short[paired], short_tail),
    )
    table, first = np.empty((5, sum(len(kind[0]) for kind in kinds)), int), 0
    for kind in kinds:
        for row, values in zip(
            table[:, first : (first := first + len(kind[0]))], kind, strict=True
        ):
            row[:] = values
    return _Pieces(*table)


def word_graph(
    vocabulary: Vocabulary, network: Network, lexical: LexicalWeights | None = None
) -> WordGraph:
    """Each instance is heads, a body and tails; each node has a silence, which may repeat.

    A junction joins the tail of one word to the head of the next, with no pause between.
    """
    lexical, spellings = lexical or flat_weights(vocabulary), vocabulary.spellings
    spelling, exits, entry, link_node, link_instance, link_weight = _spelled(vocabulary, network)
    instances, nodes, sizes = len(spelling), len(network.final), spellings.size[spelling]

    before, link = join(exits, link_node)
    after = link_instance[link]
    heads = _edges(instances, after, spellings.closes[spelling[before]], vocabulary.contexts)
    tails = _edges(instances, before, spellings.opens[spelling[after]], vocabulary.contexts)
    pieces = _pieces(sizes, vocabulary.reach, heads, tails)

    # States are numbered along the network, so that a band of them is a stretch of a transcript.
    piece = np.arange(len(pieces.size)).repeat(pieces.size)
    node_instance = np.full(nodes, -1)
    np.maximum.at(node_instance, exits, np.arange(instances))
    spoken, silence = _numbered([pieces.instance[piece], node_instance.repeat(len(SILENCE_UNITS))])
    silence, states = silence.reshape(nodes, -1), len(spoken) + len(silence)
    first = spoken[np.cumsum(pieces.size) - pieces.size]
    last = first + pieces.size - 1

    label, begins = np.zeros(states, np.int32), np.full(states, -1, np.int32)
    cells = (spellings.first[spelling[pieces.instance]] + pieces.offset)[piece]
    left = np.append(heads.context, SILENCE)[pieces.head]
    right = np.append(tails.context, SILENCE)[pieces.tail]
    plain = spellings.units[cells + ranks_in_runs(pieces.size)]
    label[spoken] = vocabulary.beside(plain, left[piece], right[piece])
    label[silence] = SILENCE_UNITS
    is_head = pieces.head >= 0
    head, of_head = first[is_head], pieces.instance[is_head]
    begins[head] = spelling[of_head]

    going_on = spoken[:-1][piece[1:] == piece[:-1]]
    begin = pieces.instance * (sizes.max(initial=0) + 1) + pieces.offset
    earlier, later = join(begin + pieces.size, begin)
    # A junction joins each piece that has its tail edge to each that has its head edge.
    leaving, ending = join(tails.at_junction, pieces.tail)
    pair, beginning = join(heads.at_junction[leaving], pieces.head)
    junction = (lexical.no_pause[spelling[before]] + link_weight[link])[leaving[pair]]
    pausing, paused_tail = join(tails.at_pause, pieces.tail)
    resuming, paused_head = join(heads.at_pause[link_instance], pieces.head)
    source, target, weight = _arcs(
        (going_on, going_on + 1, 0),
        (last[earlier], first[later], 0),
        (last[ending[pair]], first[beginning], junction),
        (last[paused_tail], silence[exits[pausing], 0], lexical.pause[spelling[pausing]]),
        (silence[:, :-1].ravel(), silence[:, 1:].ravel(), 0),
        (silence[:, -1], silence[:, 0], PAUSE),
        (silence[link_node[resuming], -1], first[paused_head], link_weight[resuming]),
    )

    visit = np.zeros(states, np.float32)
    initial, final = np.full((2, states), -np.inf, np.float32)
    visit[head] = (entry + lexical.pronunciation[spelling])[of_head]
    opening = link_node[resuming] == 0
    initial[first[paused_head[opening]]] = lexical.no_pause[-1] + link_weight[resuming[opening]]
    initial[silence[0, 0]] = lexical.pause[-1]
    final[last[paused_tail]] = (lexical.no_pause[spelling] + network.final[exits])[pausing]
    final[silence[:, -1]] = network.final
    arcs = ArcList(label, visit, initial, final, source, target, weight)
    return WordGraph(arcs, begins, pause_ends=silence[:, -1] + 1)


def _numbered(owners: Sequence[Int[np.ndarray, " _"]]) -> list[Int[np.ndarray, " _"]]:
    """Numbers for the states of each list, in the order of their owners and then of the lists."""
    order = np.argsort(np.concatenate(owners), kind="stable")
    numbers = np.empty(len(order), np.int32)
    numbers[order] = np.arange(len(order))
    return np.split(numbers, np.cumsum([len(part) for part in owners[:-1]]))


def _arcs(
    *kinds: tuple[np.ndarray, np.ndarray, np.ndarray | float],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    sources, targets, _ = zip(*kinds, strict=True)
    weights = [np.full(len(source), weight, np.float32) for source, _, weight in kinds]
    return np.concatenate(sources), np.concatenate(targets), np.concatenate(weights)

"""HMM graphs in which every state has two incoming arcs: its own loop and one predecessor.

The predecessor is a state or a hub, a non-emitting node that gathers many arcs. Any HMM has this
form, and speech graphs need few hubs, so a frame costs little more than two vector operations.
Graphs are built on the host. All weights are logarithms.
"""

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxnorm.errors import InputError
from jaxnorm.numerics.masking import LOG_ZERO
from jaxnorm.numerics.rules import LOGARITHM, index_of
from jaxnorm.numerics.validation import checked

Tensor = Array | np.ndarray
StateWeights = Annotated[Float[Tensor, " states"], LOGARITHM]

_MIXERS = np.array([0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)


class Arcs(NamedTuple):
    """The arcs of a `Graph` in one direction of travel.

    A hub's arcs fill one or more rows. There is a place for a hub for each row, and the last is
    always one that nothing reaches. Graphs that are built here number a hub by its first row.

    Attributes:
        neighbour: where each state's one arc leads, as an index of the states followed by the hubs.
        row_hub: each row's hub; None where each row is a hub, which is quicker.
        row_states: the state at the far end of each arc of a row.
        row_weights: the log-weights of those arcs.
    """

    neighbour: Int[Tensor, " states"]
    row_hub: Int[Tensor, " _rows"] | None
    row_states: Int[Tensor, "_rows _fan"]
    row_weights: Annotated[Float[Tensor, "_rows _fan"], LOGARITHM]


def hubs_of(arcs: Arcs) -> Int[Tensor, " rows"]:
    rows = np.arange(len(arcs.row_states), dtype=np.int32)
    return rows if arcs.row_hub is None else arcs.row_hub


class Graph(NamedTuple):
    """An HMM, as `dense_graph` builds it. All weights are logarithms.

    Attributes:
        label: each state's column of the log-likelihoods.
        stay: the weight of each state's own loop.
        visit: a weight that is paid once on each visit to a state.
        initial: the weight of starting in each state.
        final: the weight of ending in each state.
        incoming: the other arcs, by the state that they enter.
        outgoing: the same arcs, by the state that they leave.
    """

    label: Annotated[Int[Tensor, " states"], index_of("labels")]
    stay: StateWeights
    visit: StateWeights
    initial: StateWeights
    final: StateWeights
    incoming: Arcs
    outgoing: Arcs

    def reversed(self) -> "Graph":
        """The graph of the same paths, walked backwards."""
        return self._replace(
            initial=self.final, final=self.initial, incoming=self.outgoing, outgoing=self.incoming
        )


class ArcList(NamedTuple):
    """A graph as its builder sees it: any arcs between states, besides their own loops."""

    label: Int[np.ndarray, " states"]
    visit: Float[np.ndarray, " states"]
    initial: Float[np.ndarray, " states"]
    final: Float[np.ndarray, " states"]
    source: Int[np.ndarray, " arcs"]
    target: Int[np.ndarray, " arcs"]
    weight: Float[np.ndarray, " arcs"]

    def graph(self, fan: int) -> Graph:
        """The graph with free self-loops, and rows of `fan` arcs."""
        states, weight = len(self.label), np.maximum(self.weight, LOG_ZERO)
        return Graph(
            label=self.label,
            stay=np.zeros(states, self.visit.dtype),
            visit=np.maximum(self.visit, LOG_ZERO),
            initial=np.maximum(self.initial, LOG_ZERO),
            final=np.maximum(self.final, LOG_ZERO),
            incoming=self.incoming(fan),
            outgoing=_gathered(self.source, self.target, weight, states, fan),
        )

    def incoming(self, fan: int) -> Arcs:
        weight = np.maximum(self.weight, LOG_ZERO)
        return _gathered(self.target, self.source, weight, len(self.label), fan)

    def band(self, first: int, stop: int) -> "ArcList":
        """The states from `first` to before `stop`, and the arcs among them."""
        low, high = np.minimum(self.source, self.target), np.maximum(self.source, self.target)
        kept = (low >= first) & (high < stop)
        per_state = (
            values[first:stop] for values in (self.label, self.visit, self.initial, self.final)
        )
        label, visit, initial, final = per_state
        source, target = self.source[kept] - first, self.target[kept] - first
        return ArcList(label, visit, initial, final, source, target, self.weight[kept])


def _gathered(
    near: Int[np.ndarray, " arcs"],
    far: Int[np.ndarray, " arcs"],
    weight: Float[np.ndarray, " arcs"],
    states: int,
    fan: int,
) -> Arcs:
    """The arcs at each `near` state: one without a weight is direct, and others make a hub."""
    direct = (np.bincount(near, minlength=states)[near] == 1) & (weight == 0)
    order = np.flatnonzero(~direct)
    order = order[np.argsort(near[order], kind="stable")]
    owners, firsts, sizes = np.unique(near[order], return_index=True, return_counts=True)

    # States with the same arcs share a hub, which makes a word loop linear in its words.
    prints = np.add.reduceat(_fingerprints(far[order], weight[order]), firsts)
    _, distinct, hub_of_owner = np.unique(prints, return_index=True, return_inverse=True)
    firsts, sizes = firsts[distinct], sizes[distinct]

    row_counts = -(-sizes // fan)
    first_row = np.cumsum(row_counts) - row_counts
    row_hub = np.repeat(first_row, row_counts)
    place = fan * (np.arange(len(row_hub)) - row_hub)[:, None] + np.arange(fan)
    real = place < np.repeat(sizes, row_counts)[:, None]
    arcs = order[np.repeat(firsts, row_counts)[:, None] + place * real]

    unreached = len(row_hub)
    neighbour = np.full(states, states + unreached, np.int32)
    neighbour[near[direct]] = far[direct]
    neighbour[owners] = states + first_row[hub_of_owner]
    row_states = np.zeros((unreached + 1, fan), np.int32)
    row_weights = np.full(row_states.shape, LOG_ZERO, weight.dtype)
    row_states[:-1], row_weights[:-1] = far[arcs], np.where(real, weight[arcs], LOG_ZERO)
    hubs = np.append(row_hub, unreached).astype(np.int32) if unreached > len(sizes) else None
    return Arcs(neighbour, hubs, row_states, row_weights)


def _fingerprints(states: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """64 well-mixed bits for each arc, so that their sum tells sets of arcs apart."""
    mixed = np.zeros(len(states), np.uint64)
    for part in (states.astype(np.uint64) + np.uint64(1), weights.astype(float).view(np.uint64)):
        for multiplier in _MIXERS:
            mixed = (mixed ^ part ^ (mixed >> np.uint64(31))) * multiplier
    return mixed ^ (mixed >> np.uint64(31))


@checked
def dense_graph(
    initial: StateWeights,
    transitions: Annotated[Float[Tensor, "states states"], LOGARITHM],
    final: StateWeights | None = None,
) -> Graph:
    """The graph of an HMM given by log-probabilities, with -inf for what cannot happen.

    It is built on the host, outside `jit`.

    Args:
        initial: `[states]`, for starting in each state.
        transitions: `[states, states]`, where `transitions[i, j]` leads from i to j.
        final: `[states]`, for ending in each state; by default any state may end, at no cost.

    Returns:
        A `Graph` in which state i reads column i of the log-likelihoods.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import dense_graph
        >>> graph = dense_graph(np.log([0.5, 0.5]), np.log([[0.9, 0.1], [0.1, 0.9]]))
        >>> print(graph.label, np.exp(graph.stay))
        [0 1] [0.9 0.9]
    """
    if not len(initial):
        raise InputError("initial has no states; a graph needs at least one")
    links = np.array(transitions, float)
    stay, free = np.maximum(np.diag(links), LOG_ZERO), np.zeros(len(links))
    np.fill_diagonal(links, -np.inf)
    present = links > LOG_ZERO
    source, target = np.nonzero(present)
    ends = free if final is None else np.asarray(final, float)
    label = np.arange(len(links), dtype=np.int32)
    arcs = ArcList(label, free, np.asarray(initial, float), ends, source, target, links[present])
    widest = max(present.sum(0).max(), present.sum(1).max(), 1)
    return arcs.graph(fan=widest)._replace(stay=stay)


def stack_graphs(graphs: Sequence[Graph], count: int, states: int, rows: int) -> Graph:
    """The graphs padded to one size with unreachable states, and stacked `count` high."""
    fan = max(one.incoming.row_states.shape[1] for one in graphs)

    def stack(arrays: Sequence[Tensor], shape: tuple[int, ...], fill: float) -> np.ndarray:
        stacked = np.full((count, *shape), fill, np.int32 if isinstance(fill, int) else np.float32)
        for row, array in zip(stacked, arrays, strict=False):
            row[tuple(map(slice, array.shape))] = array
        return stacked

    def arcs(each: Sequence[Arcs]) -> Arcs:
        neighbours = [np.asarray(one.neighbour) for one in each]
        has_hubs = any(one.row_hub is not None for one in each)
        return Arcs(
            stack([n + (n >= len(n)) * (states - len(n)) for n in neighbours], (states,), 0),
            stack(list(map(hubs_of, each)), (rows,), rows - 1) if has_hubs else None,
            stack([one.row_states for one in each], (rows, fan), 0),
            stack([one.row_weights for one in each], (rows, fan), LOG_ZERO),
        )

    label, stay, visit, initial, final, incoming, outgoing = zip(*graphs, strict=True)
    return Graph(
        stack(label, (states,), 0),
        stack(stay, (states,), 0.0),
        stack(visit, (states,), LOG_ZERO),
        stack(initial, (states,), LOG_ZERO),
        stack(final, (states,), LOG_ZERO),
        arcs(incoming),
        arcs(outgoing),
    )


def end_to_end(arrays: Sequence[Tensor], size: int, fill: float) -> np.ndarray:
    """The arrays joined, and filled up to `size`."""
    joined = np.full((size, *arrays[0].shape[1:]), fill, arrays[0].dtype)
    np.concatenate(arrays, out=joined[: sum(map(len, arrays))])
    return joined


def join_arcs(each: Sequence[Arcs], states: int, rows: int) -> Arcs:
    """The arcs of graphs that lie end to end, padded with what nothing reaches."""
    sizes = np.array([(len(one.neighbour), len(one.row_states)) for one in each], np.int32)
    (counts, row_counts), (first_state, first_row) = sizes.T, (sizes.cumsum(0, np.int32) - sizes).T
    neighbour = np.concatenate([one.neighbour for one in each])
    is_hub = neighbour >= counts.repeat(counts)
    to_hubs = states - counts + first_row
    neighbour += np.where(is_hub, to_hubs.repeat(counts), first_state.repeat(counts))
    hubs = np.concatenate(list(map(hubs_of, each))) + first_row.repeat(row_counts)
    far = np.concatenate([one.row_states for one in each]) + first_state.repeat(row_counts)[:, None]
    return Arcs(
        end_to_end([neighbour], states, 0),
        end_to_end([hubs], rows, rows - 1),
        end_to_end([far], rows, 0),
        end_to_end([one.row_weights for one in each], rows, LOG_ZERO),
    )

"""HMM graphs in which every state has two incoming arcs: its own loop and one predecessor.

The predecessor is a state or a hub, a non-emitting node that gathers many arcs. Any HMM has this
form, and speech graphs need few hubs, so a frame costs little more than two vector operations.
Graphs are built on the host. All weights are logarithms.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxnorm.numerics.masking import LOG_ZERO

Tensor = Array | np.ndarray


class Arcs(NamedTuple):
    """One direction of travel. `neighbour` indexes the states, followed by the hubs."""

    neighbour: Int[Tensor, " states"]
    hub_states: Int[Tensor, "hubs fan"]
    hub_weights: Float[Tensor, "hubs fan"]


class Graph(NamedTuple):
    """`label` picks a state's column of log-likelihoods; `visit` is paid once on each visit."""

    label: Int[Tensor, " states"]
    stay: Float[Tensor, " states"]
    visit: Float[Tensor, " states"]
    initial: Float[Tensor, " states"]
    final: Float[Tensor, " states"]
    incoming: Arcs
    outgoing: Arcs

    def reversed(self) -> "Graph":
        """The graph of the same paths, walked backwards."""
        return self._replace(
            initial=self.final, final=self.initial, incoming=self.outgoing, outgoing=self.incoming
        )


class Chain(NamedTuple):
    """A left-to-right run of states, entered through gate `entry` and left through gate `exit`."""

    labels: Sequence[int]
    entry: int
    exit: int
    weight: float = 0.0


def link_chains(
    chains: Sequence[Chain],
    links: Float[np.ndarray, "exits entries"],
    initial: Float[np.ndarray, " entries"],
    final: Float[np.ndarray, " exits"],
) -> Graph:
    """The chains laid end to end, joined by the weights between their gates (-inf for no arc)."""
    sizes = np.array([len(chain.labels) for chain in chains])
    last = np.cumsum(sizes) - 1
    first = last - sizes + 1
    entries = np.array([chain.entry for chain in chains])
    exits = np.array([chain.exit for chain in chains])
    index = np.arange(sizes.sum(), dtype=np.int32)

    def at(states: np.ndarray, values: object, default: float) -> np.ndarray:
        weights = np.full(len(index), default)
        weights[states] = values
        return np.maximum(weights, LOG_ZERO)

    def arcs(
        step: int, ends: np.ndarray, gates: np.ndarray, far: np.ndarray, w: np.ndarray
    ) -> Arcs:
        neighbour = index + step
        neighbour[ends] = len(index) + gates
        present = w > LOG_ZERO
        order = np.argsort(~present, axis=1, kind="stable")[:, : max(present.sum(1).max(), 1)]
        weights = np.maximum(np.take_along_axis(w, order, axis=1), LOG_ZERO)
        return Arcs(neighbour, far[order].astype(np.int32), weights)

    return Graph(
        label=np.concatenate([chain.labels for chain in chains]).astype(np.int32),
        stay=np.zeros(len(index)),
        visit=at(first, [chain.weight for chain in chains], 0.0),
        initial=at(first, initial[entries], LOG_ZERO),
        final=at(last, final[exits], LOG_ZERO),
        incoming=arcs(-1, first, entries, last, links[exits].T),
        outgoing=arcs(+1, last, exits, first, links[:, entries]),
    )


def dense_graph(
    initial: Float[np.ndarray, " states"],
    transitions: Float[np.ndarray, "states states"],
    final: Float[np.ndarray, " states"] | None = None,
) -> Graph:
    """The graph of an HMM given by log-probabilities; `transitions[i, j]` leads from i to j."""
    links = np.array(transitions, float)
    stay = np.maximum(np.diag(links), LOG_ZERO)
    np.fill_diagonal(links, -np.inf)
    chains = [Chain([state], state, state) for state in range(len(links))]
    ends = np.zeros(len(links)) if final is None else np.asarray(final)
    return link_chains(chains, links, np.asarray(initial), ends)._replace(stay=stay)


def stack_graphs(graphs: Sequence[Graph], rows: int, states: int, hubs: int, fan: int) -> Graph:
    """The graphs padded to one size with unreachable states, and stacked for `vmap`."""

    def stack(arrays: Sequence[Tensor], shape: tuple[int, ...], fill: float) -> np.ndarray:
        stacked = np.full((rows, *shape), fill, np.int32 if isinstance(fill, int) else np.float32)
        for row, array in zip(stacked, arrays, strict=False):
            row[tuple(map(slice, array.shape))] = array
        return stacked

    def arcs(each: Sequence[Arcs]) -> Arcs:
        neighbours = [np.asarray(one.neighbour) for one in each]
        return Arcs(
            stack([n + (n >= len(n)) * (states - len(n)) for n in neighbours], (states,), 0),
            stack([one.hub_states for one in each], (hubs, fan), 0),
            stack([one.hub_weights for one in each], (hubs, fan), LOG_ZERO),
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

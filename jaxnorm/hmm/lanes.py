"""Viterbi for many searches at once, laid out so that a step does no work for padding or indices.

Under `vmap`, every search would be padded to the largest graph and would look up its own arcs. Here
different graphs lie end to end as one, and searches of the same graph are its lanes, the innermost
axis, so that one look-up serves them all. It takes a block of frames at a time.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxnorm.hmm.graph import ArcList, Tensor
from jaxnorm.hmm.inference import LOST, has_path, take
from jaxnorm.numerics.masking import LOG_ZERO

_UNROLLED_FAN = 8


class Incoming(NamedTuple):
    """The arcs into each state, as in `Arcs`. A hub is known by the first of its rows.

    `last_row` is the last row of each row's hub.
    """

    neighbour: Int[Tensor, " states"]
    last_row: Int[Tensor, " rows"]
    sources: Int[Tensor, "fan rows"]
    weights: Float[Tensor, "fan rows"]

    @staticmethod
    def of(graph: ArcList, fan: int) -> "Incoming":
        neighbour, row_hub, sources, weights = map(np.asarray, graph.incoming(fan))
        states, last_row = len(neighbour), np.arange(len(sources), dtype=np.int32)
        if row_hub.ndim:
            to_hub = neighbour >= states
            neighbour[to_hub] = states + np.searchsorted(row_hub, neighbour[to_hub] - states)
            last_row[:] = np.searchsorted(row_hub, row_hub, side="right") - 1
        return Incoming(neighbour, last_row, sources.T, weights.T)

    @property
    def span(self) -> int:
        """The most rows that a hub has."""
        return int((self.last_row - np.arange(self.last_row.shape[-1])).max()) + 1


def end_to_end(arrays: Sequence[Tensor], size: int, fill: float) -> np.ndarray:
    """The arrays joined along their last axis, which is filled up to `size`."""
    joined = np.full((*arrays[0].shape[:-1], size), fill, arrays[0].dtype)
    np.concatenate(arrays, axis=-1, out=joined[..., : sum(own.shape[-1] for own in arrays)])
    return joined


def join_arcs(each: Sequence[Incoming], states: int, rows: int) -> Incoming:
    """The arcs of graphs with one fan as those of one graph, padded with what nothing reaches."""
    sizes = np.array([(len(own.neighbour), len(own.last_row)) for own in each])
    firsts = (np.cumsum(sizes, axis=0) - sizes).tolist()
    parts = []
    for own, (first_state, first_row) in zip(each, firsts, strict=True):
        count = len(own.neighbour)
        shift = np.where(own.neighbour < count, first_state, states - count + first_row)
        neighbour = own.neighbour + shift.astype(np.int32)
        parts.append((neighbour, own.last_row + first_row, own.sources + first_state, own.weights))
    neighbours, last_rows, sources, weights = zip(*parts, strict=True)
    return Incoming(
        end_to_end(neighbours, states, 0),
        end_to_end(last_rows, rows, 0),
        end_to_end(sources, rows, 0),
        end_to_end(weights, rows, LOG_ZERO),
    )


class Lanes(NamedTuple):
    """Graphs end to end. `owner` is the graph that a state belongs to, and `label` its emission.

    The weights are those of `Graph`, and each lane has its own `stay` and `visit`.
    """

    arcs: Incoming
    owner: Int[Tensor, " states"]
    label: Int[Tensor, " states"]
    initial: Float[Tensor, " states"]
    final: Float[Tensor, " states"]
    stay: Float[Tensor, "states lanes"]
    visit: Float[Tensor, "states lanes"]


def advance_lanes(
    lanes: Lanes,
    emissions: Float[Array, "frames labels lanes"],
    alpha: Float[Array, "states lanes"],
    started: Bool[Array, ""],
    *,
    graphs: int,
    span: int,
) -> Float[Array, "frames states lanes"]:
    """Each frame's log alpha, up to a constant for each search, after `alpha` if it has `started`.

    A search that has ended goes on over its padding, which must be finite. `span` is at least
    that of the arcs.
    """
    # Taking out the largest value keeps float32 accurate over long utterances.
    top = _of_each_graph(lanes, alpha, graphs).max(axis=1)
    alpha = alpha - take(jnp.where(has_path(top), top, 0), lanes.owner)

    def step(alpha: Array, frame: tuple[Array, Array]) -> tuple[Array, Array]:
        emission, is_first = frame
        hubs = _best_of_hubs(lanes.arcs, alpha, span)
        arrive = take(jnp.concatenate([alpha, hubs]), lanes.arcs.neighbour)
        arrive = jnp.where(is_first, lanes.initial[:, None], arrive) + lanes.visit
        alpha = jnp.maximum(alpha + lanes.stay, arrive) + take(emission, lanes.label)
        return alpha, alpha

    is_first = (jnp.arange(len(emissions)) == 0) & ~started
    return lax.scan(step, alpha, (jnp.maximum(emissions, LOG_ZERO), is_first))[1]


def _of_each_graph(lanes: Lanes, values: Array, graphs: int) -> Float[Array, "graphs states lanes"]:
    is_own = lanes.owner[None] == jnp.arange(graphs)[:, None]
    return jnp.where(is_own[..., None], values, 2 * LOG_ZERO)


def _best_of_hubs(arcs: Incoming, alpha: Array, span: int) -> Float[Array, "rows lanes"]:
    through = take(alpha, arcs.sources) + arcs.weights[..., None]
    is_narrow = len(through) <= _UNROLLED_FAN
    best = reduce(jnp.maximum, jnp.unstack(through)) if is_narrow else through.max(axis=0)
    # Each row takes in the later ones of its hub, twice as many at each turn.
    later_rows = arcs.last_row - jnp.arange(len(best))
    for turn in range((span - 1).bit_length()):
        further = jnp.maximum(best, jnp.roll(best, -(2**turn), axis=0))
        best = jnp.where((later_rows >= 2**turn)[:, None], further, best)
    return best


def retrace_lanes(
    lanes: Lanes,
    alphas: Float[Array, "frames states lanes"],
    real: Int[Array, "graphs lanes"],
    later: Int[Array, "graphs lanes"],
    *,
    span: int,
) -> Int[Array, "frames graphs lanes"]:
    """Each search's states in its first `real` frames, on the way to state `later`.

    `later` is -1 at an utterance's end, and the first frame's result is that for the block before.
    Results are negative where there is no frame or no path.
    """
    arcs, states = jax.tree.map(jnp.asarray, lanes.arcs), len(lanes.owner)
    lane = jnp.broadcast_to(jnp.arange(later.shape[1]), later.shape)

    def at(table: Tensor, state: Array, lane: Array) -> Array:
        return take(table.ravel(), state * table.shape[1] + lane)

    last_frame = jnp.maximum(real - 1, 0)[lanes.owner]
    ending = jnp.take_along_axis(alphas, last_frame[None], axis=0)[0] + lanes.final[:, None]
    ending = _of_each_graph(lanes, ending, len(later))
    last = jnp.where(has_path(ending.max(axis=1)), ending.argmax(axis=1), LOST).astype(jnp.int32)

    def before(alpha: Array, state: Array, lane: Array) -> Array:
        neighbour = take(arcs.neighbour, state)
        first_row = jnp.maximum(neighbour - states, 0)
        rows = jnp.minimum(first_row + jnp.arange(span), take(arcs.last_row, first_row))
        sources = take(arcs.sources.T, rows).ravel()
        through = at(alpha, sources, lane) + take(arcs.weights.T, rows).ravel()
        is_direct = neighbour < states
        source = jnp.where(is_direct, neighbour, take(sources, through.argmax()))
        arrive = jnp.where(is_direct, at(alpha, source, lane), through.max())
        stays = at(alpha, state, lane) + at(lanes.stay, state, lane)
        return jnp.where(stays >= arrive + at(lanes.visit, state, lane), state, source)

    def step(later: Array, frame: tuple[Array, Array]) -> tuple[Array, Array]:
        alpha, time = frame
        each = jax.vmap(jax.vmap(before, (None, 0, 0)), (None, 0, 0))
        state = jnp.where(later == -1, last, each(alpha, jnp.maximum(later, 0), lane))
        state = jnp.where((time < real) & (later != LOST), state, later)
        return state, state

    return lax.scan(step, later, (alphas, jnp.arange(len(alphas))), reverse=True)[1]

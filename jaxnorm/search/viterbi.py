"""Exact Viterbi search of ragged utterances, a block of frames at a time."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxnorm.hmm.graph import Tensor
from jaxnorm.hmm.lanes import Incoming, Lanes, advance_lanes, end_to_end, join_arcs, retrace_lanes
from jaxnorm.numerics.masking import LOG_ZERO
from jaxnorm.parallel.batching import bucket, pad_stack
from jaxnorm.parallel.devices import sharded, split_over_devices
from jaxnorm.search.batches import Batch, each_batch
from jaxnorm.search.graphs import WordGraph
from jaxnorm.search.likelihoods import BLOCK, Likelihoods
from jaxnorm.search.paths import Path
from jaxnorm.search.trellis import Topology

_LANES = 32  # fewer are not made into vector instructions
_LEAST_COLUMNS, _LEAST_STATES, _STATES_PER_ROW = 192, 2048, 8
_SPAN_STEP = 8


class _Search(NamedTuple):
    """One device's graphs, and their weight against the log-likelihoods in each lane."""

    lanes: Lanes
    weight: Float[Tensor, " lanes"]


def search_own_graphs(
    likelihoods: Likelihoods,
    topology: Topology,
    graphs: Sequence[WordGraph],
    weight: float,
    rows: int = 64,
) -> list[Path]:
    """Each utterance's best path through its own graph, whose weights count `weight` times."""
    if not graphs:
        return []
    # Only the states of its own graph are scored for an utterance.
    needed = [np.unique(topology.tying[one.arcs.label]).astype(np.int32) for one in graphs]
    # One width and one span for all, as each new one compiles.
    width = bucket(max(map(len, needed)), least=_LEAST_COLUMNS, fine=True)
    span, pair = _span(graphs), np.array([[weight, 0]], np.float32)

    def run(batch: Batch) -> list[Path]:
        shares = _of_each_device(batch)
        states = max(_room([graphs[member] for member in own]) for own in shares)
        searches = []
        for own in shares:
            lanes = _joined(topology, [graphs[member] for member in own], pair, states)
            columns = [
                row * width + np.searchsorted(needed[at], topology.tying[graphs[at].arcs.label])
                for row, at in enumerate(own)
            ]
            label = end_to_end(columns, states, 0).astype(np.int32)
            searches.append(_Search(lanes._replace(label=label), pair[:, 0]))
        wanted = pad_stack([needed[member] + 1 for member in batch.members], batch.rows, width) - 1
        blocks = [batch.scorer(window, wanted) for window in batch.counted(batch.windows())]
        paths, totals = _best_paths(batch, blocks, _stacked(searches), span, shared=False)
        sizes = [[graphs[member].states for member in own] for own in shares]
        firsts = np.concatenate([np.cumsum(own) - own for own in sizes])
        return [
            graphs[member].path(paths[row, 0, : batch.lengths[member]] - firsts[row], totals[row])
            for row, member in enumerate(batch.members)
        ]

    widths = [one.states + width for one in graphs]
    return each_batch(run, likelihoods, widths, rows, "aligning")


def search_shared_graph(
    likelihoods: Likelihoods,
    topology: Topology,
    graph: WordGraph,
    weights: Float[np.ndarray, "settings 2"],
) -> list[list[Path]]:
    """The best paths under each pair of language-model weight and word penalty, side by side."""
    span, placed = _span([graph]), dict[int, _Search]()

    def run(batch: Batch) -> list[list[Path]]:
        if batch.rows not in placed:
            devices = jax.local_device_count()
            pairs = np.tile(weights.astype(np.float32), (batch.rows // devices, 1))
            search = _Search(_joined(topology, [graph], pairs), pairs[:, 0])
            placed[batch.rows] = _stacked([search] * devices)
        blocks = (batch.scorer(window) for window in batch.counted(batch.windows()))
        paths, _ = _best_paths(batch, blocks, placed[batch.rows], span, shared=True)
        lengths = batch.lengths[batch.members]
        return [list(map(graph.path, paths[row, :, :n])) for row, n in enumerate(lengths)]

    widths = [graph.states * len(weights)] * len(likelihoods.lengths)
    rows = 1 if len(widths) == 1 else max(_LANES // bucket(len(weights), least=1), 1)
    return each_batch(run, likelihoods, widths, rows, "searching")


def _of_each_device(batch: Batch) -> list[Int[np.ndarray, " members"]]:
    """A device with no members gets the graph of one, and none of its frames."""
    each = batch.rows // jax.local_device_count()
    shares = np.split(batch.members, range(each, batch.rows, each))
    return [own if len(own) else batch.members[:1] for own in shares]


def _span(graphs: Sequence[WordGraph]) -> int:
    span, most = 1, max(one.span for one in graphs)
    while span < most:
        span *= _SPAN_STEP
    return span


def _room(graphs: Sequence[WordGraph]) -> int:
    """A number of states that holds the graphs, and that other batches will share."""
    states = sum(one.states for one in graphs)
    rows = sum(len(one.incoming.last_row) for one in graphs)
    return bucket(max(states, _STATES_PER_ROW * rows), least=_LEAST_STATES)


def _joined(
    topology: Topology,
    graphs: Sequence[WordGraph],
    pairs: Float[np.ndarray, "lanes 2"],
    states: int | None = None,
) -> Lanes:
    """The graphs with the model's transitions, and a lane for each weight and penalty.

    Several are padded to `states`.
    """
    arcs: Incoming = graphs[0].incoming
    if states:
        arcs = join_arcs([one.incoming for one in graphs], states, states // _STATES_PER_ROW)
    size = len(arcs.neighbour)

    def weights(name: str) -> np.ndarray:
        each = [getattr(one.arcs, name) for one in graphs]
        return np.maximum(end_to_end(each, size, LOG_ZERO), LOG_ZERO)

    owners = [np.full(one.states, index, np.int32) for index, one in enumerate(graphs)]
    label = topology.tying[end_to_end([one.arcs.label for one in graphs], size, 0)]
    starts = end_to_end([one.begins for one in graphs], size, -1) >= 0
    stay, (weight, penalty) = topology.stay[label][:, None], pairs.T
    # Each visit ends in one exit, so that can be paid on arrival.
    visit = weights("visit")[:, None] + np.log1p(-stay) / weight - penalty * starts[:, None]
    per_lane = (own.astype(np.float32) for own in (np.log(stay) / weight, visit))
    owner, label = end_to_end(owners, size, 0), label.astype(np.int32)
    return Lanes(arcs, owner, label, weights("initial"), weights("final"), *per_lane)


def _stacked(searches: Sequence[_Search]) -> _Search:
    return split_over_devices(jax.tree.map(lambda *leaves: np.stack(leaves), *searches))


def _best_paths(
    batch: Batch, blocks: Iterable[Array], searches: _Search, span: int, *, shared: bool
) -> tuple[Int[np.ndarray, "rows settings frames"], Float[np.ndarray, " rows"]]:
    """The paths and, unless the rows share their graph, the sums of their log-likelihoods.

    Nothing else comes back from the device.
    """
    devices, _, lanes = shape = searches.lanes.stay.shape
    alpha = np.full(shape, LOG_ZERO, np.float32)
    kept: list[tuple[Array, Array | None]] = []
    for scores in blocks:
        advance = sharded(advance_rows, shared=shared, span=span)
        alpha, alphas = advance(np.bool_(bool(kept)), (searches, scores, alpha))
        kept.append((alphas, None if shared else scores))

    settings = lanes * devices // batch.rows if shared else 1
    later, pieces = np.full((batch.rows, settings), -1, np.int32), []
    for window in reversed(batch.windows()):
        real = window.mask(batch.lengths).sum(axis=1, dtype=np.int32)
        later, *piece = sharded(retrace_rows, span=span)(None, (searches, *kept.pop(), real, later))
        pieces.append(piece)
    paths, sums = zip(*jax.device_get(pieces[::-1]), strict=True)
    return np.concatenate(paths, axis=2), np.sum(sums, axis=0, dtype=float)


def advance_rows(
    started: Array, batch: tuple[_Search, Array, Array], *, shared: bool, span: int
) -> tuple[Array, Array]:
    """The rows' log-likelihoods are for lanes of one graph, or for a graph each."""
    searches, scores, alpha = batch
    lanes, weight = jax.tree.map(lambda leaf: leaf[0], searches)
    if shared:
        emissions = jnp.repeat(jnp.moveaxis(scores, 0, 2), len(weight) // len(scores), axis=2)
    else:
        emissions = jnp.moveaxis(scores, 0, 1).reshape(BLOCK, -1, 1)
    graphs = 1 if shared else len(scores)
    emissions /= weight[None, None]
    alphas = advance_lanes(lanes, emissions, alpha[0], started, graphs=graphs, span=span)
    return alphas[None, -1], alphas[None]


def retrace_rows(
    _: None, batch: tuple[_Search, Array, Array | None, Array, Array], *, span: int
) -> tuple[Array, Int[Array, "rows settings block"], Float[Array, " rows"]]:
    """Rows that come with their log-likelihoods have a graph each, and get their sums."""
    searches, alphas, scores, real, later = batch
    lanes = jax.tree.map(lambda leaf: leaf[0], searches.lanes)
    real, shape = jnp.broadcast_to(real[:, None], later.shape), (-1, alphas.shape[-1])
    found = retrace_lanes(lanes, alphas[0], real.reshape(shape), later.reshape(shape), span=span)
    paths = jnp.moveaxis(found.reshape(BLOCK, *later.shape), 0, 2)
    if scores is None:
        return paths[..., 0], paths, jnp.zeros(len(later))
    columns = lanes.label[paths[:, 0]] % scores.shape[2]
    along = jnp.take_along_axis(scores, columns[..., None], axis=2)[..., 0]
    return paths[..., 0], paths, along.sum(axis=1, where=paths[:, 0] >= 0)

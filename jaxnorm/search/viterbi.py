"""Exact Viterbi search of ragged utterances, a block of frames at a time."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxnorm.hmm.graph import Graph, Tensor
from jaxnorm.hmm.inference import Front, advance, retrace
from jaxnorm.numerics.masking import LOG_ZERO
from jaxnorm.parallel.batching import bucket, pad_stack
from jaxnorm.parallel.devices import sharded
from jaxnorm.search.batches import Batch, each_batch
from jaxnorm.search.graphs import WordGraph, stack_padded
from jaxnorm.search.likelihoods import Likelihoods
from jaxnorm.search.paths import Path
from jaxnorm.search.trellis import Topology, Trellis

_SHARED_GRAPH_ROWS = 16
_LEAST_COLUMNS = 192


class _Search(NamedTuple):
    """A trellis, where its words start, and the pairs of language-model weight and word penalty."""

    trellis: Trellis
    starts: Float[Tensor, " states"]
    weights: Float[Tensor, "settings 2"]

    def graph(self, weights: Float[Array, " 2"]) -> Graph:
        return self.trellis.scaled(1 / weights[0], -weights[1] * self.starts)


def search_own_graphs(
    likelihoods: Likelihoods,
    topology: Topology,
    graphs: Sequence[WordGraph],
    weight: float,
    rows: int = 32,
) -> list[Path]:
    """Each utterance's best path through its own graph, whose weights count `weight` times."""
    if not graphs:
        return []
    # Only the states of its own graph are scored for an utterance.
    needed = [np.unique(topology.tying[one.arcs.label]) for one in graphs]
    # One width for all, as each new one compiles.
    width = bucket(max(map(len, needed)), least=_LEAST_COLUMNS, fine=True)

    def run(batch: Batch) -> list[Path]:
        own = [graphs[member] for member in batch.members]
        trellis = Trellis.of(topology, stack_padded(own, batch.rows))
        labels = trellis.graph.label
        for label, member in zip(labels, batch.members, strict=False):
            label[:] = np.searchsorted(needed[member][:-1], label)
        weights = np.tile(np.array([weight, 0], np.float32), (batch.rows, 1, 1))
        search = jax.device_put(_Search(trellis, np.zeros_like(trellis.leave), weights))
        columns = pad_stack([needed[member] + 1 for member in batch.members], batch.rows, width) - 1
        blocks = [batch.scorer(window, columns) for window in batch.counted(batch.windows())]
        pieces = _best_paths(batch, blocks, search, shared=False)
        # Only the paths and their sums come back from the device.
        along = [
            sharded(_along)(None, (search.trellis.graph.label, *own))
            for own in zip(blocks, pieces, strict=True)
        ]
        paths, totals = np.concatenate(pieces, axis=2)[:, 0], np.sum(along, axis=0, dtype=float)
        lengths = batch.lengths[batch.members]
        return [
            graph.path(paths[row, : lengths[row]], totals[row]) for row, graph in enumerate(own)
        ]

    widths = [one.states + width for one in graphs]
    return each_batch(run, likelihoods, widths, rows, "aligning")


def search_shared_graph(
    likelihoods: Likelihoods,
    topology: Topology,
    graph: WordGraph,
    weights: Float[np.ndarray, "settings 2"],
) -> list[list[Path]]:
    """The best paths under each pair of language-model weight and word penalty, in one `vmap`."""
    starts = (graph.begins >= 0).astype(np.float32)
    trellis = Trellis.of(topology, graph.graph)
    search = jax.device_put(_Search(trellis, starts, weights.astype(np.float32)))

    def run(batch: Batch) -> list[list[Path]]:
        blocks = (batch.scorer(window) for window in batch.counted(batch.windows()))
        paths = np.concatenate(_best_paths(batch, blocks, search, shared=True), axis=2)
        lengths = batch.lengths[batch.members]
        return [list(map(graph.path, paths[row, :, :n])) for row, n in enumerate(lengths)]

    widths = [graph.states * len(weights)] * len(likelihoods.lengths)
    rows = max(_SHARED_GRAPH_ROWS // bucket(len(weights), least=1), 2)
    return each_batch(run, likelihoods, widths, rows, "searching")


class _Rows(NamedTuple):
    """One block of a batch. `search` is each row's own, where they share none."""

    search: _Search | None
    values: Float[Array, "rows *cells"]
    mask: Bool[Array, "rows block"]


def _best_paths(
    batch: Batch, blocks: Iterable[Array], search: _Search, *, shared: bool
) -> list[Int[Array, "rows settings block"]]:
    """Viterbi over blocks of log-likelihoods, with one search for all rows or one for each."""
    common, own = (search, None) if shared else (None, search)
    masks = [jax.device_put(window.mask(batch.lengths)) for window in batch.windows()]
    shape = batch.rows, search.weights.shape[-2]
    nowhere = np.full((*shape, search.starts.shape[-1]), LOG_ZERO, np.float32)
    front = Front(*jax.device_put((nowhere, np.zeros(shape, np.float32), np.zeros(shape, bool))))

    alphas = []
    for scores, mask in zip(blocks, masks, strict=True):
        front, alpha = sharded(advance_rows)(common, (_Rows(own, scores, mask), front))
        alphas.append(alpha)

    later, pieces = np.full(shape, -1, np.int32), []
    for mask in reversed(masks):
        later, piece = sharded(retrace_rows)(common, (_Rows(own, alphas.pop(), mask), later))
        pieces.append(piece)
    return pieces[::-1]


def _along(_: None, batch: tuple[Array, Array, Array]) -> Float[Array, " rows"]:
    """The sum of a block's log-likelihoods along each row's path."""
    labels, scores, paths = batch
    columns = jnp.take_along_axis(labels, paths[:, 0], axis=1)
    along = jnp.take_along_axis(scores, columns[..., None], axis=2)[..., 0]
    return along.sum(axis=1, where=paths[:, 0] >= 0)


def advance_rows(common: _Search, batch: tuple[_Rows, Front]) -> tuple[Front, Array]:
    def row(own: _Rows, fronts: Front) -> tuple[Front, Array]:
        def setting(weights: Array, front: Front) -> tuple[Front, Array]:
            return advance(search.graph(weights), own.values / weights[0], own.mask, front)

        search = own.search or common
        return jax.vmap(setting)(jnp.asarray(search.weights), fronts)

    return jax.vmap(row)(*batch)


def retrace_rows(common: _Search, batch: tuple[_Rows, Array]) -> tuple[Array, Array]:
    def row(own: _Rows, later: Array) -> tuple[Array, Array]:
        def setting(weights: Array, alphas: Array, later: Array) -> tuple[Array, Array]:
            return retrace(search.graph(weights), alphas, own.mask, later)

        search = own.search or common
        return jax.vmap(setting)(jnp.asarray(search.weights), own.values, later)

    return jax.vmap(row)(*batch)

"""Viterbi alignment and decoding of ragged utterances, a block of frames at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxnorm.hmm.graph import Graph, Tensor
from jaxnorm.hmm.inference import Front, advance, retrace
from jaxnorm.numerics.masking import LOG_ZERO
from jaxnorm.parallel.batching import bucket, pad_stack
from jaxnorm.parallel.devices import sharded, whole_shards
from jaxnorm.parallel.threads import threaded
from jaxnorm.search.graphs import WordGraph, stack_transcripts
from jaxnorm.search.likelihoods import BLOCK, Likelihoods, Scorer, Window
from jaxnorm.search.trellis import Topology, Trellis, check_cells

T = TypeVar("T")

_ALIGNMENT_WEIGHTS = np.array([[10, 0]], np.float32)
_ALIGNMENT_ROWS, _DECODING_ROWS = 32, 16
# The trellis of one batch; long utterances go in smaller ones.
_BATCH_CELLS = 2**27


class Path(NamedTuple):
    """The graph's state at each frame, or -1 without a path, and the log-likelihood along it."""

    states: Int[np.ndarray, " frames"]
    log_likelihood: float


class _Search(NamedTuple):
    """A trellis, where its words start, and the pairs of language-model weight and word penalty."""

    trellis: Trellis
    starts: Float[Tensor, " states"]
    weights: Float[Tensor, "settings 2"]

    def graph(self, weights: Float[Array, " 2"]) -> Graph:
        return self.trellis.scaled(1 / weights[0], -weights[1] * self.starts)


class _Batch(NamedTuple):
    members: Int[np.ndarray, " members"]
    rows: int
    scorer: Scorer
    lengths: Int[np.ndarray, " utterances"]

    def windows(self) -> list[Window]:
        longest = max(self.lengths[self.members].max(), 1)
        return [Window(self.members, self.rows, start, BLOCK) for start in range(0, longest, BLOCK)]


def align(likelihoods: Likelihoods, topology: Topology, graphs: Sequence[WordGraph]) -> list[Path]:
    """Each utterance's best path through its own graph."""
    if not graphs:
        return []
    # Only the states of its own graph are scored for an utterance.
    needed = [np.unique(topology.tying[one.graph.label]) for one in graphs]
    width = bucket(max(map(len, needed)), least=32, fine=True)
    columns = pad_stack(needed, len(needed), width)

    def run(batch: _Batch) -> list[Path]:
        stacked = stack_transcripts([graphs[i] for i in batch.members], batch.rows)
        trellis = Trellis.of(topology, stacked)
        labels = trellis.graph.label
        for label, member in zip(labels, batch.members, strict=False):
            label[:] = np.searchsorted(needed[member][:-1], label)
        weights = np.tile(_ALIGNMENT_WEIGHTS, (batch.rows, 1, 1))
        search = jax.device_put(_Search(trellis, np.zeros_like(trellis.leave), weights))
        own_columns = columns[np.resize(batch.members, batch.rows)]
        blocks = [batch.scorer(window, own_columns) for window in batch.windows()]
        paths = _best_paths(batch, blocks, search, shared=False)[:, 0]
        path_labels = np.take_along_axis(labels, paths, axis=1)
        along = np.take_along_axis(np.concatenate(blocks, axis=1), path_labels[..., None], axis=2)
        totals = along[..., 0].sum(1, float, where=paths >= 0)
        lengths = batch.lengths[batch.members]
        return [Path(paths[row, :length], totals[row]) for row, length in enumerate(lengths)]

    return _each_batch(run, likelihoods, [len(one.word) for one in graphs], _ALIGNMENT_ROWS)


def decode(
    likelihoods: Likelihoods,
    topology: Topology,
    graph: WordGraph,
    weights: Float[np.ndarray, "settings 2"],
) -> list[Int[np.ndarray, "settings frames"]]:
    """The best paths under each pair of language-model weight and word penalty, in one `vmap`."""
    starts = (graph.word >= 0).astype(np.float32)
    trellis = Trellis.of(topology, graph.graph)
    search = jax.device_put(_Search(trellis, starts, weights.astype(np.float32)))

    def run(batch: _Batch) -> list[np.ndarray]:
        blocks = (batch.scorer(window) for window in batch.windows())
        paths = _best_paths(batch, blocks, search, shared=True)
        return [paths[row, :, :length] for row, length in enumerate(batch.lengths[batch.members])]

    widths = [len(starts) * len(weights)] * len(likelihoods.lengths)
    rows = max(_DECODING_ROWS // bucket(len(weights), least=1), 2)
    return _each_batch(run, likelihoods, widths, rows)


def _each_batch(
    run: Callable[[_Batch], list[T]], likelihoods: Likelihoods, widths: Sequence[int], rows: int
) -> list[T]:
    """What `run` finds for each utterance, in batches of similar length."""
    lengths = likelihoods.lengths
    for length, width in zip(lengths.tolist(), widths, strict=True):
        check_cells(length, width)

    def batches() -> Iterator[_Batch]:
        for members, scorer in likelihoods.groups():
            waiting = members[np.argsort(-lengths[members], kind="stable")]
            while len(waiting):
                longest = waiting[0]
                cells = bucket(int(lengths[longest] * widths[longest]))
                size = whole_shards(min(rows, _BATCH_CELLS // cells))
                yield _Batch(waiting[:size], size, scorer, lengths)
                waiting = waiting[size:]

    found: dict[int, T] = {}
    for members, items in threaded(lambda batch: (batch.members, run(batch)), batches()):
        found.update(zip(members.tolist(), items, strict=True))
    return [found[index] for index in range(len(lengths))]


class _Rows(NamedTuple):
    """One block of a batch. `search` is each row's own, where they share none."""

    search: _Search | None
    values: Float[Array, "rows *cells"]
    mask: Bool[Array, "rows block"]


def _best_paths(
    batch: _Batch, blocks: Iterable[Array], search: _Search, *, shared: bool
) -> Int[np.ndarray, "rows settings frames"]:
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
    return np.concatenate(pieces[::-1], axis=2)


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

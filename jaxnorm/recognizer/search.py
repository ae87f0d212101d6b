"""Viterbi alignment and decoding of ragged utterances, a block of frames at a time."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxnorm.hmm.inference import Front, advance, retrace
from jaxnorm.numerics.masking import LOG_ZERO
from jaxnorm.parallel.batching import bucket, pad_stack
from jaxnorm.parallel.devices import sharded, whole_shards
from jaxnorm.parallel.threads import threaded
from jaxnorm.recognizer.graphs import WordGraph, stack_transcripts
from jaxnorm.recognizer.model import Model, SpeakerModels
from jaxnorm.recognizer.scores import BLOCK, Trellis, check_cells, score_batch, speaker_tables

Features = Sequence[Float[np.ndarray, "frames dims"]]

_ALIGNMENT_WEIGHTS = np.array([[10, 0]], np.float32)
_ALIGNMENT_ROWS, _DECODING_ROWS = 32, 16
# The trellis of one batch; long utterances go in smaller ones.
_BATCH_CELLS = 2**27


class _Search(NamedTuple):
    """A trellis, where its words start, and the pairs of language-model weight and word penalty."""

    trellis: Trellis
    starts: Float[Any, " states"]
    weights: Float[Any, "settings 2"]


class _Batch(NamedTuple):
    members: Int[np.ndarray, " members"]
    rows: int
    table: Any
    owners: Int[np.ndarray, " rows"]


def align(
    model: Model,
    features: Features,
    graphs: Sequence[WordGraph],
    adapted: SpeakerModels | None = None,
) -> tuple[list[Int[np.ndarray, " frames"]], Float[np.ndarray, " utterances"]]:
    """Each utterance's best path through its own graph, and the log-likelihood along it."""
    if not graphs:
        return [], np.zeros(0)
    needed = [np.unique(model.tying[one.graph.label]) for one in graphs]
    states = pad_stack(needed, len(needed), bucket(max(map(len, needed)), least=32, fine=True))

    def run(batch: _Batch) -> list[tuple[np.ndarray, float]]:
        trellis = Trellis.of(
            model, stack_transcripts([graphs[i] for i in batch.members], batch.rows)
        )
        labels = trellis.graph.label
        for label, member in zip(labels, batch.members, strict=False):
            label[:] = np.searchsorted(needed[member][:-1], label)
        search = _Search(
            trellis, 0 * trellis.leave, np.tile(_ALIGNMENT_WEIGHTS, (batch.rows, 1, 1))
        )
        own = states[np.resize(batch.members, batch.rows)]
        paths, blocks = _best_paths(batch, features, None, jax.device_put(search), own)
        paths, scores = paths[:, 0], np.concatenate(blocks, axis=1)
        along = np.take_along_axis(scores, np.take_along_axis(labels, paths, 1)[..., None], 2)
        return list(zip(paths, along[..., 0].sum(1, float, where=paths >= 0), strict=True))

    widths = [len(one.word) for one in graphs]
    found = _each_batch(run, model, adapted, features, widths, _ALIGNMENT_ROWS)
    paths = [path[: len(x)] for (path, _), x in zip(found, features, strict=True)]
    return paths, np.array([score for _, score in found])


def decode(
    model: Model,
    features: Features,
    graph: WordGraph,
    weights: Float[np.ndarray, "settings 2"],
    adapted: SpeakerModels | None = None,
) -> list[Int[np.ndarray, "settings frames"]]:
    """The best paths under each pair of language-model weight and word penalty, in one `vmap`."""
    starts = (graph.word >= 0).astype(np.float32)
    search = jax.device_put(_Search(Trellis.of(model, graph.graph), starts, np.float32(weights)))
    found = _each_batch(
        lambda batch: _best_paths(batch, features, search, None, None)[0],
        model,
        adapted,
        features,
        [len(starts) * len(weights)] * len(features),
        max(_DECODING_ROWS // bucket(len(weights), least=1), 2),
    )
    return [paths[:, : len(x)] for paths, x in zip(found, features, strict=True)]


def _each_batch(
    run: Callable[[_Batch], Any],
    model: Model,
    adapted: SpeakerModels | None,
    features: Features,
    widths: Sequence[int],
    rows: int,
) -> list[Any]:
    """What `run` finds for each utterance, in batches of similar length."""
    lengths = np.array([len(x) for x in features], int)
    for length, width in zip(lengths.tolist(), widths, strict=True):
        check_cells(length, width)

    def batches() -> Iterator[_Batch]:
        for group, table, owners in speaker_tables(model, adapted, len(features)):
            order = np.argsort(-lengths[group], kind="stable")
            while len(order):
                cells = bucket(int(lengths[group[order[0]]] * widths[group[order[0]]]))
                size = whole_shards(min(rows, _BATCH_CELLS // cells))
                chosen, order = order[:size], order[size:]
                yield _Batch(group[chosen], size, table, np.resize(owners[chosen], size))

    found: list[Any] = [None] * len(features)
    for members, items in threaded(lambda batch: (batch.members, run(batch)), batches()):
        for member, item in zip(members, items, strict=False):
            found[member] = item
    return found


def _best_paths(
    batch: _Batch,
    features: Features,
    shared: _Search | None,
    own: _Search | None,
    states: Int[np.ndarray, "rows labels"] | None,
) -> tuple[Int[np.ndarray, "rows settings frames"], list[Array]]:
    """Viterbi with one search for all rows, or with each row's own. Also returns the scores."""
    xs = [features[member] for member in batch.members]
    blocks = max(-(-max(map(len, xs)) // BLOCK), 1)
    x = np.split(pad_stack(xs, batch.rows, blocks * BLOCK), blocks, axis=1)
    real = pad_stack([np.ones(len(one), bool) for one in xs], batch.rows, blocks * BLOCK)
    masks = np.split(real, blocks, axis=1)
    search = shared or own
    assert search is not None
    shape = batch.rows, search.weights.shape[-2]
    nowhere = np.full((*shape, search.starts.shape[-1]), LOG_ZERO, np.float32)
    front: Any = (nowhere, np.zeros(shape, np.float32), np.zeros(shape, bool))
    scores, alphas = [], []
    for block, mask in zip(x, masks, strict=True):
        scores.append(score_batch(batch.table, block, mask, batch.owners, states))
        front, alpha = sharded(advance_rows)(shared, (own, scores[-1], mask, front))
        alphas.append(alpha)
    later, paths = np.full(shape, -1, np.int32), []
    for mask in reversed(masks):
        later, path = sharded(retrace_rows)(shared, (own, alphas.pop(), mask, later))
        paths.append(path)
    return np.concatenate(paths[::-1], axis=2), scores


def _graph(search: _Search, weight: Array) -> Any:
    return search.trellis.scaled(1 / weight[0], -weight[1] * search.starts)


def advance_rows(shared: _Search | None, rows: tuple) -> tuple[tuple, Array]:
    def row(own: Any, scores: Array, mask: Array, fronts: tuple) -> tuple[tuple, Array]:
        def setting(weight: Array, front: tuple) -> tuple[tuple, Array]:
            after, alphas = advance(_graph(search, weight), scores / weight[0], mask, Front(*front))
            return tuple(after), alphas

        search = shared or own
        return jax.vmap(setting)(search.weights, fronts)

    return jax.vmap(row)(*rows)


def retrace_rows(shared: _Search | None, rows: tuple) -> tuple[Array, Array]:
    def row(own: Any, alphas: Array, mask: Array, later: Array) -> tuple[Array, Array]:
        def setting(weight: Array, alphas: Array, later: Array) -> tuple[Array, Array]:
            return retrace(_graph(search, weight), alphas, mask, later)

        search = shared or own
        return jax.vmap(setting)(search.weights, alphas, later)

    return jax.vmap(row)(*rows)

"""MLLT's statistics over a stream of speakers."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxnorm.drivers.chunks import CHUNK, SUMMING, Chunk, Speaker, cut_speakers, each_weighted
from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.gmm.labels import labelled
from jaxnorm.numerics.linalg import symmetric
from jaxnorm.parallel.batching import group_runs, stack_items
from jaxnorm.parallel.compiling import compiled
from jaxnorm.parallel.devices import sum_batches
from jaxnorm.parallel.processes import sum_processes, total
from jaxnorm.parallel.sizes import batch_size
from jaxnorm.progress import tracked
from jaxnorm.transforms.mllt import (
    FrameSums,
    mllt_frame_sums,
    mllt_statistics,
    run_scatter,
    scatter_statistics,
)
from jaxnorm.transforms.rows import RowStatistics, check_size

_RUN, _RUNS_IN_BATCH, _RUNS_IN_CACHE = 64, 128, 8
# Frames are sorted by state in pools that give a state a few whole runs.
_POOL_PER_STATE = 4 * _RUN


def total_mllt(gmm: Gmm, speakers: Sequence[Speaker]) -> RowStatistics:
    """The statistics for `estimate_mllt`, summed over the speakers of every process."""
    states, components, dims = gmm.means.shape
    check_size(dims, dims)
    nothing = (np.zeros((0, dims), np.float32), np.zeros(0, np.int32), None)
    each = iter(tracked(speakers or [nothing], SUMMING))
    first = next(each)
    each = chain([first], each)
    is_soft = total(len(first) == 3 and np.ndim(first[1]) == 2)  # type: ignore[arg-type]
    if is_soft or 2 * components > dims:
        chunks = (chunk for _, chunk in cut_speakers(each, states, dims))
        sums = sum_batches(_sums_of_chunks, gmm, stack_items(chunks, batch_size(1)))
        return compiled(mllt_statistics)(gmm, sum_processes(sums))
    pools = _pools(each_weighted(each, states, dims), max(states * _POOL_PER_STATE, 8 * CHUNK))
    count, g = sum_processes(sum_batches(_scatter_of_runs, gmm, _runs(pools)))
    return compiled(scatter_statistics)(count, g)


def _pools(speakers: Iterable[Sequence[np.ndarray]], frames: int) -> Iterator[Chunk[np.ndarray]]:
    """Speakers joined, about that many `frames` at a time."""
    waiting: list[Sequence[np.ndarray]] = []
    held = 0
    for speaker in speakers:
        if held >= frames:
            yield Chunk(*map(np.concatenate, zip(*waiting, strict=True)))
            waiting, held = [], 0
        waiting.append(speaker)
        held += len(speaker[0])
    yield Chunk(*map(np.concatenate, zip(*waiting, strict=True)))


def _runs(pools: Iterable[Chunk[np.ndarray]]) -> Iterator[Chunk[np.ndarray]]:
    """Batches of runs that each have one state. A pool with no frames gives one with no weight."""
    size = _RUNS_IN_CACHE * batch_size(_RUNS_IN_BATCH // _RUNS_IN_CACHE)
    for x, labels, weights in pools:
        if not len(x):
            x, labels, weights = np.zeros((1, x.shape[1]), x.dtype), np.r_[0], np.zeros(1, x.dtype)
        states, entries = group_runs(labels, _RUN)
        for start in range(0, len(states), size):
            own = entries[start : start + size]
            own = np.pad(own, ((0, size - len(own)), (0, 0)), constant_values=-1)
            own_states = np.resize(states[start : start + size], size)
            yield Chunk(x.take(own, axis=0), own_states, np.where(own >= 0, weights[own], 0))


def _scatter_of_runs(gmm: Gmm, batch: Chunk[Array]) -> tuple[Array, Float[Array, "dims dims dims"]]:
    def add(g: Array, runs: Chunk[Array]) -> tuple[Array, None]:
        return g + run_scatter(gmm, *runs), None

    groups = Chunk(*(own.reshape(-1, _RUNS_IN_CACHE, *own.shape[1:]) for own in batch))
    nothing = jnp.zeros(batch.x.shape[-1:] * 3, jnp.result_type(batch.x, *gmm))
    g = symmetric(jax.lax.scan(add, nothing, groups)[0])
    return batch.weights.sum(dtype=g.dtype), g


def _sums_of_chunks(gmm: Gmm, batch: Chunk[Array]) -> FrameSums:
    x, states, weights = (array.reshape(-1, *array.shape[2:]) for array in batch)
    return mllt_frame_sums(gmm, labelled(x, states, weights, states=len(gmm.weights)))

"""The moments of labelled frames under a model, over all speakers or for each.

Entries are sorted into runs of one state, so that a run is two matrix products with one mixture.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxnorm.gmm.diagonal import Gmm, coefficients, state_means
from jaxnorm.gmm.statistics import Moments, mixture_moments, recentre
from jaxnorm.hmm.inference import take
from jaxnorm.parallel.accumulate import sum_by_key, unfused
from jaxnorm.parallel.batching import bucket, row_of
from jaxnorm.parallel.compiling import compiled
from jaxnorm.parallel.placement import added, placed, uploaded
from jaxnorm.parallel.processes import sum_processes
from jaxnorm.recognizer.acoustics.model import Density, mixtures
from jaxnorm.recognizer.acoustics.scoring import Densities
from jaxnorm.recognizer.fit import AnyFit
from jaxnorm.recognizer.front.frames import ShardedFrames
from jaxnorm.recognizer.statistics.labels import Observed
from jaxnorm.recognizer.statistics.speakers import SpeakerGroups
from jaxnorm.search.labels import FrameLabels
from jaxnorm.transforms.class_gmm import ClassGmm

# The most entries of a run. One speaker often has few frames of each state.
_RUN, _SHORT_RUN = 64, 8
_LEAST_KEYS = 1024
# Posteriors are sorted in pieces of this many entries for each row of a shard.
_ENTRIES_PER_ROW = 4


class Runs(NamedTuple):
    """Entries in the order of their keys, and the runs that they make. Unused runs come last.

    A key is a state or, by speaker, the speaker's place times the number of states plus the state.
    """

    frame: Int[Array, " entries"]
    weight: Float[Array, " entries"]
    start: Int[Array, " runs"]
    size: Int[Array, " runs"]
    key: Int[Array, " runs"]


class _Owners(NamedTuple):
    """Each row's speaker, of whom `count` are wanted from `first` on; and the model's `states`."""

    speaker: Int[Array, " rows"]
    first: np.int32
    count: np.int32  # type: ignore[assignment]
    states: np.int32


def sort_runs(
    labels: FrameLabels, owners: _Owners | None, first: Array, *, frames: int, keys: int, run: int
) -> Runs:
    """The runs of `frames` rows from the `first` on. The key `keys - 1` marks unused entries."""
    key, weight = (lax.dynamic_slice_in_dim(column, first, frames) for column in labels)
    if owners:
        place = lax.dynamic_slice_in_dim(owners.speaker, first, frames)[:, None] - owners.first
        key += place * owners.states
        weight = jnp.where((place >= 0) & (place < owners.count), weight, 0)
    # One integer holds a key and a place, which sorts several times faster than a pair would.
    entries, key = np.uint32(key.size), jnp.where(weight != 0, key, keys - 1).ravel()
    packed = lax.sort(key.astype(jnp.uint32) * entries + jnp.arange(entries, dtype=jnp.uint32))
    order = (packed % entries).astype(jnp.int32)

    bounds = jnp.searchsorted(packed, jnp.arange(keys, dtype=jnp.uint32) * entries)
    counts = -(-jnp.diff(bounds) // run)
    numbers, ends = jnp.arange(len(order) // run + keys), jnp.cumsum(counts)
    run_key = jnp.minimum(jnp.searchsorted(ends, numbers, side="right"), keys - 2)
    start = bounds[run_key] + run * (numbers - (ends - counts)[run_key])
    size = jnp.clip(bounds[run_key + 1] - start, 0, run)
    columns = first + order // weight.shape[1], take(weight.ravel(), order)
    return Runs._make((*(jnp.pad(column, (0, run)) for column in columns), start, size, run_key))


def run_moments(
    densities: Densities, x: Array, runs: Runs, *, speakers: int, run: int, full: bool
) -> Moments:
    """The E step for each of that many speakers, stacked."""
    stack = jax.vmap(mixtures)(densities.stacked())
    stack = Gmm(*(jnp.broadcast_to(leaf, (speakers, *leaf.shape[1:])) for leaf in stack))
    gmm = Gmm(*(leaf.reshape(-1, *leaf.shape[2:]) for leaf in stack))
    centres = state_means(gmm)[:, None]
    tables, shared = coefficients(gmm, centres), densities.shared

    def of_run(item: tuple[Array, Array, Array]) -> tuple[Array, ...]:
        start, size, key = item
        frames, weights = (lax.dynamic_slice_in_dim(column, start, run) for column in runs[:2])
        y = take(x, frames)
        if isinstance(shared, ClassGmm):
            y = shared.transforms.take(shared.tree.classes[key]).apply(y)
        real = jnp.arange(run) < size
        z = jnp.where(real[:, None], y - centres[key], 0)
        inputs = tables[key], z, jnp.where(real, weights, 0)
        return unfused(size > 0, lambda inputs: mixture_moments(*inputs, full=full), inputs)

    used = 0, jnp.count_nonzero(runs.size)
    sums = Moments(*sum_by_key(of_run, runs[2:], runs.key, len(tables), used))
    moments = recentre(sums, gmm.means - centres)
    moments = Moments(*(leaf.reshape(*stack.means.shape[:2], *leaf.shape[1:]) for leaf in moments))
    return moments._replace(log_likelihood=moments.log_likelihood.sum(axis=1))


def _shared_moments(density: Density, x: Array, runs: Runs, *, full: bool) -> Moments:
    stacked = run_moments(Densities(density), x, runs, speakers=1, run=_RUN, full=full)
    return row_of(stacked, 0)


def _sorted(
    data: Observed, shard: int, rows: range, owners: _Owners | None, keys: int, run: int
) -> Iterator[Runs]:
    """The runs of some rows of a shard, sorted in one or more pieces."""
    labels, keys = placed(data.labels[shard], shard), bucket(keys + 1, least=_LEAST_KEYS)
    size, entries = labels.state.shape
    frames = min(size, min(_ENTRIES_PER_ROW * size, 2**32 // keys) // entries)
    sort = compiled(sort_runs, frames=frames, keys=keys, run=run)
    for first in range(rows.start // frames * frames, max(rows.stop, rows.start + 1), frames):
        yield sort(labels, owners, np.int32(first))


def _state_runs(data: Observed, states: int, shard: int) -> Iterator[Runs]:
    return _sorted(data, shard, data.shards.rows_of(shard), None, states, _RUN)


def kept_runs(data: Observed, states: int) -> Callable[[int], list[Runs]]:
    """Each shard's runs, for several steps of EM."""
    runs = data.shards.each(lambda shard: list(_state_runs(data, states, shard)))
    return data.shards.kept(runs, frame_bytes=10).__getitem__


def sum_runs(
    density: Density,
    frames: ShardedFrames,
    runs: Callable[[int], Iterable[Runs]],
    *,
    full: bool = False,
) -> Moments:
    """The moments of this process's frames. `runs` gives those of a shard."""

    def of_shard(shard: int) -> Moments:
        inputs = uploaded(density, shard), placed(frames[shard], shard)
        return added(compiled(_shared_moments, full=full)(*inputs, one) for one in runs(shard))

    return added(frames.shards.each(of_shard))


def total_moments(density: Density, data: Observed, *, full: bool = False) -> Moments:
    """The moments of every process's frames."""
    states = len(density.gmm.means if isinstance(density, ClassGmm) else density.means)
    runs = partial(_state_runs, data, states)
    return sum_processes(sum_runs(density, data.frames, runs, full=full))


def speaker_moments(
    fit: AnyFit, data: Observed, groups: SpeakerGroups, *, full: bool = False
) -> Iterator[Moments]:
    """Each group's moments, stacked by speaker, under and about that speaker's own density."""
    shards, states = data.shards, len(fit.counts)
    run = _SHORT_RUN if shards.frames < shards.speakers * states * _RUN / 2 else _RUN

    def of_shard(speakers: range, shard: int) -> Moments:
        densities = uploaded(fit.densities(speakers.start, groups.size), shard)
        numbers = map(np.int32, (speakers.start, groups.size, states))
        owners = _Owners._make((shards.index[shard].speaker, *numbers))
        rows = shards.rows_of(shard, speakers)
        pieces = _sorted(data, shard, rows, owners, groups.size * states, run)
        moments = compiled(run_moments, speakers=groups.size, run=run, full=full)
        x = placed(data.frames[shard], shard)  # once for all the pieces, if it is streamed
        return added(moments(densities, x, runs) for runs in pieces)

    return groups.sums(of_shard)

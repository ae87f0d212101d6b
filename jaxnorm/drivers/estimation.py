"""Estimate transforms from speakers of any length, with one compilation per model shape.

A speaker is `(x, states, weights)` as NumPy arrays, where `weights` may be None. Speakers are read
one after another, so the sequence may load them on demand.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial, reduce
from itertools import groupby
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from jaxnorm.errors import InputError, some, warn
from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.gmm.statistics import Moments
from jaxnorm.parallel.batching import pad_stack, stack_items
from jaxnorm.parallel.devices import Kernel, map_batches, sum_batches, whole_shards
from jaxnorm.parallel.processes import sum_processes
from jaxnorm.progress import tracked
from jaxnorm.transforms.affine import Affine, Estimate, Status
from jaxnorm.transforms.fmllr import accumulate_fmllr, estimate_fmllr
from jaxnorm.transforms.frames import check_frames
from jaxnorm.transforms.lda import Lda, LdaStatistics, accumulate_lda, mean_scatter
from jaxnorm.transforms.mllt import FrameSums, mllt_frame_sums, mllt_statistics
from jaxnorm.transforms.rows import RowStatistics
from jaxnorm.transforms.sat import (
    SatStatistics,
    accumulate_sat,
    moved_moments,
    update_sat_means,
    update_sat_variances,
)
from jaxnorm.transforms.structure import block_width, requested_status

T = TypeVar("T")
Speaker = tuple[np.ndarray, np.ndarray, np.ndarray | None]

_CHUNK = 4096  # frames in one call
_GROUP = 8  # speakers solved together
_GROUP_ENTRIES = 2**22  # unless their statistics would hold more than this
_SUMMING = "statistics of speakers"


class _Chunk(NamedTuple, Generic[T]):
    """Frames padded to one length. A kernel gets a stack of chunks."""

    x: T
    states: T
    weights: T


class _Settings(NamedTuple, Generic[T]):
    """The options of `estimate_fmllr` that may differ between speakers."""

    prior: T
    min_count: T | None


def estimate_speakers(
    gmm: Gmm,
    speakers: Sequence[Speaker],
    *,
    structure: str = "full",
    blocks: int = 1,
    prior: ArrayLike = 0.0,
    min_count: ArrayLike | None = None,
    sweeps: int = 40,
) -> Estimate:
    """Each speaker's fMLLR transform, stacked. `prior` and `min_count` may be one per speaker."""
    states, _, dims = gmm.means.shape
    if not len(speakers):
        raise InputError("there are no speakers to estimate transforms for")
    kept = {Status.FULL: 1, Status.BLOCK: blocks}.get(requested_status(structure), dims)
    stats = _per_speaker(_fmllr_rows, gmm, speakers, states, dims, blocks=kept)

    def for_each(value: ArrayLike) -> Float[np.ndarray, " speakers"]:
        return np.broadcast_to(np.asarray(value, np.float32), len(speakers))

    settings = _Settings(for_each(prior), None if min_count is None else for_each(min_count))
    items = (
        (own, jax.tree.map(lambda values, i=index: values[i], settings))
        for index, own in enumerate(stats)
    )
    entries = dims * (block_width(dims, kept) + 1) ** 2
    group = min(_GROUP, _GROUP_ENTRIES // entries)
    batches = stack_items(items, whole_shards(group))
    estimates = map_batches(
        _solve_rows, None, batches, structure=structure, blocks=max(blocks, kept), sweeps=sweeps
    )
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(speakers)], *estimates)


def total_mllt(gmm: Gmm, speakers: Sequence[Speaker]) -> RowStatistics:
    """The statistics for `estimate_mllt`, summed over the speakers of every process."""
    states, _, dims = gmm.means.shape
    nothing = (np.zeros((0, dims), np.float32), np.zeros(0, np.int32), None)
    each = tracked(speakers or [nothing], _SUMMING)
    chunks = (chunk for _, chunk in _chunks(each, states, dims))
    sums = sum_batches(_mllt_rows, gmm, stack_items(chunks, whole_shards(1)))
    return mllt_statistics(gmm, sum_processes(sums))


def total_lda(speakers: Sequence[Speaker], classes: int) -> LdaStatistics:
    """The statistics for `estimate_lda`, summed over the speakers of every process.

    A process with no speakers of its own passes one that has no frames.
    """
    if not len(speakers):
        raise InputError("there are no speakers to estimate LDA from")
    dims = speakers[0][0].shape[-1]
    chunks = (chunk for _, chunk in _chunks(speakers, classes, dims))
    first = next((x[w != 0] for x, _, w in chunks if w.any()), np.zeros((0, dims), np.float32))
    point, frames = sum_processes((first.sum(axis=0), np.float32(len(first))))
    centre = (point / max(frames, 1)).astype(first.dtype)
    total: LdaStatistics | None = None
    for own in _per_speaker(_lda_rows, centre, speakers, classes, dims, classes=classes):
        # A speaker's class means are known only once all of its chunks are in.
        own = own._replace(mean_scatter=mean_scatter(own.counts, own.sums))
        wide = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), own)
        total = wide if total is None else _add(total, wide)
    return sum_processes(jax.tree.map(lambda leaf: leaf.astype(own.sums.dtype), total))


def sat_update(
    gmm: Gmm,
    speakers: Sequence[tuple[Moments, Affine]],
    classes: np.ndarray,
    *,
    variance_floor: float = 0.0,
    smoothing: float = 0.0,
    min_count: float = 0.0,
) -> Gmm:
    """One ML-SAT or DSAT update of means, then variances, over the speakers of every process.

    A speaker is moments about its adapted means, and its transform for each class. Each process
    needs one, if only with empty moments. The options are those of `update_sat_variances`.
    """

    def total(kernel: Kernel[T], shared: Gmm | Array) -> T:
        batches = stack_items(tracked(speakers, _SUMMING), whole_shards(_GROUP))
        return sum_processes(sum_batches(kernel, (shared, classes), batches))

    new = update_sat_means(gmm, total(_sat_rows, gmm), min_count=min_count)
    moved = total(_moved_rows, new.means - gmm.means)
    return update_sat_variances(
        new, moved, variance_floor=variance_floor, smoothing=smoothing, min_count=min_count
    )


def warn_backed_off(
    estimate: Estimate, names: Sequence[str], *, structure: str = "full", method: str = "fMLLR"
) -> None:
    """Name the speakers whose transform, or any of whose transforms, is less than `structure`."""
    worst = np.reshape(estimate.status, (len(names), -1)).max(axis=1)
    counts = np.reshape(estimate.count, (len(names), -1)).sum(axis=1)
    for status in list(Status)[requested_status(structure) + 1 :]:
        named = [
            f"{name} ({counts[i]:.0f} frames)" for i, name in enumerate(names) if worst[i] == status
        ]
        if named:
            warn(
                f"{method} backed off from {structure} to {status.name.lower()} for {some(named)}: "
                "the frames are too few or too alike"
            )


def check_lda(lda: Lda) -> None:
    """Refuse a projection wider than the classes with frames allow, and warn of a floor."""
    dims, inputs = lda.transform.matrix.shape
    if dims >= lda.classes:
        raise InputError(
            f"LDA cannot give {dims} dimensions, as only {lda.classes} classes have frames; "
            "ask for fewer dimensions than that"
        )
    if lda.floored:
        warn(
            f"LDA floored the within-class scatter in {lda.floored} of {inputs} directions: "
            "some features are constant or combinations of others, or frames are too few"
        )


def _chunks(
    speakers: Iterable[Speaker], states: int, dims: int
) -> Iterator[tuple[int, _Chunk[np.ndarray]]]:
    """Each speaker's frames in at least one padded chunk, with the speaker's index."""
    for index, speaker in enumerate(speakers):
        try:
            arrays = _weighted_frames(speaker, states, dims)
        except InputError as error:
            raise InputError(f"speaker {index}: {error}") from None
        for start in range(0, max(len(arrays[0]), 1), _CHUNK):
            parts = (array[start : start + _CHUNK] for array in arrays)
            yield index, _Chunk(*(pad_stack([part], 1, _CHUNK)[0] for part in parts))


def _weighted_frames(speaker: Speaker, states: int, dims: int) -> tuple[np.ndarray, ...]:
    """The frames that have weight, checked."""
    x, labels = np.asarray(speaker[0]), np.asarray(speaker[1])
    check_frames(x.shape, len(labels), dims)
    x = x.astype(np.result_type(x, np.float32), copy=False)
    weights = np.ones(len(x), x.dtype) if speaker[2] is None else np.asarray(speaker[2], x.dtype)
    if weights.shape != labels.shape:
        raise InputError(f"there are {weights.size} frame weights for {len(x)} frames")
    finite = np.isfinite(x)
    if not finite.all() and (bad := ~finite & (weights != 0)[:, None]).any():
        frame, dim = np.argwhere(bad)[0]
        raise InputError(f"frame {frame}, dimension {dim} is {x[frame, dim]}; repair or remove it")
    if not weights.all():
        x, labels, weights = (array[weights != 0] for array in (x, labels, weights))
    if len(labels) and not 0 <= labels.min() <= labels.max() < states:
        raise InputError(
            f"the labels run from {labels.min()} to {labels.max()}, outside 0 to {states - 1}; "
            "use the model that it was made with"
        )
    return x, labels.astype(np.int32), weights


def _add(a: T, b: T) -> T:
    return jax.tree.map(np.add, a, b)


def _per_speaker(
    kernel: Kernel[T],
    shared: Gmm | np.ndarray,
    speakers: Sequence[Speaker],
    states: int,
    dims: int,
    **static: int,
) -> Iterator[T]:
    """The kernel's rows, one for each chunk, summed within each speaker."""
    owners: list[int] = []

    def chunks() -> Iterator[_Chunk[np.ndarray]]:
        for index, chunk in _chunks(tracked(speakers, _SUMMING), states, dims):
            owners.append(index)
            yield chunk

    size = whole_shards(1)
    outputs = map_batches(kernel, shared, stack_items(chunks(), size), **static)
    rows = (jax.tree.map(lambda a, i=i: a[i], output) for output in outputs for i in range(size))
    # A row is drawn before its owner, which is listed by then unless the row is padding.
    for _, owned in groupby(zip(rows, owners, strict=False), key=lambda pair: pair[1]):
        yield reduce(_add, (row for row, _ in owned))


def _fmllr_rows(gmm: Gmm, batch: _Chunk[Array], *, blocks: int) -> RowStatistics:
    return jax.lax.map(lambda chunk: accumulate_fmllr(gmm, *chunk, blocks=blocks), batch)


def _solve_rows(
    _: None,
    batch: tuple[RowStatistics, _Settings[Array]],
    *,
    structure: str,
    blocks: int,
    sweeps: int,
) -> Estimate:
    estimate = partial(estimate_fmllr, structure=structure, blocks=blocks, sweeps=sweeps)

    def solve(stats: RowStatistics, settings: _Settings[Array]) -> Estimate:
        return estimate(stats, prior=settings.prior, min_count=settings.min_count)

    return jax.vmap(solve)(*batch)


def _mllt_rows(gmm: Gmm, batch: _Chunk[Array]) -> FrameSums:
    return mllt_frame_sums(gmm, *(array.reshape(-1, *array.shape[2:]) for array in batch))


def _sat_rows(
    shared: tuple[Gmm, Int[Array, " states"]], batch: tuple[Moments, Affine]
) -> SatStatistics:
    gmm, classes = shared
    return accumulate_sat(gmm, *batch, classes)


def _moved_rows(
    shared: tuple[Float[Array, "states components dims"], Int[Array, " states"]],
    batch: tuple[Moments, Affine],
) -> Moments:
    step, classes = shared
    return moved_moments(step, *batch, classes)


def _lda_rows(
    centre: Float[Array, " dims"], batch: _Chunk[Array], *, classes: int
) -> LdaStatistics:
    return jax.vmap(partial(accumulate_lda, classes=classes, centre=centre))(*batch)

"""Context and affine transforms as one kernel, so that spliced frames are never kept."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from jaxnorm.drivers.chunks import row_of
from jaxnorm.features.context import delta_taps
from jaxnorm.numerics.precision import einsum
from jaxnorm.numerics.runs import ranks_in_runs
from jaxnorm.parallel.devices import sharded
from jaxnorm.parallel.sizes import batch_size
from jaxnorm.parallel.threads import threaded
from jaxnorm.progress import tracked
from jaxnorm.recognizer.front.chain import Step
from jaxnorm.recognizer.front.overrides import Overrides
from jaxnorm.recognizer.front.speech import Features, Speech
from jaxnorm.recognizer.front.stacked import Stacked
from jaxnorm.transforms.affine import Affine

_ROW, _MOST_ROWS, _BATCH_VALUES = 512, 16, 2**21
_GROUP_FRAMES = 2**15
_DELTA_WINDOW = 2


class FrameMap(NamedTuple):
    """Deltas or splicing, if any, and then `transforms`, each for all or stacked by speaker."""

    deltas: int = 0
    splice: int = 0
    transforms: tuple[Affine, ...] = ()

    @property
    def reach(self) -> int:
        return _DELTA_WINDOW * self.deltas + self.splice

    @property
    def is_identity(self) -> bool:
        return not (self.reach or self.transforms)

    def width(self, dims: int) -> int:
        """That of the frames in their context."""
        return dims * (1 + self.deltas) * (1 + 2 * self.splice)

    def dims(self, dims: int) -> int:
        return self.transforms[-1].bias.shape[-1] if self.transforms else self.width(dims)


class FramewiseStep(Step):
    """A step that the workspace can fold into one `FrameMap` with its neighbours."""

    @property
    @abstractmethod
    def frame_map(self) -> FrameMap: ...

    def apply(self, features: Features, speech: Speech, overrides: Overrides) -> Features:
        return mapped(self.frame_map, Stacked.of(features), speech).parts


def folded(steps: Sequence[Step]) -> tuple[int, FrameMap]:
    """How many of the steps must be applied first, and the map that does the others."""
    count, whole = len(steps), FrameMap()
    while count and not whole.reach and isinstance(step := steps[count - 1], FramewiseStep):
        own = step.frame_map
        count, whole = count - 1, own._replace(transforms=own.transforms + whole.transforms)
    return count, whole


def mapped(frame_map: FrameMap, source: Stacked, speech: Speech) -> Stacked:
    """Every utterance under the map."""
    target = Stacked(source.lengths.tolist(), frame_map.dims(source.x.shape[1]))

    def fill(group: range) -> None:
        place = slice(*source.bounds[[group.start, group.stop]])
        target.x[place] = map_frames(frame_map, source, np.array(group), speech.speaker)

    groups = list(in_groups(source.lengths))
    for _ in tracked(threaded(fill, groups), "transforming features", len(groups)):
        pass
    return target


def in_groups(lengths: Int[np.ndarray, " items"], frames: int = _GROUP_FRAMES) -> Iterator[range]:
    """Neighbouring items, of about that many `frames` together."""
    firsts = np.flatnonzero(np.diff((np.cumsum(lengths) - lengths) // frames, prepend=-1)).tolist()
    return map(range, firsts, [*firsts[1:], len(lengths)])


def map_frames(
    frame_map: FrameMap,
    source: Stacked,
    members: Int[np.ndarray, " members"],
    speaker: Int[np.ndarray, " utterances"],
) -> Float[np.ndarray, "frames dims"]:
    """The frames of some utterances under the map, end to end."""
    members, dims = members[source.lengths[members] > 0], source.x.shape[1]
    if not len(members):
        return np.zeros((0, frame_map.dims(dims)), np.float32)
    if not any(own.bias.ndim > 1 for own in frame_map.transforms):
        speaker = np.zeros_like(speaker)
    places, owners, kept = _rows(source, members, speaker[members], frame_map.reach)
    distinct, owners = np.unique(owners, return_inverse=True)
    transforms = _composed(frame_map.transforms, distinct)
    rows = batch_size(min(_BATCH_VALUES // (_ROW * frame_map.width(dims)), _MOST_ROWS))
    kernel = sharded(_map_rows, deltas=frame_map.deltas)
    outputs = []
    for start in range(0, len(places), rows):
        own = np.minimum(np.arange(start, start + rows), len(places) - 1)
        batch = source.x.take(places[own], axis=0), transforms and row_of(transforms, owners[own])
        outputs.append(kernel(None, batch))
    return np.concatenate(outputs).reshape(-1, frame_map.dims(dims))[: len(kept)][kept]


def _rows(
    source: Stacked, members: np.ndarray, speakers: np.ndarray, reach: int
) -> tuple[Int[np.ndarray, "rows row+context"], Int[np.ndarray, " rows"], np.ndarray]:
    """The places of each row's frames in `source`, its speaker, and which outputs are real.

    Utterances follow each other, with their end frames repeated, and a speaker starts a new row.
    """
    lengths = source.lengths[members]
    spans, firsts = lengths + 2 * reach, np.flatnonzero(np.diff(speakers, prepend=-1))
    spans[np.append(firsts[1:], len(spans)) - 1] += -np.add.reduceat(spans, firsts) % _ROW
    utterance, place = np.repeat(np.arange(len(spans)), spans), ranks_in_runs(spans)
    stream = source.bounds[members][utterance] + np.clip(place - reach, 0, lengths[utterance] - 1)
    rows = sliding_window_view(np.pad(stream, (0, 2 * reach)), _ROW + 2 * reach)[::_ROW]
    return rows, speakers[utterance[::_ROW]], place < lengths[utterance]


def _composed(transforms: Sequence[Affine], speakers: np.ndarray) -> Affine | None:
    """One for each of the speakers."""
    if not transforms:
        return None
    matrix, bias = _of_speakers(transforms[0], speakers)
    for transform in transforms[1:]:
        outer, shift = _of_speakers(transform, speakers)
        matrix, bias = outer @ matrix, np.einsum("sij,sj->si", outer, bias) + shift
    return Affine._make(np.asarray(leaf, np.float32) for leaf in (matrix, bias))


def _of_speakers(transform: Affine, speakers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    matrix, bias = map(np.asarray, transform)
    if bias.ndim == 1:
        matrix, bias, speakers = matrix[None], bias[None], 0 * speakers
    return matrix[speakers].astype(float), bias[speakers].astype(float)


def _map_rows(
    _: None, batch: tuple[Array, Affine | None], *, deltas: int
) -> Float[Array, "rows row dims"]:
    x, transforms = batch
    near = [x[:, start : start + _ROW] for start in range(x.shape[1] - _ROW + 1)]
    if deltas:
        taps = delta_taps(deltas, _DELTA_WINDOW).tolist()
        near = [reduce(jnp.add, map(jnp.multiply, row, near)) for row in taps]
    wide = jnp.concatenate(near, axis=2)
    if transforms is None:
        return wide
    return einsum("rtd,red->rte", wide, transforms.matrix) + transforms.bias[:, None]

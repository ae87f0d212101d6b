"""Frames labelled with states, hard or soft, and their moments under a model."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxnorm.gmm.statistics import Moments, accumulate_runs
from jaxnorm.parallel.batching import group_runs
from jaxnorm.parallel.devices import sum_batches, whole_shards
from jaxnorm.parallel.processes import sum_processes
from jaxnorm.recognizer.model import Density, mixtures
from jaxnorm.transforms.class_gmm import ClassGmm

# Each utterance's unit at each frame, or -1 where it has none.
Alignment = list[Int[np.ndarray, " frames"]]
Frames = Float[np.ndarray, "frames dims"]
Runs = tuple[Any, Any, Any]


class Labels(NamedTuple):
    """`frame` counts through all utterances, end to end. A frame may have several entries."""

    frame: Int[np.ndarray, " entries"]
    state: Int[np.ndarray, " entries"]
    weight: Float[np.ndarray, " entries"]

    @staticmethod
    def of(units: Int[np.ndarray, " frames"], tying: Int[np.ndarray, " units"]) -> "Labels":
        frame = np.flatnonzero(units >= 0)
        return Labels(frame, tying[units[frame]], np.ones(len(frame), np.float32))

    @staticmethod
    def join(parts: Sequence["Labels"]) -> "Labels":
        return Labels(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, entries: np.ndarray) -> "Labels":
        return Labels(*(column[entries] for column in self))

    def by(self, owner: Int[np.ndarray, " frames"], owners: int) -> list["Labels"]:
        """The entries of each owner of frames, such as a speaker."""
        own = owner[self.frame]
        ends = np.cumsum(np.bincount(own, minlength=owners))
        return [self.take(part) for part in np.split(np.argsort(own, kind="stable"), ends[:-1])]


def sort_runs(x: Frames, labels: Labels, *, length: int = 64, rows: int = 256) -> Iterator[Runs]:
    """The entries as batches for `accumulate_runs`: at least one, and all of one shape."""
    states, entries = group_runs(labels.state, length)
    rows = whole_shards(rows)
    frame, weight = np.append(labels.frame, 0), np.append(labels.weight, np.float32(0))
    x = x if len(x) else np.zeros((1, x.shape[1]), x.dtype)
    for start in range(0, max(len(states), 1), rows):
        own = entries[start : start + rows]
        own = np.pad(own, ((0, rows - len(own)), (0, 0)), constant_values=-1)
        yield x.take(frame[own], axis=0), np.resize(states[start : start + rows], rows), weight[own]


def sum_runs(density: Density, runs: Iterable[Runs], *, full: bool = False) -> Moments:
    """The moments of every process's runs."""
    return sum_processes(sum_batches(_accumulate, density, runs, full=full))


def total_moments(density: Density, x: Frames, labels: Labels, *, full: bool = False) -> Moments:
    # Full moments are large, so they come in fewer, larger batches.
    return sum_runs(density, sort_runs(x, labels, rows=1024 if full else 256), full=full)


def speaker_moments(density: Density, x: Frames, labels: Labels, *, full: bool = False) -> Moments:
    """The moments of one speaker, who has few frames of each state."""
    return sum_batches(_accumulate, density, sort_runs(x, labels, length=8, rows=1024), full=full)


def _accumulate(density: Density, runs: Runs, *, full: bool) -> Moments:
    x, states, weights = runs
    if isinstance(density, ClassGmm):
        x = density.transforms.take(density.tree.classes[states]).apply(x)
    return accumulate_runs(mixtures(density), x, states, weights, full=full)

"""The moments of labelled frames under a model."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxnorm.gmm.statistics import Moments, accumulate_runs
from jaxnorm.hmm.graph import Tensor
from jaxnorm.parallel.batching import group_runs
from jaxnorm.parallel.devices import sum_batches, whole_shards
from jaxnorm.parallel.processes import sum_processes
from jaxnorm.recognizer.model import Density, mixtures
from jaxnorm.search.labels import Labels
from jaxnorm.transforms.class_gmm import ClassGmm

Frames = Float[np.ndarray, "frames dims"]


class Runs(NamedTuple):
    """A batch of frames, in runs that share a state."""

    x: Float[Tensor, "runs frames dims"]
    states: Int[Tensor, " runs"]
    weights: Float[Tensor, "runs frames"]


def sort_runs(x: Frames, labels: Labels, *, length: int = 64, rows: int = 256) -> Iterator[Runs]:
    """The entries as batches for `accumulate_runs`: at least one, and all of one shape."""
    states, entries = group_runs(labels.state, length)
    rows = whole_shards(rows)
    frame, weight = np.append(labels.frame, 0), np.append(labels.weight, np.float32(0))
    x = x if len(x) else np.zeros((1, x.shape[1]), x.dtype)
    for start in range(0, max(len(states), 1), rows):
        own = entries[start : start + rows]
        own = np.pad(own, ((0, rows - len(own)), (0, 0)), constant_values=-1)
        own_states = np.resize(states[start : start + rows], rows)
        yield Runs(x.take(frame[own], axis=0), own_states, weight[own])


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

"""The moments of labelled frames under a model. The frames and the sums stay on the device."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxnorm.gmm.statistics import Moments, add_runs, moment_shapes
from jaxnorm.parallel.batching import group_runs
from jaxnorm.parallel.devices import add_batches, sharded, split_over_devices, to_every_device
from jaxnorm.parallel.processes import sum_processes
from jaxnorm.parallel.sizes import batch_size
from jaxnorm.parallel.threads import workers
from jaxnorm.recognizer.acoustics.model import Density, mixtures
from jaxnorm.search.labels import Labels
from jaxnorm.transforms.class_gmm import ClassGmm

Frames = Float[Array, "frames dims"]


class Runs(NamedTuple):
    """A batch of runs that each share a state, as places in `x`, with -1 for padding.

    Without `weights`, every frame has weight 1.
    """

    x: Frames
    places: Int[Array, "runs frames"]
    states: Int[Array, " runs"]
    weights: Float[Array, "runs frames"] | None


def sort_runs(x: Frames, labels: Labels, *, length: int = 64, rows: int = 1024) -> list[Runs]:
    """The entries in batches of one shape. `x` is on every device already."""
    states, entries = group_runs(labels.state, length)
    rows, is_hard = batch_size(rows), bool((labels.weight == 1).all())
    # Equal shares, and as many for each lane.
    count = min(-(-len(states) // (rows * _lanes())) * _lanes(), len(states))
    batches = []
    for share in np.array_split(np.arange(len(states)), count) if count else ():
        own = entries[share]
        own = np.pad(own, ((0, rows - len(own)), (0, 0)), constant_values=-1)
        places = np.where(own >= 0, labels.frame[own], -1).astype(np.int32)
        weights = None if is_hard else labels.weight[own].astype(np.float32)
        own_states = np.resize(states[share], rows)
        batches.append(Runs._make((x, *split_over_devices((places, own_states, weights)))))
    return batches


def sum_runs(density: Density, runs: Sequence[Runs], *, full: bool = False) -> Moments:
    """The moments of every process's runs."""
    count = _lanes()
    return sum_processes(_added(density, [runs[lane::count] for lane in range(count)], full))


def _lanes() -> int:
    return workers() if jax.default_backend() == "cpu" else 1


def total_moments(density: Density, x: Frames, labels: Labels, *, full: bool = False) -> Moments:
    return sum_runs(density, sort_runs(x, labels), full=full)


def speaker_moments(density: Density, x: Frames, labels: Labels, *, full: bool = False) -> Moments:
    """The moments of one speaker, who has few frames of each state."""
    return jax.device_get(_added(density, [sort_runs(x, labels, length=8)], full))


def _added(density: Density, lanes: Sequence[Sequence[Runs]], full: bool) -> Moments:
    shapes = moment_shapes(mixtures(density), full=full)
    like = Moments._make(jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes)
    return add_batches(_add, to_every_device(density), list(map(_gathered, lanes)), like)


def _gathered(batches: Iterable[Runs]) -> Iterator[tuple[Array, Array, Array]]:
    """A program of its own does this, so that the costly one does not follow the corpus's size."""
    for x, places, states, weights in batches:
        frames, own_weights = sharded(_gather)(x, (places, weights))
        yield frames, states, own_weights


def _gather(x: Frames, batch: tuple[Array, Array | None]) -> tuple[Array, Array]:
    places, weights = batch
    frames = x.at[jnp.maximum(places, 0)].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return frames, jnp.where(places >= 0, 1 if weights is None else weights, 0).astype(x.dtype)


def _add(density: Density, batch: tuple[Array, Array, Array], total: Moments) -> Moments:
    x, states, weights = batch
    if isinstance(density, ClassGmm):
        x = density.transforms.take(density.tree.classes[states]).apply(x)

    def add_all(total: Moments, *runs: Array) -> Moments:
        return add_runs(total, mixtures(density), *runs)

    def add_each(total: Moments, *runs: Array) -> Moments:
        """One run at a time stays in a CPU's cache, and the padding at the end is skipped."""

        def add_one(run: Array, sums: Moments) -> Moments:
            return add_all(sums, *(own[run][None] for own in runs))

        numbers = jnp.arange(1, len(runs[2]) + 1)
        last = jnp.max(numbers, where=(runs[2] != 0).any(axis=1), initial=0)
        return jax.lax.fori_loop(0, last, add_one, total)

    return jax.lax.platform_dependent(total, x, states, weights, cpu=add_each, default=add_all)

"""Put arrays on the device of a shard, work on shards side by side, and add their results."""

import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxnorm.parallel import sizes
from jaxnorm.parallel.compiling import compiled
from jaxnorm.parallel.threads import threaded, workers

T = TypeVar("T")
Item = TypeVar("Item")


def shard_threads() -> int:
    """Steps on shards hold no collectives, so each device may have a thread of its own.

    Each thread holds a shard in memory. An accelerator has two: one runs while the next is sent.
    """
    devices = jax.local_device_count()
    return max(workers(), devices) if sizes.on_cpu() else 2 * devices


def side_by_side(work: Callable[[Item], T], items: Iterable[Item]) -> Iterator[T]:
    """`map`, with each result complete, so that only a few are ever under way."""

    def finished(item: Item) -> T:
        return jax.block_until_ready(work(item))

    return threaded(finished, items, threads=shard_threads())


def added(trees: Iterable[T]) -> T:
    """Their sum, on the device of the first."""

    def add(total: T, more: T) -> T:
        return compiled(_add)(total, beside(total, more))

    return reduce(add, trees)


def _add(total: T, more: T) -> T:
    return jax.tree.map(jnp.add, total, more)


def beside(other: object, tree: T) -> T:
    """`tree`, `uploaded` to the device that holds `other`."""
    leaf = jax.tree.leaves(other)[0]
    devices = leaf.devices() if isinstance(leaf, jax.Array) else jax.local_devices()[:1]
    return uploaded(tree, jax.local_devices().index(*devices))


def _device(shard: int) -> jax.Device | None:
    devices = jax.local_devices()
    return devices[shard % len(devices)] if len(devices) > 1 else None


def placed(tree: T, shard: int) -> T:
    """A shard's arrays, on its device. A CPU uses aligned ones where they lie."""
    return jax.device_put(tree, _device(shard), may_alias=True)


def filled(shapes: T, value: int, shard: int) -> T:
    """Arrays of one value, made on a shard's device."""
    leaves, structure = jax.tree.flatten(shapes)
    make = compiled(_filled, forms=tuple((leaf.shape, leaf.dtype) for leaf in leaves))
    return jax.tree.unflatten(structure, make(placed(np.int32(value), shard)))


def _filled(value: Array, *, forms: tuple[tuple[tuple[int, ...], np.dtype], ...]) -> list[Array]:
    return [jnp.full(shape, value, dtype) for shape, dtype in forms]


class Spares:
    """The working arrays of the latest calls. Fresh ones would cost a CPU a fault for each page."""

    def __init__(self) -> None:
        self._latest: deque[tuple[object, Any]] = deque(maxlen=shard_threads())
        self._lock = threading.Lock()

    def take(self, shapes: T, shard: int) -> T:
        """Arrays on a shard's device, which hold zeros or what an earlier call left."""
        with self._lock:
            for place, (form, arrays) in enumerate(self._latest):
                if form == self._form(shapes, shard):
                    del self._latest[place]
                    return arrays
            self._latest.clear()  # first, to make room
        return filled(shapes, 0, shard)

    def put(self, arrays: object, shard: int) -> None:
        with self._lock:
            self._latest.append((self._form(arrays, shard), arrays))

    @staticmethod
    def _form(tree: object, shard: int) -> object:
        return _device(shard), [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(tree)]


_UPLOADS: dict[tuple[int, jax.Device | None], Array] = {}
_UPLOADING = threading.Lock()


def uploaded(tree: T, shard: int = 0) -> T:
    """What all shards share, such as a model, on the device of one.

    A NumPy array goes to a device once, and stays there while it lives. So it must not change.
    """
    device = _device(shard)

    def upload(leaf: object) -> object:
        if isinstance(leaf, jax.Array) and device:
            return jax.device_put(leaf, device)
        if not isinstance(leaf, np.ndarray):
            return leaf
        with _UPLOADING:
            if (key := (id(leaf), device)) not in _UPLOADS:
                # A CPU would use the array where it lies, and so keep it alive for ever.
                _UPLOADS[key] = jax.device_put(leaf.copy(), device)
                weakref.finalize(leaf, _UPLOADS.pop, key)
            return _UPLOADS[key]

    return jax.tree.map(upload, tree)

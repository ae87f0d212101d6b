"""Run batches on every device, and sum statistics over devices and processes.

A kernel is `kernel(shared, batch, **static)`. `shared` goes whole to every device, and the leading
axis of `batch` is split between them. Each process holds its own speakers, so only sums cross
between processes.
"""

import os
import zlib
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

T = TypeVar("T")
U = TypeVar("U")
Kernel = Callable[..., Any]

_AXIS = "shards"
_MOST_THREADS = 8


def threaded(function: Callable[[T], U], items: Iterable[T]) -> Iterator[U]:
    """`map`, in order, with a few items in flight.

    XLA runs a scan on one core, so concurrent batches are what fills a CPU. With several devices
    the work stays on one thread, as collectives must start in the same order on each.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    workers = min(cores or 1, _MOST_THREADS) if jax.local_device_count() == 1 else 1
    x64 = bool(jax.config.read("jax_enable_x64"))

    def call(item: T) -> U:
        with jax.enable_x64(x64):  # the setting is local to a thread
            return function(item)

    with ThreadPoolExecutor(workers) as pool:
        pending: deque[Future[U]] = deque()
        for item in items:
            pending.append(pool.submit(call, item))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def whole_shards(items: int) -> int:
    """The least batch size from `items` up that splits evenly between the local devices."""
    devices = jax.local_device_count()
    return -(-max(items, 1) // devices) * devices


@cache
def sharded(kernel: Kernel, *, summed: bool = False, **static: Hashable) -> Kernel:
    """The jitted kernel. Its outputs are concatenated over devices, or added if `summed`."""
    bound = partial(kernel, **static)
    if jax.local_device_count() == 1:
        return jax.jit(bound)
    whole, split = PartitionSpec(), PartitionSpec(_AXIS)
    return jax.jit(
        jax.shard_map(
            (lambda *args: jax.lax.psum(bound(*args), _AXIS)) if summed else bound,
            mesh=Mesh(np.array(jax.local_devices()), (_AXIS,)),
            in_specs=(whole, split),
            out_specs=whole if summed else split,
            check_vma=False,
        )
    )


def map_batches(
    kernel: Kernel, shared: Any, batches: Iterable[Any], **static: Any
) -> Iterator[Any]:
    """The kernel's output for each batch, as NumPy arrays."""
    run, shared = sharded(kernel, **static), jax.device_put(shared)
    return threaded(lambda batch: jax.device_get(run(shared, batch)), batches)


def sum_batches(kernel: Kernel, shared: Any, batches: Iterable[Any], **static: Any) -> Any:
    """The sum of the kernel's outputs over this process's batches, of which there must be one."""
    outputs = map_batches(kernel, shared, batches, summed=True, **static)
    first = next(outputs)
    # Sums over a whole corpus outgrow float32; one batch's do not.
    total = jax.tree.map(lambda leaf: np.array(leaf, np.float64), first)
    for output in outputs:
        jax.tree.map(lambda into, leaf: np.add(into, leaf, out=into), total, output)
    return jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), total, first)


def sum_processes(tree: T) -> T:
    """The sum of every process's `tree`. All must call this, with the same shapes."""
    if jax.process_count() == 1:
        return tree
    one_each = {device.process_index: device for device in jax.devices()}
    mesh = Mesh(np.array([one_each[index] for index in sorted(one_each)]), (_AXIS,))
    split = NamedSharding(mesh, PartitionSpec(_AXIS))
    stacked = jax.tree.map(
        lambda leaf: jax.make_array_from_process_local_data(split, np.asarray(leaf)[None]), tree
    )
    total = jax.jit(_sum_leading, out_shardings=NamedSharding(mesh, PartitionSpec()))(stacked)
    return jax.tree.map(lambda leaf: np.asarray(leaf.addressable_data(0)), total)


def _sum_leading(tree: T) -> T:
    return jax.tree.map(lambda leaf: leaf.sum(axis=0), tree)


def gather_bytes(data: bytes) -> list[bytes]:
    """Every process's `data`, in process order."""
    if jax.process_count() == 1:
        return [data]
    packed = np.frombuffer(zlib.compress(data), np.uint8)
    sizes = multihost_utils.process_allgather(np.int32(len(packed)))
    rows = multihost_utils.process_allgather(np.pad(packed, (0, sizes.max() - len(packed))))
    return [zlib.decompress(row[:size].tobytes()) for row, size in zip(rows, sizes, strict=True)]


def own_share(speakers: Sequence[T]) -> Sequence[T]:
    """The speakers that this process reads."""
    return speakers[jax.process_index() :: jax.process_count()]

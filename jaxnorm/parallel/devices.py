"""Run batches on every local device.

A kernel is `kernel(shared, batch, **static)`. `shared` goes whole to every device, and the leading
axis of `batch` is split between them.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import cache, partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxnorm.parallel.threads import threaded

Output = TypeVar("Output")
Kernel = Callable[..., Output]

_AXIS = "shards"


def whole_shards(items: int) -> int:
    """The least batch size from `items` up that splits evenly between the local devices."""
    devices = jax.local_device_count()
    return -(-max(items, 1) // devices) * devices


@cache
def sharded(kernel: Kernel[Any], *, summed: bool = False, **static: Hashable) -> Kernel[Any]:
    """The jitted kernel. Its outputs are concatenated over devices, or added if `summed`."""
    bound = partial(kernel, **static)
    if jax.local_device_count() == 1:
        return jax.jit(bound)
    whole, split = PartitionSpec(), PartitionSpec(_AXIS)
    on_one_device = (lambda *args: jax.lax.psum(bound(*args), _AXIS)) if summed else bound
    on_all_devices = jax.shard_map(
        on_one_device,
        mesh=Mesh(np.array(jax.local_devices()), (_AXIS,)),
        in_specs=(whole, split),
        out_specs=whole if summed else split,
        check_vma=False,
    )
    return jax.jit(on_all_devices)


def map_batches(
    kernel: Kernel[Output], shared: Any, batches: Iterable[Any], **static: Hashable
) -> Iterator[Output]:
    """The kernel's output for each batch, as NumPy arrays."""
    run, shared = sharded(kernel, **static), jax.device_put(shared)
    return threaded(lambda batch: jax.device_get(run(shared, batch)), batches)


def sum_batches(
    kernel: Kernel[Output], shared: Any, batches: Iterable[Any], **static: Hashable
) -> Output:
    """The sum of the kernel's outputs over this process's batches, of which there must be one."""
    outputs = map_batches(kernel, shared, batches, summed=True, **static)
    first = next(outputs)
    # Sums over a whole corpus outgrow float32; one batch's do not.
    total = jax.tree.map(lambda leaf: np.array(leaf, np.float64), first)
    for output in outputs:
        jax.tree.map(lambda into, leaf: np.add(into, leaf, out=into), total, output)
    return jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), total, first)

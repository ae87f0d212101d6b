"""Run batches on every local device.

A kernel is `kernel(shared, batch, **static)`. `shared` goes whole to every device, and the leading
axis of `batch` is split between them.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import cache, partial, reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxnorm.parallel.compiling import Kernel, compiled, jit_as
from jaxnorm.parallel.threads import threaded

Output = TypeVar("Output")

_AXIS = "shards"
_WHOLE, _SPLIT = PartitionSpec(), PartitionSpec(_AXIS)


@cache
def sharded(kernel: Kernel[Any], *, summed: bool = False, **static: Hashable) -> Kernel[Any]:
    """The jitted kernel. Its outputs are concatenated over devices, or added if `summed`."""
    bound: Kernel[Any] = partial(kernel, **static)
    if jax.local_device_count() > 1:
        on_one = _with_sum(bound) if summed else bound
        bound = _on_all_devices(on_one, (_WHOLE, _SPLIT), _WHOLE if summed else _SPLIT)
    return jit_as(kernel, bound, static)


def _with_sum(kernel: Kernel[Output]) -> Kernel[Output]:
    return lambda *args: jax.lax.psum(kernel(*args), _AXIS)


def to_every_device(tree: Output) -> Output:
    """What is shared, placed once for many calls. A CPU uses aligned arrays where they lie."""
    return jax.device_put(tree, _placement(_WHOLE), may_alias=True)


def split_over_devices(batch: Output) -> Output:
    return jax.device_put(batch, _placement(_SPLIT))


def add_batches(
    kernel: Kernel[Output],
    shared: Any,
    lanes: Sequence[Iterable[Any]],
    like: Output,
) -> Output:
    """Fold `total = kernel(shared, batch, total)` over all batches, without leaving the devices.

    The total starts as zeros of the shapes in `like`. Each lane of batches has one of its own, so
    that a CPU can run them side by side.
    """
    add = _adding(kernel)
    leaves, structure = jax.tree.flatten(like)
    forms = tuple((leaf.shape, leaf.dtype) for leaf in leaves)

    def fold(batches: Iterable[Any]) -> Any:
        total = jax.tree.unflatten(structure, _zeros(forms)())
        for batch in batches:
            total = add(shared, batch, total)
        return jax.block_until_ready(total)

    return compiled(_sum_totals)(list(threaded(fold, lanes)))


@cache
def _adding(kernel: Kernel[Any]) -> Kernel[Any]:
    def add(shared: Any, batch: Any, totals: Any) -> Any:
        """Each device has its own row of the totals."""
        total = kernel(shared, batch, jax.tree.map(lambda leaf: leaf[0], totals))
        return jax.tree.map(lambda leaf: leaf[None], total)

    on_all: Kernel[Any] = add
    if jax.local_device_count() > 1:
        on_all = _on_all_devices(add, (_WHOLE, _SPLIT, _SPLIT), _SPLIT)
    return jit_as(kernel, on_all, {}, donate_argnums=2)


@cache
def _zeros(forms: tuple[tuple[tuple[int, ...], np.dtype], ...]) -> Callable[[], list[jax.Array]]:
    def zeros() -> list[jax.Array]:
        return [jnp.zeros((jax.local_device_count(), *shape), dtype) for shape, dtype in forms]

    return jit_as(_zeros, zeros, {"forms": forms}, out_shardings=_placement(_SPLIT))


def _sum_totals(totals: list[Output]) -> Output:
    return jax.tree.map(lambda *leaves: reduce(jnp.add, leaves).sum(axis=0), *totals)


def _mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), (_AXIS,))


def _placement(parts: PartitionSpec) -> NamedSharding | None:
    return NamedSharding(_mesh(), parts) if jax.local_device_count() > 1 else None


def _on_all_devices(
    function: Kernel[Any], inputs: tuple[PartitionSpec, ...], output: PartitionSpec
) -> Kernel[Any]:
    return jax.shard_map(function, mesh=_mesh(), in_specs=inputs, out_specs=output, check_vma=False)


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

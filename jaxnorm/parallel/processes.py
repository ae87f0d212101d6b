"""Work across processes. Each holds its own speakers, so only sums and results cross."""

import io
import zlib
from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.typing import ArrayLike

T = TypeVar("T")

_AXIS = "processes"


def total(counts: ArrayLike) -> np.ndarray:
    """A count or an array of counts, summed over all processes."""
    return np.asarray(sum_processes(np.asarray(counts, np.float32)), float)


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


def gather_rows(stacked: T, most: int | None = None) -> T:
    """Every process's stacked arrays as one stack, thinned evenly to about `most` rows."""
    leaves, structure = jax.tree.flatten(stacked)
    stride = int(total(len(leaves[0])) - 1) // most + 1 if most else 1
    packed = io.BytesIO()
    np.savez(packed, *(leaf[::stride] for leaf in leaves))
    shares = [list(np.load(io.BytesIO(data)).values()) for data in gather_bytes(packed.getvalue())]
    return jax.tree.unflatten(structure, map(np.concatenate, zip(*shares, strict=True)))


def own_share(speakers: Sequence[T]) -> Sequence[T]:
    """The speakers that this process reads."""
    return speakers[jax.process_index() :: jax.process_count()]

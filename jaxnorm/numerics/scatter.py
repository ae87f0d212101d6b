"""Weighted sums of outer products, in bounded memory and with each symmetric pair formed once."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxnorm.numerics.precision import einsum

T = TypeVar("T")

BLOCK = 256  # frames whose pairwise products stay in cache


def pair_products(z: Float[Array, "frames *batch dims"]) -> Float[Array, "*batch pairs frames"]:
    """The upper triangle of z_t z_t^T for each frame."""
    first, second = np.triu_indices(z.shape[-1])
    z = jnp.moveaxis(z, 0, -1)  # with frames innermost, a pair is a product of whole vectors
    return z[..., first, :] * z[..., second, :]


def packed_scatter(
    weights: Float[Array, "frames *batch rows"], z: Float[Array, "frames *batch dims"]
) -> Float[Array, "*batch rows pairs"]:
    """The upper triangle of sum_t weights[t, i] z_t z_t^T for each row i."""
    return einsum("...pt,t...i->...pi", pair_products(z), weights).mT


def unpack(packed: Float[Array, "*batch pairs"]) -> Float[Array, "*batch dims dims"]:
    """The symmetric matrices whose upper triangles are `packed`."""
    dims = int(np.sqrt(2 * packed.shape[-1]))
    index = np.zeros((dims, dims), np.int32)
    index[np.triu_indices(dims)] = np.arange(packed.shape[-1])
    return packed[..., np.maximum(index, index.T)]


def fold_blocks(
    add: Callable[..., T], total: T, weights: Float[Array, " frames"], *arrays: Array, size: int
) -> T:
    """`total = add(total, weights, *arrays)` for each block of `size` frames. Zeros fill the last.

    No array is copied whole, and a gradient computes each block again instead of keeping it.
    """
    frames = len(weights)
    if frames <= size:
        return add(total, weights, *arrays) if frames else total

    def step(total: T, block: list[Array]) -> tuple[T, None]:
        return add(total, *block), None

    def gathering_step(total: T, start: Array) -> tuple[T, None]:
        rows = start + jnp.arange(size)
        return step(
            total, [jnp.take(array, rows, axis=0, fill_value=0) for array in (weights, *arrays)]
        )

    recomputed = partial(jax.checkpoint, prevent_cse=False)
    if frames % size:  # padding would copy the arrays
        return jax.lax.scan(recomputed(gathering_step), total, jnp.arange(0, frames, size))[0]
    blocks = [array.reshape(-1, size, *array.shape[1:]) for array in (weights, *arrays)]
    return jax.lax.scan(recomputed(step), total, blocks)[0]


def sum_blocks(
    function: Callable[..., T], weights: Float[Array, " frames"], *arrays: Array, size: int = BLOCK
) -> T:
    """The sum of `function(weights, *arrays)` over blocks of frames, skipping weightless blocks."""

    def add(total: T, *block: Array) -> T:
        def added() -> T:
            return jax.tree.map(jnp.add, total, function(*block))

        return jax.lax.cond(jnp.any(block[0] != 0), added, lambda: total)

    shapes = [jax.ShapeDtypeStruct((1, size, *a.shape[1:]), a.dtype) for a in (weights, *arrays)]
    nothing = _zeros_for(function, shapes, ())
    return fold_blocks(add, nothing, weights, *arrays, size=size)


def sum_classes(
    function: Callable[..., T], classes: Int[ArrayLike, " items"], count: int, *items: ArrayLike
) -> T:
    """The sum of `function(*item)` within each of `count` classes, one item at a time."""

    def step(total: T, item: tuple[Int[ArrayLike, ""], tuple[ArrayLike, ...]]) -> tuple[T, None]:
        index, arguments = item
        return jax.tree.map(lambda t, v: t.at[index].add(v), total, function(*arguments)), None

    return jax.lax.scan(step, _zeros_for(function, items, (count,)), (classes, items))[0]


def _zeros_for(function: Callable[..., T], stacked: object, leading: tuple[int, ...]) -> T:
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), stacked)
    shapes = jax.eval_shape(function, *one)
    return jax.tree.map(lambda leaf: jnp.zeros(leading + leaf.shape, leaf.dtype), shapes)

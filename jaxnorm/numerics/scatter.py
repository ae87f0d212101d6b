"""Weighted sums of outer products, in bounded memory and with each symmetric pair formed once."""

from collections.abc import Callable
from typing import Any, TypeVar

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


def sum_blocks(function: Callable[..., T], weights: Float[Array, " frames"], *arrays: Array) -> T:
    """The sum of `function(weights, *arrays)` over blocks of frames, skipping weightless blocks."""
    size = min(BLOCK, max(len(weights), 1))

    def split(array: Array) -> Array:
        padding = [(0, -len(array) % size)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding).reshape(-1, size, *array.shape[1:])

    def add(total: T, block: list[Array]) -> T:
        return jax.tree.map(jnp.add, total, function(*block))

    def step(total: T, block: list[Array]) -> tuple[T, None]:
        return jax.lax.cond(jnp.any(block[0] != 0), add, lambda same, _: same, total, block), None

    blocks = [split(array) for array in (weights, *arrays)]
    return jax.lax.scan(step, _zeros_for(function, blocks, ()), blocks)[0]


def sum_classes(
    function: Callable[..., T], classes: Int[ArrayLike, " items"], count: int, *items: Any
) -> T:
    """The sum of `function(*item)` within each of `count` classes, one item at a time."""

    def step(total: T, item: tuple[Int[ArrayLike, ""], tuple[Any, ...]]) -> tuple[T, None]:
        index, arguments = item
        return jax.tree.map(lambda t, v: t.at[index].add(v), total, function(*arguments)), None

    return jax.lax.scan(step, _zeros_for(function, items, (count,)), (classes, items))[0]


def _zeros_for(function: Callable[..., T], stacked: Any, leading: tuple[int, ...]) -> T:
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), stacked)
    shapes = jax.eval_shape(function, *one)
    return jax.tree.map(lambda leaf: jnp.zeros(leading + leaf.shape, leaf.dtype), shapes)

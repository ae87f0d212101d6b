"""Inside a jitted step: run a kernel on every item, and add each result at its place.

This is `vmap` and then `segment_sum`, on as many items at a time as suit the device. A CPU takes
one, which stays in its cache. Kernels are written for one item, and know nothing of that.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int

from jaxnorm.parallel.sizes import on_cpu, scaled

Item = TypeVar("Item")
Result = TypeVar("Result")
# The first item to run, and the one after the last. Without it all run, and `jax.grad` works.
Span = tuple[Array | int, Array | int] | None

# Limits on the items that an accelerator runs at once, and on the bytes of their results. Both are
# multiplied by the batch scale.
_MOST_ITEMS, _MOST_BYTES = 128, 2**23


def accumulate(
    kernel: Callable[[Item], Result],
    items: Item,
    places: Int[Array, " items"],
    totals: Result | int,
    span: Span = None,
) -> Result:
    """`totals[place : place + len(rows)] += rows`, for the `rows = kernel(item)` of each item.

    `items` and the rows are pytrees. If `totals` is a number, it counts rows that start at zero.
    """
    kernel = jax.jit(kernel)  # so that it is traced only once
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), items)
    rows = jax.eval_shape(kernel, one)
    if isinstance(totals, int):
        totals = jax.tree.map(lambda row: jnp.zeros((totals, *row.shape[1:]), row.dtype), rows)
    first, stop = span or (0, len(places))
    size = min(_items_at_once(rows), len(places))

    def add(step: Array, totals: Result) -> Result:
        chosen = first + step * size + jnp.arange(size)
        batch, at = jax.tree.map(lambda leaf: _take(leaf, chosen), (items, places))
        results = unfused(chosen[0] < stop, partial(each, kernel), batch)
        return add_rows(totals, jnp.where(chosen < stop, at, -1), results)

    return lax.fori_loop(0, (stop - first + size - 1) // size, add, totals)


def sum_by_key(
    kernel: Callable[[Item], Result],
    items: Item,
    keys: Int[Array, " items"],
    count: int,
    span: Span = None,
) -> Result:
    """For each of `count` keys, the sum of `kernel(item)` over its items."""

    def one_row(item: Item) -> Result:
        return jax.tree.map(lambda leaf: leaf[None], kernel(item))

    return accumulate(one_row, items, keys, count, span)


def count_keys(keys: Int[Array, " items"], count: int) -> Int[Array, " count"]:
    """How often each key occurs. Negative ones are left out."""
    return jax.ops.segment_sum(jnp.ones_like(keys), keys, count)


def map_where(
    kernel: Callable[[Item], Result], items: Item, wanted: Bool[Array, " items"]
) -> Result:
    """`kernel(item)` for the items that are `wanted`, and zeros for the others."""
    chosen = jnp.flatnonzero(wanted, size=len(wanted))
    items = jax.tree.map(lambda leaf: _take(leaf, chosen), items)
    return sum_by_key(kernel, items, chosen, len(wanted), (0, wanted.sum()))


def unfused(wanted: Bool[Array, ""], function: Callable[[Item], Result], item: Item) -> Result:
    """`function(item)`, which may be zeros unless it is `wanted`.

    On a CPU, XLA would fuse the function with the indexing before or after it, and then use no
    vector instructions. It fuses nothing across a condition.
    """
    if not on_cpu():
        return function(item)
    function = jax.jit(function)  # so that it is traced only once
    shapes = jax.eval_shape(function, item)
    return lax.cond(wanted, function, lambda _: jax.tree.map(jnp.zeros_like, shapes), item)


def each(kernel: Callable[[Item], Result], batch: Item) -> Result:
    """`vmap`, except on a batch of one item, where it would turn cheap slices into scatters."""
    if len(jax.tree.leaves(batch)[0]) > 1:
        return jax.vmap(kernel)(batch)
    alone = kernel(jax.tree.map(lambda leaf: leaf[0], batch))
    return jax.tree.map(lambda leaf: leaf[None], alone)


def add_rows(totals: Result, places: Int[Array, " items"], rows: Result) -> Result:
    """Each item's rows, added from its place on. Those at a negative place are left out."""

    def add(total: Array, rows: Array) -> Array:
        axes = lax.ScatterDimensionNumbers(tuple(range(1, rows.ndim)), (), (0,))
        return lax.scatter_add(total, places[:, None], rows, axes, mode="drop")

    return jax.tree.map(add, totals, rows)


def _take(leaf: ArrayLike, chosen: Int[Array, " chosen"]) -> Array:
    return jnp.asarray(leaf).at[chosen].get(mode="clip", wrap_negative_indices=False)


def _items_at_once(rows: object) -> int:
    if on_cpu():
        return 1
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(rows))
    return max(min(scaled(_MOST_ITEMS), scaled(_MOST_BYTES) // size), 1)

"""Sort the columns of a matrix under a mask, and find the ties."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int


class Ranks(NamedTuple):
    """For each place in sorted order: the frame there, and the places its tie starts and ends.

    Masked frames come last.
    """

    frame: Int[Array, "dims frames"]
    first: Int[Array, "dims frames"]
    last: Int[Array, "dims frames"]


def rank_columns(x: Float[Array, "frames dims"], real: Bool[Array, " frames"]) -> Ranks:
    keys = _ordered_bits(lax.stop_gradient(x).T)
    keys = jnp.where(real[None], keys, jnp.iinfo(keys.dtype).max)
    return lax.platform_dependent(keys, cpu=_rank_on_cpu, default=_rank)


def _ordered_bits(x: Array) -> Array:
    """Integers in the order of the floats, with the two zeros equal."""
    bits = lax.bitcast_convert_type(x, jnp.int64 if x.dtype == jnp.float64 else jnp.int32)
    return jnp.where(bits < 0, -(bits & jnp.iinfo(bits.dtype).max), bits)


def _rank(keys: Int[Array, "dims frames"]) -> Ranks:
    keys, frame = lax.sort_key_val(keys, _places(keys), is_stable=False)
    starts, ends = _tie_edges(keys)
    return Ranks(frame, lax.cummax(starts, 1), lax.cummin(ends, 1, reverse=True))


def _rank_on_cpu(keys: Int[Array, "dims frames"]) -> Ranks:
    """`_rank`, several times faster where XLA sorts one integer operand with native code."""
    if keys.dtype != jnp.int32:
        return _rank(keys)
    pairs = jnp.stack([_places(keys), keys], axis=-1)
    with jax.enable_x64(True):
        packed = lax.sort(lax.bitcast_convert_type(pairs, jnp.int64), is_stable=True)
        pairs = lax.bitcast_convert_type(packed, jnp.int32)
    starts, ends = _tie_edges(pairs[..., 1])
    # One pass is less work than the tree that a cumulative maximum becomes.
    _, first = lax.scan(lambda a, b: (jnp.maximum(a, b),) * 2, starts[:, 0], starts.T)
    _, last = lax.scan(lambda a, b: (jnp.minimum(a, b),) * 2, ends[:, -1], ends.T, reverse=True)
    return Ranks(pairs[..., 0], first.T, last.T)


def _places(keys: Array) -> Int[Array, "dims frames"]:
    return lax.broadcasted_iota(jnp.int32, keys.shape, 1)


def _tie_edges(keys: Int[Array, "dims frames"]) -> tuple[Array, Array]:
    """Each place where a tie starts, else 0; and each where one ends, else the last place."""
    steps = jnp.pad(keys[:, 1:] != keys[:, :-1], ((0, 0), (1, 1)), constant_values=True)
    places = _places(keys)
    return jnp.where(steps[:, :-1], places, 0), jnp.where(steps[:, 1:], places, keys.shape[1] - 1)

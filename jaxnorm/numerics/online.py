"""What the causal methods share: their form, long sums, and refits that ignore the chunking."""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxnorm.errors import InputError
from jaxnorm.numerics.rules import WEIGHTS, Frames

Tree = TypeVar("Tree")
Output = TypeVar("Output")
# A bad weight under `jit` spoils its own frame, and not the whole result.
StreamWeights = Annotated[Shaped[Array, " frames"], WEIGHTS._replace(traced=False)]


class Online(NamedTuple):
    """A causal method, as two pure functions of one speaker's state.

    Attributes:
        init: returns the state before any frame.
        update: takes a state and a chunk of frames, and returns the next state and the outputs.
    """

    init: Callable[..., Any]
    update: Callable[..., tuple[Any, Array]]


def is_spoilt(x: Frames, weights: Float[Array, " frames"]) -> Bool[Array, " frames"]:
    """The frames that would put NaN or infinity into a state for good, or a negative weight."""
    squares = weights * jnp.sum(x * x, axis=1)
    return (weights != 0) & ~(jnp.isfinite(squares) & (weights > 0))


def add_compensated(total: Tree, lost: Tree, term: Tree) -> tuple[Tree, Tree]:
    """Kahan's sum: the new total, and what rounding has kept out of it so far."""
    owed = jax.tree.map(jnp.add, term, lost)
    new = jax.tree.map(jnp.add, total, owed)
    return new, jax.tree.map(lambda due, after, before: due - (after - before), owed, new, total)


def cast_floats(tree: Tree, dtype: jnp.dtype) -> Tree:
    """A scan's state must keep its precision, whatever that of the model and the frames."""

    def cast(leaf: Array) -> Array:
        return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(cast, tree)


def check_state(state: tuple, fresh: tuple) -> None:
    """Refuse a state whose shapes are not those of `fresh`, which `init` gave."""
    for field, given, wanted in zip(fresh._fields, state, fresh, strict=True):  # type: ignore[attr-defined]
        found, needed = (jax.tree.map(jnp.shape, tree) for tree in (given, wanted))
        if found != needed:
            raise InputError(
                f"state.{field} has the shape {found}, but these settings need {needed}; "
                "resume a state with the settings that began it"
            )


def scan_periods(
    take: Callable[[Tree, Int[Array, " period"], Bool[Array, " period"]], tuple[Tree, Output]],
    refit: Callable[[Tree], Tree],
    state: Tree,
    places: Int[Array, " frames"],
    counted: Bool[Array, " frames"],
    period: int,
) -> tuple[Tree, Output]:
    """Go through the periods that a chunk touches, and `refit` after each that it completes.

    `take(state, frames, present)` gets, for each slot of a period, the index of a frame and
    whether the chunk has one for it. A frame has the same slot however the stream is cut, so it
    meets the same arithmetic. The outputs of `take` are stacked by period.
    """
    frames = len(counted)
    periods = -(-(period - 1 + frames) // period)
    slots = jnp.where(counted, places, periods * period)
    table = jnp.full(periods * period, -1).at[slots].set(jnp.arange(frames), mode="drop")

    def one_period(state: Tree, row: Array) -> tuple[Tree, Output]:
        state, output = take(state, jnp.maximum(row, 0), row >= 0)
        return jax.lax.cond(row[-1] >= 0, refit, lambda same: same, state), output

    return jax.lax.scan(one_period, state, table.reshape(periods, period))


def places_after(
    phase: Int[Array, ""], counted: Bool[Array, " frames"], period: int
) -> tuple[Int[Array, " frames"], Int[Array, ""]]:
    """How many frames count before each since the present period began, and the next phase."""
    through = phase + jnp.cumsum(counted, dtype=phase.dtype)
    return through - counted, through[-1] % period

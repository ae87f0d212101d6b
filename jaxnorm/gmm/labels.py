"""Frames with hard or soft labels, as every accumulator takes them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Float, Shaped

from jaxnorm.errors import InputError
from jaxnorm.numerics.precision import as_float
from jaxnorm.numerics.rules import FINITE, NON_NEGATIVE, WEIGHTS, Frames, Labels
from jaxnorm.numerics.scatter import BLOCK, fold_blocks, sum_blocks

T = TypeVar("T")
# Under `jit` they are checked a block at a time, and no array of their size is made.
_POSTERIORS = NON_NEGATIVE._replace(counted=lambda rows: rows.max(axis=1) != 0, traced=False)
States = Labels | Annotated[Float[Array, "frames states"], _POSTERIORS] | None
# Statistics are linear in these, so that numerator less denominator is one accumulation.
SignedWeights = Annotated[Shaped[Array, " frames"], FINITE._replace(counted=WEIGHTS.counted)]

NO_LABEL = -1


def check_labels(labels: States, states: int) -> None:
    """Refuse the forms of labels that would be misread."""
    if labels is None:
        if states != 1:
            raise InputError(
                f"frames need labels when there are {states} states or classes, not None; "
                "give [frames] integers or [frames, states] posteriors"
            )
    elif labels.ndim == 2 and labels.shape[1] != states:
        raise InputError(
            f"the labels are posteriors of shape {labels.shape}, "
            f"but there are {states} states or classes"
        )
    elif labels.shape[1:] == (1,) and jnp.issubdtype(labels.dtype, jnp.integer):
        raise InputError(
            f"the labels are integers of shape {labels.shape}; "
            "give [frames] integers, or posteriors as floats"
        )


@dataclass(frozen=True)
class Labelled:
    """Frames of checked shapes, which `sum` and `fold` hand out a block at a time.

    A block is `(x, labels, weights)`, with whatever lay under a zero weight cleared. Hard labels
    are states. Soft ones are occupancies: posteriors times weights, whose rows add to `weights`.
    """

    x: Frames
    labels: Array
    weights: Float[Array, " frames"]
    states: int

    @property
    def soft(self) -> bool:
        return self.labels.ndim == 2

    def whole(self) -> tuple[Array, Array, Array]:
        """All the frames as one block."""
        return self._cleared(self.weights, self.x, self.labels)

    def sum(self, function: Callable[[Array, Array, Array], T], *, size: int = BLOCK) -> T:
        """The sum of `function(*block)`."""
        arrays = self.weights, self.x, self.labels
        return sum_blocks(lambda *block: function(*self._cleared(*block)), *arrays, size=size)

    def fold(self, add: Callable[[T, Array, Array, Array], T], total: T, *, size: int = BLOCK) -> T:
        """`total = add(total, *block)` in turn, for sums of which a block touches little."""

        def add_cleared(total: T, *block: Array) -> T:
            return add(total, *self._cleared(*block))

        return fold_blocks(add_cleared, total, self.weights, self.x, self.labels, size=size)

    def _cleared(self, weights: Array, x: Array, labels: Array) -> tuple[Array, Array, Array]:
        """A label that cannot be right gets a weight of NaN, as nothing can raise under `jit`."""
        if self.soft:
            posteriors = jnp.where(weights[:, None] != 0, labels.astype(x.dtype), 0)
            labels = jnp.where(posteriors < 0, jnp.nan, posteriors) * weights[:, None]
            weights = labels.sum(axis=1)
        else:
            weights = jnp.where(labels == NO_LABEL, 0, weights)
            known = (labels >= 0) & (labels < self.states)
            labels = jnp.where(known & (weights != 0), labels, 0)
            weights = jnp.where(known | (weights == 0), weights, jnp.nan)
        return jnp.where(weights[:, None] != 0, x, 0), labels, weights


def labelled(x: Frames, labels: States, weights: SignedWeights | None, *, states: int) -> Labelled:
    """The frames for a model of that many `states`."""
    check_labels(labels, states)
    x = as_float(x)
    weights = jnp.ones(len(x), x.dtype) if weights is None else jnp.asarray(weights, x.dtype)
    labels = jnp.zeros(len(x), int) if labels is None else jnp.asarray(labels)
    if labels.ndim == 1:
        labels = labels.astype(int)
        if states == 1:  # every frame meets the same Gaussians, which suits the soft route
            labels = jnp.where(labels == 0, 1, jnp.where(labels == NO_LABEL, 0, jnp.nan))[:, None]
    return Labelled(x, labels, weights, states)

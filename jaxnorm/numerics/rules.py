"""What the values of an array must be. `validation` shows how to attach a rule to an argument."""

import math
from collections.abc import Callable
from typing import Annotated, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped

Values = Array | np.ndarray


class Rule(NamedTuple):
    """A test of each entry, which works on NumPy arrays and on traced ones.

    Attributes:
        holds: whether each entry is valid; None if all are.
        wanted: ends the sentence "it must be ...".
        below: the axis, or else the integer argument, whose size every entry must stay under.
        counted: for weights and labels, which places along the first axis count at all.
        at_most: the integer argument that no entry may exceed.
        traced: whether to test traced values. False where a fault shows in the result by itself.
    """

    holds: Callable[[Values], Values] | None
    wanted: str
    below: str | None = None
    counted: Callable[[Values], Values] | None = None
    at_most: str | None = None
    traced: bool = True


def _finite(values: Values) -> Values:
    return np.isfinite(values) if isinstance(values, np.ndarray) else jnp.isfinite(values)


def _weighted(weights: Values) -> Values:
    return (weights != 0).any(axis=tuple(range(1, weights.ndim)))


def _in_positive_definite(matrices: Values) -> np.ndarray:
    """Tested as correlations, so that the units of a dimension do not matter."""
    matrices = np.asarray(matrices, np.float64)
    with np.errstate(all="ignore"):
        scale = np.sqrt(np.diagonal(matrices, axis1=-2, axis2=-1))
        correlations = (matrices + matrices.mT) / scale[..., None] / scale[..., None, :]
    finite = np.isfinite(correlations)
    rising = np.linalg.eigvalsh(np.where(finite, correlations, 0))
    return finite & (rising[..., :1, None] > 0)


def at_least(low: float) -> Rule:
    return Rule(lambda values: _finite(values) & (values >= low), f"{low} or more, and finite")


def between(low: float, high: float) -> Rule:
    """Both ends are allowed, even if infinite."""
    return Rule(lambda values: (values >= low) & (values <= high), f"from {low} to {high}")


def index_of(axis: str) -> Rule:
    """From 0 to below the size of `axis`."""
    return Rule(lambda values: values >= 0, "0 or more", axis)


def label_of(axis: str) -> Rule:
    """As `index_of`, or -1 for a frame that has no label and so no weight."""
    wanted = "0 or more, or -1 for no label"
    return Rule(lambda values: values >= -1, wanted, axis, lambda values: values != -1)


ANYTHING = Rule(None, "anything")
FINITE = Rule(_finite, "finite")
NOT_NAN = Rule(lambda values: values <= math.inf, "a number", traced=False)
LOGARITHM = Rule(lambda values: values < math.inf, "finite or -inf", traced=False)
POSITIVE_DEFINITE = Rule(_in_positive_definite, "part of a positive definite matrix", traced=False)
NON_NEGATIVE = at_least(0)
POSITIVE = Rule(lambda values: _finite(values) & (values > 0), "above 0, and finite")
WEIGHTS = NON_NEGATIVE._replace(counted=_weighted)
MASK = Rule(
    lambda values: (values == 0) | (values == 1),
    "true or false, as this function cannot weigh frames",
    counted=_weighted,
)

Frames = Float[Array, "frames dims"]
Mask = Annotated[Bool[Array, " frames"], MASK]
Weights = Annotated[Shaped[Array, " frames"], WEIGHTS]
Labels = Annotated[Int[Array, " frames"], label_of("states")]
Batch = Float[Array, "*batch dims"]  # frames, with any axes before them
BatchMask = Annotated[Bool[Array, "*batch"], MASK._replace(counted=lambda mask: mask != 0)]
NonNegative = Annotated[Float[ArrayLike, ""], NON_NEGATIVE]

"""Gaussian similarity analysis (Wu and Wang): the offline tree. A host loop over jitted steps."""

from collections.abc import Callable
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxnorm.errors import InputError, suggest
from jaxnorm.numerics.bures import covariance_map, require_covariance
from jaxnorm.numerics.factor import cholesky, singular_values
from jaxnorm.numerics.precision import as_float, matmul
from jaxnorm.numerics.rules import (
    at_least,
)
from jaxnorm.numerics.validation import checked
from jaxnorm.parallel.threads import threaded
from jaxnorm.transforms.gsa import GsaTree
from jaxnorm.transforms.tree import Members, Split, StateCounts, grow_tree, principal_side

Stack = Float[np.ndarray, "states dims dims"]

CENTRES = ("mean", "barycentre")
_BATCH = 8  # states in a call: small, since most nodes are


@checked
def build_gsa_tree(
    covariances: Float[ArrayLike, "states dims dims"],
    counts: StateCounts,
    *,
    centre: str = "mean",
    min_states: Annotated[int, at_least(0)] = 8,
    iterations: Annotated[int, at_least(0)] = 10,
) -> GsaTree:
    """Section 3.1: split the states again and again by 2-means under eq. 14.

    Args:
        covariances: each state's covariance.
        counts: each state's training frames. States with none follow the others.
        centre: "mean", the count-weighted mean of eq. 16, or "barycentre", which minimizes the
            weighted distance.
        min_states: a node with fewer states is a leaf.
        iterations: the most steps in a split, as a mean need not lower the distance.

    Returns:
        The tree, with each node's centre and the maps from it to its states.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import build_gsa_tree
        >>> covariances = np.array([1.0, 9.0, 1.1, 8.0])[:, None, None] * np.eye(2)
        >>> print(build_gsa_tree(covariances, [50, 50, 50, 50], min_states=3).tree.classes)
        [0 1 0 1]
    """
    stack = np.asarray(require_covariance("covariances", as_float(covariances)))
    frames = np.asarray(counts, np.float64)
    if centre not in CENTRES:
        hint = suggest(centre, CENTRES) or f"; choose from {', '.join(CENTRES)}"
        raise InputError(f"unknown kind of centre {centre!r}{hint}")
    if not frames.any():
        raise InputError("counts are all 0; give each state's number of training frames")

    factors = np.linalg.cholesky(stack)

    def centre_of(members: Members, start: np.ndarray | None, steps: int) -> np.ndarray:
        if centre == "barycentre":
            return barycentre(stack[members], frames[members], start=start, steps=steps)
        return _mean(stack[members], frames[members])

    def split(members: Members) -> Split:
        mass, own = frames[members], factors[members]
        if np.count_nonzero(mass) < max(min_states, 2):
            return None
        # Between factors, the Euclidean distance is an upper bound on eq. 14 and close to it.
        side = principal_side(own.reshape(len(own), -1), mass)
        ours = theirs = None
        for _ in range(iterations):
            if not (mass[side].any() and mass[~side].any()):
                break
            ours, theirs = centre_of(members[side], ours, 1), centre_of(members[~side], theirs, 1)
            previous, side = side, _batched(_prefers, np.stack([ours, theirs]), own)
            if np.array_equal(side, previous):
                break
        return (0.0, side) if mass[side].any() and mass[~side].any() else None

    tree = grow_tree(len(stack), split, len(stack))
    under = tree.contains[:, tree.classes]
    centres = np.stack([centre_of(np.flatnonzero(row), None, 3) for row in under])
    maps = [
        _batched(covariance_map, node, stack[row]) for node, row in zip(centres, under, strict=True)
    ]
    slots = np.where(under, np.cumsum(under).reshape(under.shape) - 1, 0).astype(np.int32)
    return GsaTree(*jax.device_put((tree, centres, np.concatenate(maps), slots)))


def barycentre(
    covariances: Stack, weights: np.ndarray, *, start: np.ndarray | None = None, steps: int
) -> Float[np.ndarray, "dims dims"]:
    """The covariance of least weighted distance to all: the one whose mean map to them is I.

    Each step moves it by that mean map. From the arithmetic mean, a few steps suffice.
    """
    centre = _mean(covariances, weights) if start is None else start
    for _ in range(steps):
        pull = _mean(_batched(covariance_map, centre, covariances), weights)
        centre = pull @ centre @ pull.T
    return centre


def _mean(stack: Stack, weights: np.ndarray) -> np.ndarray:
    return np.tensordot((weights / weights.sum()).astype(stack.dtype), stack, 1)


def _batched(function: Callable[..., Array], shared: np.ndarray, stack: Stack) -> np.ndarray:
    """`function(shared, stack)` in calls of one shape, on every core."""

    def call(start: int) -> np.ndarray:
        return np.asarray(
            function(shared, stack.take(range(start, start + _BATCH), 0, mode="clip"))
        )

    starts = range(0, len(stack), _BATCH)
    parts = threaded(call, starts) if len(starts) > 1 else map(call, starts)
    return np.concatenate(list(parts))[: len(stack)]


@jax.jit
def _prefers(
    centres: Float[Array, "2 dims dims"], factors: Float[Array, "states dims dims"]
) -> Array:
    """Whether each state, given by its Cholesky factor, is nearer to the first centre by eq. 14."""
    overlap = singular_values(matmul(factors.mT, cholesky(centres)[:, None])).sum(axis=-1)
    distances = jnp.trace(centres, axis1=1, axis2=2)[:, None] - 2 * overlap
    return distances[0] < distances[1]

"""Gaussian similarity analysis (Wu and Wang): the offline tree. A host loop over jitted steps."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxnorm.errors import InputError, suggest_or_list
from jaxnorm.numerics.bures import require_covariance
from jaxnorm.numerics.linalg import polar_by_products
from jaxnorm.numerics.precision import as_float, matmul
from jaxnorm.numerics.rules import at_least
from jaxnorm.numerics.validation import checked
from jaxnorm.parallel.batching import row_of, rows_from
from jaxnorm.parallel.compiling import Kernel, compiled
from jaxnorm.parallel.threads import one_blas_thread, threaded
from jaxnorm.transforms.gsa import GsaTree
from jaxnorm.transforms.tree import Members, Split, StateCounts, grow_tree, principal_side

Stack = Float[np.ndarray, "states dims dims"]

CENTRES = ("mean", "barycentre")
_BATCH = 8  # states in a call: small, since most nodes are


@checked
@one_blas_thread()
def build_gsa_tree(
    covariances: Float[ArrayLike, "states dims dims"],
    counts: StateCounts,
    *,
    centre: str = "mean",
    min_states: Annotated[int, at_least(0)] = 8,
    iterations: Annotated[int, at_least(0)] = 10,
) -> GsaTree:
    """Section 3.1: split the states again and again by 2-means on their covariances R.

        d(i, j) = trace(R_i + R_j - 2 (R_i^(1/2) R_j R_i^(1/2))^(1/2))           (eqs. 14 and 15)
        R_node = sum_m N_m R_m / sum_m N_m                                       (eq. 16)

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
        raise InputError(f"unknown kind of centre {centre!r}{suggest_or_list(centre, CENTRES)}")
    if not frames.any():
        raise InputError("counts are all 0; give each state's number of training frames")

    factors = _factors(stack)

    def centre_of(members: Members, start: np.ndarray | None, steps: int) -> np.ndarray:
        if centre == "barycentre":
            return barycentre(stack[members], frames[members], start=start, steps=steps)
        return _mean(stack[members], frames[members])

    def split(members: Members) -> Split:
        mass, inside = frames[members], row_of(factors, members)
        if np.count_nonzero(mass) < max(min_states, 2):
            return None
        # Between factors, the Euclidean distance is an upper bound on eq. 14 and close to it.
        side = principal_side(inside.lower.reshape(len(mass), -1), mass)
        ours = theirs = None
        for _ in range(iterations):
            if not (mass[side].any() and mass[~side].any()):
                break
            ours, theirs = centre_of(members[side], ours, 1), centre_of(members[~side], theirs, 1)
            previous, side = side, _distances(ours, inside) < _distances(theirs, inside)
            if np.array_equal(side, previous):
                break
        return (0.0, side) if mass[side].any() and mass[~side].any() else None

    tree = grow_tree(len(stack), split, len(stack))
    under = tree.contains[:, tree.classes]
    centres = np.stack([centre_of(np.flatnonzero(row), None, 3) for row in under])
    maps = [_maps(node, row_of(factors, row)) for node, row in zip(centres, under, strict=True)]
    slots = np.where(under, np.cumsum(under).reshape(under.shape) - 1, 0).astype(np.int32)
    return GsaTree(*jax.device_put((tree, centres, np.concatenate(maps), slots)))


def barycentre(
    covariances: Stack, weights: np.ndarray, *, start: np.ndarray | None = None, steps: int
) -> Float[np.ndarray, "dims dims"]:
    """The covariance of least weighted distance to all: the one whose mean map to them is I.

    Each step moves it by that mean map. From the arithmetic mean, a few steps suffice.
    """
    centre, factors = _mean(covariances, weights) if start is None else start, _factors(covariances)
    for _ in range(steps):
        pull = _mean(_maps(centre, factors), weights)
        centre = pull @ centre @ pull.T
    return centre


def _mean(stack: Stack, weights: np.ndarray) -> np.ndarray:
    return np.tensordot((weights / weights.sum()).astype(stack.dtype), stack, 1)


# What follows is `jaxnorm.numerics.bures` made fast for one centre and many states.


class _Factors(NamedTuple):
    """Cholesky factors, and bounds on their singular values."""

    lower: Stack
    least: Float[np.ndarray, " states"]
    most: Float[np.ndarray, " states"]


def _factors(covariances: Stack) -> _Factors:
    wide = covariances.astype(float)
    roots = np.sqrt(np.maximum(np.linalg.eigvalsh(wide), 0))
    fields = np.linalg.cholesky(wide), 0.9 * roots[:, 0], 1.01 * roots[:, -1]
    return _Factors(*(field.astype(covariances.dtype) for field in fields))


def _maps(centre: Float[np.ndarray, "dims dims"], states: _Factors) -> Stack:
    """`gaussian_map` from the centre to each state."""
    factors = _factors(centre[None])
    whiten = np.linalg.inv(factors.lower[0].astype(float)).astype(centre.dtype)
    return _batched(_maps_of_batch, (factors, whiten), states)


def _distances(centre: Float[np.ndarray, "dims dims"], states: _Factors) -> np.ndarray:
    """`gaussian_distance` from the centre to each state."""
    return _batched(_distances_of_batch, _factors(centre[None]), states)


def _batched(kernel: Kernel[Array], shared: object, states: _Factors) -> np.ndarray:
    """`kernel(shared, states)` in calls of one shape, on every core."""
    count = len(states.lower)

    def call(start: int) -> np.ndarray:
        return np.asarray(compiled(kernel)(shared, rows_from(states, start, _BATCH)))

    starts = range(0, count, _BATCH)
    parts = threaded(call, starts) if len(starts) > 2 else map(call, starts)
    return np.concatenate(list(parts))[:count]


def _turned(centre: _Factors, states: _Factors) -> Array:
    """Each state's factor, rotated to lie nearest to the centre's."""
    most = centre.most * states.most
    products = matmul(states.lower.mT, centre.lower) / most[:, None, None]
    least = jnp.min(centre.least * states.least / most)
    return matmul(states.lower, polar_by_products(products, least))


def _maps_of_batch(shared: tuple[_Factors, Array], states: _Factors) -> Array:
    centre, whiten = shared
    return matmul(_turned(centre, states), whiten)


def _distances_of_batch(centre: _Factors, states: _Factors) -> Array:
    return jnp.square(_turned(centre, states) - centre.lower).sum(axis=(1, 2))

"""Which entries of a transform are free, and how many of them the data can support."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxnorm.errors import InputError, suggest_or_list
from jaxnorm.numerics.factor import eye_like
from jaxnorm.numerics.linalg import diagonal, is_positive_definite, outer, rank_tolerance
from jaxnorm.numerics.masking import divide
from jaxnorm.transforms.affine import Status

STRUCTURES = tuple(status.name.lower() for status in Status if status != Status.IDENTITY)
_KALDI_NAMES = {"diag": "diagonal", "offset": "bias"}
_FRAMES_PER_PARAMETER = 12


def requested_status(structure: str, blocks: int = 1) -> Status:
    """Several `blocks` make a full transform a block one. The poorer structures fit any blocks."""
    structure = _KALDI_NAMES.get(structure, structure)
    if structure not in STRUCTURES:
        hint = suggest_or_list(structure, STRUCTURES)
        raise InputError(f"unknown transform structure {structure!r}{hint}")
    return max(Status[structure.upper()], Status.BLOCK if blocks > 1 else Status.FULL)


def block_width(dims: int, blocks: int) -> int:
    if blocks < 1 or dims % blocks:
        raise InputError(f"{dims} dimensions do not split into {blocks} equal blocks")
    return dims // blocks


def free_entries(dims: int, block: int, *, bias: bool = True) -> Bool[np.ndarray, "5 dims columns"]:
    """For each `Status`, the entries of `[A b]` that may change. Blocks are `block` wide."""
    row, column = np.indices((dims, dims + bias))
    offset = column == dims
    levels = [row >= 0, (row // block == column // block) | offset, (row == column) | offset]
    return np.stack([*levels, offset, row < 0])


def least_count(
    count: Float[Array, ""],
    min_count: Float[ArrayLike, ""] | None,
    identity_up_to: Float[ArrayLike, ""] | None,
) -> Float[ArrayLike, ""] | None:
    """The `min_count` that gives Kaldi's rule: all of the structure above a count, else nothing."""
    if identity_up_to is None:
        return min_count
    return jnp.where(count > identity_up_to, 0.0 if min_count is None else min_count, jnp.inf)


def supported_status(
    count: Float[Array, ""],
    scatter: Float[Array, "groups columns columns"],
    free: Bool[np.ndarray, "5 dims columns"],
    requested: Status,
    min_count: Float[ArrayLike, ""] | None,
    points: Float[Array, ""] | None = None,
) -> Int[Array, ""]:
    """The richest structure from `requested` on that has enough frames and a unique solution.

    `min_count` frames are needed for `requested`, and for the others in proportion to a row's
    parameters. `scatter` holds the second moments of the regressors. Where these are a few distinct
    `points`, as in MLLR, anything beyond a bias needs two more points than parameters.
    """
    parameters = free[:, 0].sum(axis=-1)
    per_parameter = (
        _FRAMES_PER_PARAMETER if min_count is None else min_count / max(parameters[requested], 1)
    )
    enough = (count > 0) & (count >= per_parameter * parameters.astype(np.float32) * (1 - 1e-6))
    if points is not None:
        enough &= (parameters <= 1) | (points >= parameters + 2)
    allowed = (np.arange(len(Status)) >= requested) & (parameters > 0)
    usable = allowed & enough & _determined(scatter, free)
    return jnp.argmax(usable.at[Status.IDENTITY].set(True)).astype(jnp.int32)


def among_varying(
    free: Bool[Array, "dims columns"], scatter: Float[Array, "groups columns columns"]
) -> Bool[Array, "groups dims columns"]:
    """The free entries, less the rows and columns of constant dimensions. A bias stays free."""
    dims, columns = free.shape
    varies = _varying(_spread(scatter, dims))
    linear = varies[:, :, None] & varies[:, None, :]
    return free[None] & jnp.pad(linear, ((0, 0), (0, 0), (0, columns - dims)), constant_values=True)


def _spread(scatter: Array, dims: int) -> Float[Array, "groups dims dims"]:
    """The scatter of the regressors that neither the bias nor rounding explains."""
    spread = scatter[:, :dims, :dims]
    noise = rank_tolerance(scatter) * spread * eye_like(spread)
    if scatter.shape[-1] > dims:
        sums = scatter[:, dims, :dims]
        spread -= outer(sums, divide(sums, scatter[:, dims, dims:]))
    return spread - noise


def _varying(spread: Float[Array, "groups dims dims"]) -> Bool[Array, "groups dims"]:
    """If half or more are constant, it is the frames that are too alike, and none is excused."""
    constant = diagonal(spread) <= 0
    return ~constant | (2 * constant.sum() >= constant.size)


def _determined(scatter: Array, free: np.ndarray) -> Bool[Array, " 5"]:
    """For each structure, whether no regressor of a row is a combination of its others."""
    dims = free.shape[1]
    spread = _spread(scatter, dims)
    varies = _varying(spread)
    linked = free[:, None, :, :dims] & (varies[:, :, None] & varies[:, None, :])[None]
    return is_positive_definite(jnp.where(linked, spread[None], eye_like(spread)[None])).all(axis=1)

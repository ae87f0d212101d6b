"""Frames labelled with states or classes, as every accumulator takes them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxnorm.errors import InputError
from jaxnorm.gmm.diagonal import Gmm, powers, state_means
from jaxnorm.numerics.masking import divide, masked
from jaxnorm.numerics.precision import einsum


def check_frames(shape: tuple[int, ...], labels: int, dims: int | None) -> None:
    """Refuse features of `shape` that do not fit that many labels, or a model of `dims`."""
    if len(shape) != 2:
        raise InputError(f"features must be [frames, dims], got shape {shape}")
    if shape[0] != labels:
        raise InputError(
            f"the alignment has {labels} frames and the features have {shape[0]}; "
            "align the same features"
        )
    if dims is not None and shape[1] != dims:
        raise InputError(
            f"the model has {dims} dimensions and the features have {shape[1]}; "
            "give the features that it was trained on"
        )


def labelled(
    x: Float[Array, "frames dims"],
    labels: Int[Array, " frames"],
    weights: Float[Array, " frames"] | None,
    dims: int | None = None,
) -> tuple[Float[Array, "frames dims"], Int[Array, " frames"], Float[Array, " frames"]]:
    """The frames, labels and weights, with whatever lay under a zero weight cleared."""
    check_frames(x.shape, len(labels), dims)
    x, weights = masked(x, weights)
    return x, jnp.where(weights != 0, labels, 0), weights


def frame_terms(
    table: Float[Array, "*frames components terms"],
    z: Float[Array, "*frames dims"],
    weights: Float[Array, "*frames"],
) -> tuple[Array, Array, Array]:
    """Each frame's gamma_m, sum_m gamma_m / sigma_m^2 and sum_m gamma_m (mu_m - x) / sigma_m^2.

    `table` holds the `coefficients` of the frame's state, and `z` is the frame less their centre.
    """
    gamma = jax.nn.softmax(einsum("...mk,...k->...m", table, powers(z))) * weights[..., None]
    linear, quadratic = jnp.split(einsum("...m,...mk->...k", gamma, table)[..., 1:], 2, axis=-1)
    return gamma, -2 * quadratic, linear + 2 * quadratic * z


def model_centre(gmm: Gmm) -> Float[Array, " dims"]:
    """The mean of the states' means: a point near the data that all speakers share."""
    return divide(state_means(gmm).sum(axis=0), gmm.weights.sum())

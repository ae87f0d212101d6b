"""LDA with the scatter split by speaker (Saon, Padmanabhan and Gopinath)."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxnorm.errors import InputError
from jaxnorm.numerics.factor import eigh
from jaxnorm.numerics.linalg import (
    diagonal,
    generalized_eigh,
    outer,
    rank_tolerance,
    symmetric,
)
from jaxnorm.numerics.masking import divide
from jaxnorm.numerics.precision import matmul
from jaxnorm.transforms.affine import Affine
from jaxnorm.transforms.frames import labelled


class LdaStatistics(NamedTuple):
    """Sums that add over speakers, leaf by leaf, with no matrix per class or speaker."""

    counts: Float[Array, " classes"]  # N_c
    sums: Float[Array, "classes dims"]  # N_c mu_c
    scatter: Float[Array, "dims dims"]  # sum x x^T
    mean_scatter: Float[Array, "dims dims"]  # sum N_cs mu_cs mu_cs^T


class Lda(NamedTuple):
    """The projection, and the terms of T = W^N + B^S + B^C (eq. 2).

    `eigenvalues` are those of T against W = W^N + B^S, and `normalized_eigenvalues` those of
    W^N + B^C against W^N (eq. 4); both descend. `floored` counts the directions in which W was
    singular, and `classes` those classes that had frames.
    """

    transform: Affine
    eigenvalues: Float[Array, " inputs"]
    normalized_eigenvalues: Float[Array, " inputs"]
    within_speaker: Float[Array, "inputs inputs"]
    between_speaker: Float[Array, "inputs inputs"]
    between_class: Float[Array, "inputs inputs"]
    floored: Int[Array, ""]
    classes: Int[Array, ""]


@jax.jit
def mean_scatter(
    counts: Float[Array, " classes"], sums: Float[Array, "classes dims"]
) -> Float[Array, "dims dims"]:
    """sum_c N_c mu_c mu_c^T."""
    return matmul(sums.T, divide(sums, counts[:, None]))


@partial(jax.jit, static_argnames="classes")
def accumulate_lda(
    x: Float[Array, "frames dims"],
    labels: Int[Array, " frames"],
    weights: Float[Array, " frames"] | None = None,
    *,
    classes: int,
    centre: Float[Array, " dims"] | None = None,
) -> LdaStatistics:
    """The statistics of all the frames of one speaker.

    `centre` changes no result. Where features lie far from zero, pass a point near them, the same
    for every speaker, to keep float32 accurate.
    """
    x, labels, weights = labelled(x, labels, weights)
    x = x if centre is None else x - centre
    weighted = weights[:, None] * x
    counts = jax.ops.segment_sum(weights, labels, classes)
    sums = jax.ops.segment_sum(weighted, labels, classes)
    return LdaStatistics(counts, sums, matmul(weighted.T, x), mean_scatter(counts, sums))


@partial(jax.jit, static_argnames="dims")
def estimate_lda(stats: LdaStatistics, dims: int) -> Lda:
    """The `dims` directions that maximize |theta T theta^T| / |theta W theta^T| (eq. 3).

    Projected features have unit within-class covariance. The transform has no bias.
    """
    classes, inputs = stats.sums.shape
    if not 0 < dims <= min(inputs, classes - 1):
        raise InputError(
            f"LDA cannot give {dims} dimensions from {inputs} dimensions and {classes} classes; "
            f"ask for 1 to {min(inputs, classes - 1)}"
        )
    total = stats.counts.sum()
    mean = divide(stats.sums.sum(axis=0), total)
    of_frames, of_speakers, of_classes, between_class = (
        symmetric(divide(scatter, total))
        for scatter in (
            stats.scatter,
            stats.mean_scatter,
            mean_scatter(stats.counts, stats.sums),
            mean_scatter(stats.counts, stats.sums - outer(stats.counts, mean)),
        )
    )
    within_speaker, between_speaker = of_frames - of_speakers, of_speakers - of_classes
    within, floored = _floor(of_frames - of_classes, diagonal(of_frames))
    values, vectors = generalized_eigh(between_class, within)
    normalized, _ = generalized_eigh(between_class, _floor(within_speaker, diagonal(of_frames))[0])
    return Lda(
        Affine(vectors.T[::-1][:dims], jnp.zeros(dims, vectors.dtype)),
        1 + values[::-1],
        1 + normalized[::-1],
        within_speaker,
        between_speaker,
        between_class,
        floored,
        jnp.sum(stats.counts > 0),
    )


def _floor(within: Array, power: Float[Array, " dims"]) -> tuple[Array, Int[Array, ""]]:
    """`within` raised to the rounding level of each dimension's `power`, and how often it was."""
    scale = jax.lax.stop_gradient(jnp.sqrt(jnp.where(power > 0, power, 1)))
    values, vectors = eigh(jax.lax.stop_gradient(within) / outer(scale, scale))
    lift = jnp.maximum(rank_tolerance(within) - values, 0)
    return within + matmul(vectors * lift, vectors.T) * outer(scale, scale), jnp.sum(lift > 0)

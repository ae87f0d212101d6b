"""LDA with the scatter split by speaker (Saon, Padmanabhan and Gopinath)."""

from functools import partial
from typing import Annotated, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxnorm.errors import InputError
from jaxnorm.gmm.labels import States, labelled
from jaxnorm.gmm.settings import Count
from jaxnorm.numerics.additive import add_statistics
from jaxnorm.numerics.annotations import Axes
from jaxnorm.numerics.factor import eigh
from jaxnorm.numerics.linalg import diagonal, generalized_eigh, outer, rank_tolerance, symmetric
from jaxnorm.numerics.masking import divide
from jaxnorm.numerics.precision import matmul
from jaxnorm.numerics.rules import FINITE, NON_NEGATIVE, Frames, Weights
from jaxnorm.numerics.validation import checked
from jaxnorm.transforms.affine import Affine


class LdaStatistics(NamedTuple):
    """Sums with no matrix per class or speaker. Those of speakers add with `+` and `sum`.

    Attributes:
        counts: N_c, the frames of each class.
        sums: N_c mu_c.
        scatter: the sum of x x^T.
        mean_scatter: the sum over classes and speakers of N_cs mu_cs mu_cs^T.
    """

    counts: Annotated[Float[Array, " classes"], NON_NEGATIVE]
    sums: Annotated[Float[Array, "classes inputs"], FINITE]
    scatter: Annotated[Float[Array, "inputs inputs"], FINITE]
    mean_scatter: Annotated[Float[Array, "inputs inputs"], FINITE]

    def __add__(self, other: object) -> Self:
        return add_statistics(self, other)

    def __radd__(self, other: object) -> Self:
        return add_statistics(self, other)


class Lda(NamedTuple):
    """The projection, and the terms of T = W^N + B^S + B^C (eq. 2).

    Attributes:
        transform: the projection, which has no bias.
        eigenvalues: those of T against W = W^N + B^S, descending.
        normalized_eigenvalues: those of W^N + B^C against W^N (eq. 4), descending.
        within_speaker: W^N.
        between_speaker: B^S.
        between_class: B^C.
        floored: the number of directions in which W was singular.
        classes: the number of classes that had frames.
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


@checked
@partial(jax.jit, static_argnames="classes")
def accumulate_lda(
    x: Frames,
    labels: Annotated[States, Axes(states="classes")],
    weights: Weights | None = None,
    *,
    classes: Count,
    centre: Float[Array, " dims"] | None = None,
) -> LdaStatistics:
    """The statistics of all the frames of one speaker.

    Args:
        x: the frames.
        labels: each frame's class, or -1 for none; or `[frames, classes]` posteriors; or None if
            there is one class.
        weights: a weight for each frame, or a mask.
        classes: the number of classes.
        centre: changes no result. Where features lie far from zero, pass a point near them, the
            same for every speaker, to keep float32 accurate.

    Returns:
        The statistics for `estimate_lda`.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import accumulate_lda
        >>> x = np.array([[1.0, 2.0], [3.0, 6.0]])
        >>> posteriors = np.array([[1.0, 0.0], [0.5, 0.5]])
        >>> print(accumulate_lda(x, posteriors, classes=2).counts)
        [1.5 0.5]
    """
    frames = labelled(x, labels, weights, states=classes)

    def of_block(x: Array, labels: Array, weights: Array) -> tuple[Array, Array, Array]:
        x = x if centre is None else x - centre[None]
        weighted = weights[:, None] * x
        if frames.soft:
            counts, sums = labels.sum(axis=0), matmul(labels.T, x)
        else:
            counts, sums = (jax.ops.segment_sum(a, labels, classes) for a in (weights, weighted))
        return counts, sums, matmul(weighted.T, x)

    counts, sums, scatter = frames.sum(of_block) if frames.soft else of_block(*frames.whole())
    return LdaStatistics(counts, sums, scatter, mean_scatter(counts, sums))


@checked
@partial(jax.jit, static_argnames="dims")
def estimate_lda(stats: LdaStatistics, dims: int) -> Lda:
    """The directions theta that maximize |theta T theta^T| / |theta W theta^T| (eq. 3).

    With N_cs frames of class c from speaker s, of mean mu_cs and covariance Sigma_cs,

        T = W + B^C,    W = W^N + B^S                                            (eqs. 1 and 2)
        W^N = sum_cs N_cs Sigma_cs / N
        B^S = sum_cs N_cs (mu_cs - mu_c)(mu_cs - mu_c)^T / N
        B^C = sum_c N_c (mu_c - mu)(mu_c - mu)^T / N.

    Args:
        stats: those of `accumulate_lda`, summed over the speakers.
        dims: the number of directions, which is less than that of the classes.

    Returns:
        The projection, under which the within-class covariance is I, and the scatter's terms.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import accumulate_lda, estimate_lda
        >>> labels = np.arange(9000) % 2
        >>> x = np.random.default_rng(0).normal(size=(9000, 2)) + np.outer(labels, [6, 0])
        >>> lda = estimate_lda(accumulate_lda(x, labels, classes=2), 1)
        >>> print(np.round(abs(lda.transform.matrix), 1), np.round(lda.eigenvalues))
        [[1. 0.]] [10.  1.]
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
    return within + matmul(vectors * lift[None], vectors.T) * outer(scale, scale), jnp.sum(lift > 0)

"""fMLLR: the affine transform of a speaker's features that a fixed model likes best."""

from collections.abc import Callable
from functools import partial

import jax
from jaxtyping import Array

from jaxnorm.errors import InputError, warn
from jaxnorm.gmm.diagonal import Gmm, model_centre
from jaxnorm.gmm.labels import Labelled, SignedWeights, States, labelled
from jaxnorm.gmm.settings import Count, FrameCount
from jaxnorm.numerics.precision import einsum
from jaxnorm.numerics.rules import Frames, NonNegative
from jaxnorm.numerics.scatter import packed_scatter, unpack
from jaxnorm.numerics.tracing import known_values
from jaxnorm.numerics.validation import checked
from jaxnorm.transforms.affine import Affine, Estimate, Single, Status
from jaxnorm.transforms.frames import frame_terms
from jaxnorm.transforms.rows import RowStatistics, check_size, estimate_rows, with_one
from jaxnorm.transforms.structure import block_width, least_count, requested_status


@checked
@partial(jax.jit, static_argnames="blocks")
def accumulate_fmllr(
    gmm: Gmm,
    x: Frames,
    states: States,
    weights: SignedWeights | None = None,
    *,
    blocks: Count = 1,
    current: Single | None = None,
    alignment_model: Gmm | None = None,
) -> RowStatistics:
    """One speaker's statistics. With zeta = [x, 1] and posteriors gamma of the Gaussians m,

        G_i = sum_tm gamma_tm / sigma_mi^2  zeta_t zeta_t^T
        k_i = sum_tm gamma_tm / sigma_mi^2  (mu_mi - x_ti) zeta_t.

    Args:
        gmm: the model.
        x: the frames.
        states: each frame's state, or -1 for none; or `[frames, states]` posteriors; or None if
            there is one state.
        weights: a weight for each frame, or a mask. A negative weight takes a frame away.
        blocks: keep only this many diagonal blocks, which is far cheaper and is all that a block,
            diagonal or bias transform needs.
        current: take the Gaussians' posteriors from the frames under this transform, which the
            next estimate then replaces. That is one step of EM.
        alignment_model: take the Gaussians' posteriors from this twin of `gmm`, which has the same
            Gaussians but fits unadapted frames, as Kaldi's final.alimdl does.

    Returns:
        The statistics for `estimate_fmllr`.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import Gmm, accumulate_fmllr
        >>> gmm = Gmm(np.ones((1, 1)), np.zeros((1, 1, 2)), np.ones((1, 1, 2)))
        >>> x = np.random.default_rng(0).normal(size=(9000, 2))
        >>> stats = accumulate_fmllr(gmm, x, None) + accumulate_fmllr(gmm, -x, None)
        >>> print(stats.count, stats.g.shape)
        18000.0 (2, 3, 3)
    """
    frames = labelled(x, states, weights, states=len(gmm.weights))
    return fmllr_statistics(gmm, frames, blocks, current, alignment_model)


def fmllr_statistics(
    gmm: Gmm,
    frames: Labelled,
    blocks: int,
    current: Affine | None = None,
    alignment_model: Gmm | None = None,
) -> RowStatistics:
    sums_of = fmllr_sums(gmm, blocks, alignment_model, soft=frames.soft)
    return fmllr_rows(
        gmm, frames.sum(lambda x, labels, weights: sums_of(x, labels, weights, current))
    )


def fmllr_sums(
    gmm: Gmm, blocks: int, alignment_model: Gmm | None = None, *, soft: bool
) -> Callable[[Array, Array, Array, Affine | None], tuple[Array, ...]]:
    """The function from a block of frames to its count, its k_i and the triangles of its G_i."""
    dims = gmm.means.shape[-1]
    width = block_width(dims, blocks)
    check_size(dims, width)
    centre = model_centre(gmm)
    terms = frame_terms(gmm, alignment_model, soft=soft)

    def sums(x: Array, labels: Array, weights: Array, current: Affine | None) -> tuple[Array, ...]:
        y = x if current is None else current.apply(x)
        _, precision, pull = terms(y, labels, weights)
        if current is not None:
            pull += precision * (y - x)
        parts = precision, pull, x - centre[None]
        precision, pull, z = (part.reshape(-1, blocks, width) for part in parts)
        zeta = with_one(z)
        return weights.sum(), einsum("tbi,tbj->bij", pull, zeta), packed_scatter(precision, zeta)

    return sums


def fmllr_rows(gmm: Gmm, sums: tuple[Array, ...]) -> RowStatistics:
    """The statistics, once all the `fmllr_sums` are in."""
    (count, k, g), dims = sums, gmm.means.shape[-1]
    count, g = count.astype(k.dtype), unpack(g.reshape(dims, -1))
    return RowStatistics(count, count, k.reshape(dims, -1), g, count * model_centre(gmm))


@checked
def estimate_fmllr(
    stats: RowStatistics,
    *,
    structure: str = "full",
    blocks: Count = 1,
    prior: NonNegative = 0.0,
    min_count: FrameCount | None = None,
    identity_up_to: FrameCount | None = None,
    sweeps: Count = 40,
) -> Estimate:
    """The transform that maximizes sum gamma log N(A x + b; mu, sigma^2) + count log |det A|.

    With too few frames, or with frames that do not span the space, the estimate backs off along
    the list of structures and then to the identity.

    Args:
        stats: those of `accumulate_fmllr`.
        structure: "full", "block", "diagonal" or "bias"; or Kaldi's "diag" or "offset".
        blocks: the number of equal diagonal blocks. Above 1, "full" means "block".
        prior: pulls toward the identity with the weight of this many frames. They do not count
            toward `min_count`: give `min_count=0` to keep `structure` however few the frames.
        min_count: the frames that `structure` needs; by default 12 for each parameter of a row.
        identity_up_to: with no more frames than this, give the identity; `min_count` is then 0 by
            default. 500 is Kaldi's rule.
        sweeps: passes over the rows.

    Returns:
        The transform of the features, with its status, count and gain.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import Gmm, accumulate_fmllr, estimate_fmllr
        >>> gmm = Gmm(np.ones((1, 1)), np.zeros((1, 1, 2)), np.ones((1, 1, 2)))
        >>> x = np.random.default_rng(0).normal(size=(9000, 2))
        >>> estimate = estimate_fmllr(accumulate_fmllr(gmm, x / 2 + 1, None))
        >>> y = estimate.transform.apply(x / 2 + 1)
        >>> print(np.round(abs(y.mean(axis=0)), 2), np.round(y.std(axis=0), 2))
        [0. 0.] [1. 1.]
    """
    if stats.origin is None:
        raise InputError("stats are those of MLLT, with no bias; give those of accumulate_fmllr")
    least = least_count(stats.count, min_count, identity_up_to)
    estimate = estimate_rows(
        stats, structure=structure, blocks=blocks, prior=prior, min_count=least, sweeps=sweeps
    )
    if least is None:  # the user has not chosen when to back off
        blocks = max(blocks, len(stats.k) // (stats.k.shape[1] - 1))
        _warn_of_idle_prior(estimate.status, prior, requested_status(structure, blocks))
    return estimate


def _warn_of_idle_prior(status: Array, prior: NonNegative, requested: Status) -> None:
    priors = known_values(prior)
    if priors is None or not priors.any():
        return  # reading the status would wait for the device
    statuses = known_values(status)
    if statuses is not None and (statuses > requested).any():
        warn(
            f"fMLLR backed off from {requested.name.lower()} to "
            f"{Status(statuses.max()).name.lower()} in spite of its prior, as the frames are too "
            "few or too alike. A prior does not count as frames: give min_count=0 to rely on it"
        )

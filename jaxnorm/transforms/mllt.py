"""MLLT: the linear transform of features and means under which diagonal covariances fit best."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxnorm.gmm.diagonal import Gmm, coefficients, state_means
from jaxnorm.numerics.linalg import outer, symmetric
from jaxnorm.numerics.precision import einsum
from jaxnorm.numerics.scatter import BLOCK, packed_scatter, sum_blocks, unpack
from jaxnorm.transforms.affine import Estimate
from jaxnorm.transforms.frames import frame_terms, labelled
from jaxnorm.transforms.rows import RowStatistics, check_size, estimate_rows


class FrameSums(NamedTuple):
    """What MLLT needs of the frames, where z is a frame less the mean of its state."""

    scatter: Float[Array, "dims pairs"]  # sum gamma / sigma_i^2  z z^T
    occupancy: Float[Array, "states components"]  # sum gamma
    first: Float[Array, "states components dims"]  # sum gamma z


def mllt_frame_sums(
    gmm: Gmm,
    x: Float[Array, "frames dims"],
    states: Int[Array, " frames"],
    weights: Float[Array, " frames"] | None,
) -> FrameSums:
    dims = gmm.means.shape[-1]
    check_size(dims, dims)
    x, states, weights = labelled(x, states, weights, dims)
    means = state_means(gmm)
    z, table = x - means[states], coefficients(gmm, means[:, None])
    gamma, precision = jax.lax.map(
        lambda frame: frame_terms(table[frame[0]], *frame[1:])[:2],
        (states, z, weights),
        batch_size=BLOCK,
    )
    return FrameSums(
        sum_blocks(lambda _, *block: packed_scatter(*block), weights, precision, z),
        jax.ops.segment_sum(gamma, states, len(gmm.weights)),
        jax.ops.segment_sum(outer(gamma, z), states, len(gmm.weights)),
    )


@jax.jit
def mllt_statistics(gmm: Gmm, sums: FrameSums) -> RowStatistics:
    """Move the scatter from the states' means to the Gaussians', once per Gaussian."""

    def block_sum(count: Array, first: Array, offset: Array, precision: Array) -> Array:
        return einsum("mi,mjk->ijk", precision, outer(2 * first - count[:, None] * offset, offset))

    offsets = gmm.means - state_means(gmm)[:, None]
    per_gaussian = (sums.occupancy, sums.first, offsets, 1 / gmm.variances)
    shift = sum_blocks(block_sum, *(a.reshape(-1, *a.shape[2:]) for a in per_gaussian))
    return scatter_statistics(sums.occupancy.sum(), unpack(sums.scatter) - symmetric(shift))


def scatter_statistics(count: Float[Array, ""], g: Float[Array, "dims dims dims"]) -> RowStatistics:
    """The statistics of count log |det A| - sum_i a_i G_i a_i^T / 2."""
    return RowStatistics(count, count, -jnp.diagonal(g).T, g, None)


@jax.jit
def accumulate_mllt(
    gmm: Gmm,
    x: Float[Array, "frames dims"],
    states: Int[Array, " frames"],
    weights: Float[Array, " frames"] | None = None,
) -> RowStatistics:
    """G_i = sum_tm gamma_tm / sigma_mi^2  (x_t - mu_m)(x_t - mu_m)^T, with nothing pruned.

    Expanding the product about the state's mean leaves one outer product per frame and one per
    Gaussian, in place of one per pair of them.
    """
    return mllt_statistics(gmm, mllt_frame_sums(gmm, x, states, weights))


def estimate_mllt(
    stats: RowStatistics, *, min_count: Float[ArrayLike, ""] | None = None, sweeps: int = 200
) -> Estimate:
    """The A that maximizes sum gamma log N(A x; A mu, sigma^2) + count log |det A|.

    Apply it to the features and to the means. It backs off to a diagonal, then to the identity.
    """
    return estimate_rows(stats, min_count=min_count, sweeps=sweeps)

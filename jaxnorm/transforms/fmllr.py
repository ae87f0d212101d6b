"""fMLLR: the affine transform of a speaker's features that a fixed model likes best."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxnorm.gmm.diagonal import Gmm, coefficients, state_means
from jaxnorm.numerics.precision import einsum
from jaxnorm.numerics.scatter import packed_scatter, sum_blocks, unpack
from jaxnorm.transforms.affine import Estimate
from jaxnorm.transforms.frames import frame_terms, labelled, model_centre
from jaxnorm.transforms.rows import RowStatistics, check_size, estimate_rows, with_one
from jaxnorm.transforms.structure import block_width


@partial(jax.jit, static_argnames="blocks")
def accumulate_fmllr(
    gmm: Gmm,
    x: Float[Array, "frames dims"],
    states: Int[Array, " frames"],
    weights: Float[Array, " frames"] | None = None,
    *,
    blocks: int = 1,
) -> RowStatistics:
    """One speaker's statistics. With zeta = [x, 1] and posteriors gamma of the Gaussians m,

        G_i = sum_tm gamma_tm / sigma_mi^2  zeta_t zeta_t^T
        k_i = sum_tm gamma_tm / sigma_mi^2  (mu_mi - x_ti) zeta_t.

    With `blocks` above 1 only that many diagonal blocks are kept, which is far cheaper and is all
    that a block, diagonal or bias transform needs.
    """
    dims = gmm.means.shape[-1]
    width = block_width(dims, blocks)
    check_size(dims, width)
    x, states, weights = labelled(x, states, weights, dims)
    centre, means = model_centre(gmm), state_means(gmm)
    table = coefficients(gmm, means[:, None])

    def block_sums(weights: Array, x: Array, states: Array) -> tuple[Array, Array]:
        _, precision, pull = frame_terms(table[states], x - means[states], weights)
        precision, pull, z = (a.reshape(-1, blocks, width) for a in (precision, pull, x - centre))
        zeta = with_one(z)
        return einsum("tbi,tbj->bij", pull, zeta), packed_scatter(precision, zeta)

    k, g = sum_blocks(block_sums, weights, x, states)
    count = jnp.sum(weights).astype(k.dtype)
    g = unpack(g.reshape(dims, -1))
    return RowStatistics(count, count, k.reshape(dims, -1), g, count * centre)


def estimate_fmllr(
    stats: RowStatistics,
    *,
    structure: str = "full",
    blocks: int = 1,
    prior: Float[ArrayLike, ""] = 0.0,
    min_count: Float[ArrayLike, ""] | None = None,
    sweeps: int = 40,
) -> Estimate:
    """The transform that maximizes sum gamma log N(A x + b; mu, sigma^2) + count log |det A|.

    `structure` is "full", "block" (`blocks` equal diagonal blocks), "diagonal" or "bias". With
    fewer than `min_count` frames (by default 12 for each parameter of a row), or with frames that
    do not span the space, the estimate backs off along that list and then to the identity. `prior`
    pulls toward the identity with the weight of that many frames.
    """
    return estimate_rows(
        stats, structure=structure, blocks=blocks, prior=prior, min_count=min_count, sweeps=sweeps
    )

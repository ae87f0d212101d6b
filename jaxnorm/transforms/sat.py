"""Speaker-adaptive training with transforms of the means: ML-SAT and DSAT (Tsakalidis et al.).

A speaker's moments are about the means as adapted to that speaker. ML-SAT uses the numerator's.
DSAT uses `dsat_moments`, which counts D once for each speaker; the rest is the same.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxnorm.gmm.diagonal import Gmm, model_centre
from jaxnorm.gmm.ebw import ebw_constants, ebw_moments, i_smoothed
from jaxnorm.gmm.em import em_update
from jaxnorm.gmm.settings import Count, FrameCount, PerGaussianSetting
from jaxnorm.gmm.statistics import Moments, diagonal_moments, recentre
from jaxnorm.numerics.factor import eye_like, solve_positive
from jaxnorm.numerics.masking import divide
from jaxnorm.numerics.precision import einsum
from jaxnorm.numerics.rules import NonNegative
from jaxnorm.numerics.scatter import unpack
from jaxnorm.numerics.validation import checked
from jaxnorm.transforms.affine import Affine, Estimate
from jaxnorm.transforms.mllr import choose_nodes, mean_statistics
from jaxnorm.transforms.rows import solve_rows
from jaxnorm.transforms.tree import RegressionTree


class SatStatistics(NamedTuple):
    """The two sides of eq. 7, for the step of each mean. They add over speakers."""

    counts: Float[Array, "states components"]
    curvature: Float[Array, "states components pairs"]  # sum_k n A^T Sigma^-1 A, upper triangle
    gradient: Float[Array, "states components dims"]  # sum_k A^T Sigma^-1 f


@checked
@jax.jit
def dsat_moments(
    gmm: Gmm,
    numerator: Moments,
    denominator: Moments,
    *,
    e: PerGaussianSetting = 2.0,
    tau: PerGaussianSetting = 0.0,
) -> Moments:
    """One speaker's numerator less denominator, plus D^(k) frames from each adapted Gaussian.

    D^(k) follows the rule of `ebw_update` on this speaker's moments, so every variance stays
    positive however the means move.

    Args:
        gmm: the model, for its variances.
        numerator: the speaker's moments under the transcripts, about the adapted means.
        denominator: those under all hypotheses.
        e: E, the multiple of the denominator count that D is at least.
        tau: frames of I-smoothing, which are added for this speaker alone.

    Returns:
        Diagonal moments for `sat_update`.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import Gmm, accumulate_moments, dsat_moments
        >>> gmm = Gmm(np.ones((1, 1)), np.zeros((1, 1, 2)), np.ones((1, 1, 2)))
        >>> x = np.random.default_rng(0).normal(size=(9000, 2))
        >>> right, rival = (accumulate_moments(gmm, y, None) for y in (x, x + [0.4, 0]))
        >>> print(dsat_moments(gmm, right, rival, e=3.0).count)
        [[27000.]]
    """
    numerator = i_smoothed(numerator, tau)
    return ebw_moments(gmm, numerator, denominator, ebw_constants(gmm, numerator, denominator, e))


@checked
@partial(jax.jit, static_argnames=("structure", "blocks"))
def estimate_dsat(
    adapted: Gmm,
    numerator: Moments,
    denominator: Moments,
    tree: RegressionTree,
    *,
    e: PerGaussianSetting = 2.0,
    structure: str = "full",
    blocks: Count = 1,
    prior: NonNegative = 0.0,
    min_count: FrameCount | None = None,
) -> Estimate:
    """One speaker's transforms T = [A b] of the means under MMI. With xi_s = [mu_s, 1],

        sum_s Sigma_s^-1 (sum_t gamma_st o_t + D_s mu_s) xi_s^T
            = sum_s (sum_t gamma_st + D_s) Sigma_s^-1 T xi_s xi_s^T.                  (eq. 6)

    The means mu_s are those of `adapted`, so the paper's present transform is the identity.

    A leaf with too few numerator frames backs off in structure, so that none falls below its
    current transform.

    Args:
        adapted: the model under the current transforms.
        numerator: the speaker's moments under the transcripts, about the adapted means.
        denominator: those under all hypotheses.
        tree: the classes.
        e: E, the multiple of the denominator count that D is at least.
        structure: "full", "block", "diagonal" or "bias".
        blocks: the number of equal diagonal blocks. Above 1, "full" means "block".
        prior: pulls toward the identity with the weight of this many frames.
        min_count: the frames that `structure` needs; by default 12 for each parameter of a row.

    Returns:
        An increment for each leaf: the new transforms are `current.then(estimate.transform)`.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import Gmm, RegressionTree, accumulate_moments, estimate_dsat
        >>> gmm = Gmm(np.ones((1, 1)), np.zeros((1, 1, 2)), np.ones((1, 1, 2)))
        >>> x = np.random.default_rng(0).normal(size=(9000, 2))
        >>> right, rival = (accumulate_moments(gmm, y, None) for y in (x, x + [0.4, 0]))
        >>> estimate = estimate_dsat(gmm, right, rival, RegressionTree.flat([0]))
        >>> print(f"{estimate.transform.bias[0, 0]:.2f}")  # away from the rival, by 0.4 / E
        -0.20
    """
    moments = dsat_moments(adapted, numerator, denominator, e=e)
    alone = tree._replace(contains=np.eye(tree.leaves, dtype=bool))
    offsets = adapted.means - model_centre(adapted)[None, None]
    _, status, free = choose_nodes(offsets, numerator.count, alone, structure, blocks, min_count)
    stats = mean_statistics(adapted, moments.count, moments.first, tree)
    estimate = jax.vmap(partial(solve_rows, prior=prior, sweeps=0))(stats, status, free)
    count = jax.ops.segment_sum(numerator.count.sum(axis=1), tree.classes, tree.leaves)
    return estimate._replace(count=count, gain=divide(estimate.gain * estimate.count, count))


@jax.jit
def accumulate_sat(
    gmm: Gmm, moments: Moments, transforms: Affine, classes: Int[Array, " states"]
) -> SatStatistics:
    """Eq. 7's sums over a stack of speakers, each with moments and a transform for every class."""
    matrices = jnp.moveaxis(transforms.matrix, 1, 0)  # [classes, speakers, dims, dims]
    first, second = np.triu_indices(matrices.shape[-1])
    pairs = matrices[..., first] * matrices[..., second]

    def of_state(state: tuple[Array, ...]) -> tuple[Array, Array]:
        r, n, f, variances = state  # r is the state's class
        curvature = einsum("kmi,kip->mp", n[..., None] / variances[None], pairs[r])
        return curvature, einsum("kmi,kij->mj", f / variances[None], matrices[r])

    by_state = (jnp.moveaxis(leaf, 1, 0) for leaf in moments[:2])
    sums = jax.lax.map(of_state, (classes, *by_state, gmm.variances))
    return SatStatistics(moments.count.sum(axis=0), *sums)


@jax.jit
def update_sat_means(gmm: Gmm, stats: SatStatistics, *, min_count: ArrayLike = 0.0) -> Gmm:
    """Eq. 7 as a step. With speaker k's count n_k, which includes D, and first moment f_k,

        mu' = mu + (sum_k n_k A_k^T Sigma^-1 A_k)^-1 sum_k A_k^T Sigma^-1 f_k.

    A Gaussian with no frames, or fewer than `min_count`, keeps its mean.
    """
    curvature = unpack(stats.curvature)
    # Rounding alone must not move a mean along a direction that every transform flattens.
    curvature *= 1 + 32 * jnp.finfo(curvature.dtype).eps * eye_like(curvature)
    seen = (stats.counts > 0) & (stats.counts >= min_count)
    step = solve_positive(
        jnp.where(seen[..., None, None], curvature, eye_like(curvature)), stats.gradient
    )
    moved = seen & jnp.isfinite(step).all(axis=-1)
    return gmm._replace(means=gmm.means + jnp.where(moved[..., None], step, 0))


@jax.jit
def moved_moments(
    step: Float[Array, "states components dims"],
    moments: Moments,
    transforms: Affine,
    classes: Int[Array, " states"],
) -> Moments:
    """A stack of speakers' moments, summed about their adapted means after the means' `step`."""

    def add(total: Moments, speaker: tuple[Moments, Array]) -> tuple[Moments, None]:
        before, matrices = speaker
        moved = recentre(before, einsum("sij,smj->smi", matrices[classes], step))
        return total + moved, None

    moments = diagonal_moments(moments)
    nothing = jax.tree.map(lambda leaf: jnp.zeros_like(leaf[0]), moments)
    return jax.lax.scan(add, nothing, (moments, transforms.matrix))[0]


@jax.jit
def update_sat_variances(
    gmm: Gmm,
    moved: Moments,
    *,
    variance_floor: ArrayLike = 0.0,
    smoothing: ArrayLike = 0.0,
    min_count: ArrayLike = 0.0,
) -> Gmm:
    """The variances, as the mean squared residual about each speaker's new adapted means:

        sum_k [sum_t gamma (x - A mu' - b)^2 + D (sigma^2 + (A (mu' - mu))^2)] / sum_k (n + D).

    The options are those of `em_update`, but a Gaussian under `min_count` keeps its variance.
    """
    residuals = moved._replace(first=jnp.zeros_like(moved.first))
    new = em_update(gmm, residuals, variance_floor=variance_floor, smoothing=smoothing)
    enough = (moved.count >= min_count)[..., None]
    return gmm._replace(variances=jnp.where(enough, new.variances, gmm.variances))

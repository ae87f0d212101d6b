"""Feature transforms for each regression class: MLLT and DLLT (Tsakalidis, Doumpiotis and Byrne).

Both take full moments of the features as each state's class has transformed them so far, and
return the increment: the new transforms are `current.then(estimate.transform)`. In that space the
paper's A_r is I and its b_r is 0. As classes live in different spaces, one with few frames backs
off in structure, not to its parent.
"""

from functools import partial
from typing import Annotated

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxnorm.gmm.diagonal import Gmm, model_centre
from jaxnorm.gmm.ebw import ebw_constants
from jaxnorm.gmm.settings import Count, FrameCount, PerGaussianSetting
from jaxnorm.gmm.statistics import Moments, recentre, require_full
from jaxnorm.numerics.linalg import is_positive_definite, outer
from jaxnorm.numerics.masking import divide
from jaxnorm.numerics.precision import einsum
from jaxnorm.numerics.rules import ANYTHING, Frames, NonNegative
from jaxnorm.numerics.scatter import sum_classes
from jaxnorm.numerics.validation import checked
from jaxnorm.transforms.affine import ByClass, Estimate
from jaxnorm.transforms.mllt import scatter_statistics
from jaxnorm.transforms.rows import RowStatistics, estimate_rows
from jaxnorm.transforms.tree import Classes, RegressionTree

_MOST_DOUBLINGS = 10


@checked
def class_log_likelihoods(
    gmm: Gmm, transforms: ByClass, classes: Classes, x: Annotated[Frames, ANYTHING]
) -> Float[Array, "frames states"]:
    """log q(x_t | s) = log p(A_r x_t + b_r | s) + log |det A_r|, where r is the class of state s.

    Args:
        gmm: the model.
        transforms: a stack with one for each class.
        classes: each state's place in that stack.
        x: the frames. One with NaN gets NaN.

    Returns:
        The log-likelihood of every frame and state.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import Affine, Gmm, class_log_likelihoods
        >>> gmm = Gmm(np.ones((1, 1)), np.zeros((1, 1, 2)), np.ones((1, 1, 2)))
        >>> doubling, x = Affine(2 * np.eye(2)[None], np.zeros((1, 2))), np.zeros((1, 2))
        >>> gain = class_log_likelihoods(gmm, doubling, [0], x) - gmm.log_likelihoods(x)
        >>> print(f"{np.exp(gain[0, 0]):.1f}")  # det A
        4.0
    """

    def of_state(state: tuple[Gmm, Array]) -> Array:
        mixture, r = state
        return jax.tree.map(lambda leaf: leaf[None], mixture).log_likelihoods(features[r])[:, 0]

    features = transforms.apply(x)
    return jax.lax.map(of_state, (gmm, classes)).T + transforms.log_det()[None, classes]


@checked
@partial(jax.jit, static_argnames="sweeps")
def estimate_class_mllt(
    gmm: Gmm,
    moments: Moments,
    tree: RegressionTree,
    *,
    prior: NonNegative = 0.0,
    min_count: FrameCount | None = None,
    sweeps: Count = 20,
) -> Estimate:
    """`estimate_mllt` for each leaf. Apply the increment to the means too, with `adapt_means`.

    For the paper's MLLT, in which the Gaussians stay put, call `estimate_dllt` with no denominator.

    Args:
        gmm: the model.
        moments: full moments of the features as transformed so far.
        tree: the classes.
        prior: pulls toward the identity with the weight of this many frames.
        min_count: the frames that a leaf needs; by default 12 for each parameter of a row.
        sweeps: passes over the rows.

    Returns:
        The increment for each leaf, with its status, count and gain.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import Gmm, RegressionTree, accumulate_moments, estimate_class_mllt
        >>> gmm = Gmm(np.ones((1, 1)), np.zeros((1, 1, 2)), np.ones((1, 1, 2)))
        >>> x = np.random.default_rng(0).normal(size=(9000, 2))
        >>> moments = accumulate_moments(gmm, x / 2, None, full=True)
        >>> estimate = estimate_class_mllt(gmm, moments, RegressionTree.flat([0]))
        >>> print(np.round(np.diag(estimate.transform.matrix[0]), 1))
        [2. 2.]
    """
    require_full("moments", moments)

    def of_state(count: Array, second: Array, variances: Array) -> RowStatistics:
        return scatter_statistics(count.sum(), einsum("mi,mjk->ijk", 1 / variances, second))

    items = (moments.count, moments.second, gmm.variances)
    stats = sum_classes(of_state, tree.classes, tree.leaves, *items)
    return jax.vmap(partial(estimate_rows, prior=prior, min_count=min_count, sweeps=sweeps))(stats)


@checked
@partial(jax.jit, static_argnames=("full_covariance", "sweeps"))
def estimate_dllt(
    gmm: Gmm,
    numerator: Moments,
    denominator: Moments | None,
    tree: RegressionTree,
    *,
    e: PerGaussianSetting = 2.0,
    full_covariance: bool = False,
    prior: NonNegative = 0.0,
    min_count: FrameCount | None = None,
    sweeps: Count = 20,
) -> Estimate:
    """A transform T = [A b] of the features for each leaf, with the Gaussians fixed.

    With zeta = [o, 1] for a frame o, and p_i the cofactors of row i of A, each row T_i solves

        beta p_i / (p_i T_i^T) = T_i G_i - k_i                                        (eq. 2)
        T_i = (alpha p_i + k_i) G_i^-1                                                (eq. 3)

    where alpha is the root of alpha^2 p_i G_i^-1 p_i^T + alpha p_i G_i^-1 k_i^T = beta that has
    the higher auxiliary function. Over the leaf's Gaussians s and the frames t,

        G_i = sum_s 1 / sigma_si^2  (sum_t gamma_st zeta_t zeta_t^T + D_s J_s)
        k_i = sum_s mu_si / sigma_si^2  (sum_t gamma_st zeta_t^T + D_s [mu_s, 1])
        beta = sum_s (sum_t gamma_st + D_s).

    Gamma is numerator less denominator occupancy, and J_s is the mean of zeta zeta^T under s.
    D is that of `ebw_update`, raised within a class until every G_i is positive definite. Eqs. 4
    and 5 are `ebw_update` on moments gathered after this step.

    Args:
        gmm: the model.
        numerator: full moments, under the transcripts, of the features as transformed so far.
        denominator: those under all hypotheses. With None, D is 0 and this is the
            maximum-likelihood update.
        tree: the classes.
        e: E, the multiple of the denominator count that D is at least.
        full_covariance: section 2.1's heuristic, in which the D frames have the numerator's
            covariances.
        prior: pulls toward the identity with the weight of this many frames.
        min_count: the frames that a leaf needs; by default 12 for each parameter of a row.
        sweeps: passes over the rows.

    Returns:
        The increment for each leaf, with its status, count and gain.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import Gmm, RegressionTree, accumulate_moments, estimate_dllt
        >>> gmm = Gmm(np.ones((1, 1)), np.zeros((1, 1, 2)), np.ones((1, 1, 2)))
        >>> x = np.random.default_rng(0).normal(size=(9000, 2))
        >>> moments = accumulate_moments(gmm, x / 2, None, full=True)
        >>> estimate = estimate_dllt(gmm, moments, None, RegressionTree.flat([0]))
        >>> print(np.round(np.exp(estimate.transform.log_det())))  # each dimension is doubled
        [4.]
    """
    stats = dllt_statistics(gmm, numerator, denominator, tree, e, full_covariance=full_covariance)
    return jax.vmap(partial(estimate_rows, prior=prior, min_count=min_count, sweeps=sweeps))(stats)


@partial(jax.jit, static_argnames="full_covariance")
def dllt_statistics(
    gmm: Gmm,
    numerator: Moments,
    denominator: Moments | None,
    tree: RegressionTree,
    e: ArrayLike,
    *,
    full_covariance: bool,
) -> RowStatistics:
    """The beta, G_i and k_i of eq. 2 for each leaf. `count` is the numerator's."""
    require_full("numerator", numerator)
    if denominator is None:
        return _leaf_sums(gmm, numerator, tree)
    require_full("denominator", denominator)
    gamma = jax.tree.map(jnp.subtract, numerator, denominator)
    d = ebw_constants(gmm, numerator, denominator, e)
    d_j = _model_moments(gmm, d, numerator if full_covariance else None)
    terms = _leaf_sums(gmm, gamma, tree), _leaf_sums(gmm, d_j, tree)
    stats = jax.lax.map(lambda pair: _with_enough_d(*pair), terms)
    count = jax.ops.segment_sum(numerator.count.sum(axis=1), tree.classes, tree.leaves)
    return stats._replace(count=count, origin=outer(count, model_centre(gmm)))


def _model_moments(gmm: Gmm, d: Float[Array, "states components"], data: Moments | None) -> Moments:
    """D_s J_s as moments: `d` frames with each Gaussian's mean, and its covariance or `data`'s."""
    identity = jnp.eye(gmm.means.shape[-1], dtype=gmm.means.dtype)
    covariance = gmm.variances[..., None] * identity[None, None]
    if data is not None:  # one frame of the model's own defines it for a Gaussian with no data
        scatter = data.second - outer(data.first, divide(data.first, data.count[..., None]))
        covariance = (scatter + covariance) / (data.count[..., None, None] + 1)
    zero = jnp.zeros((), d.dtype)
    return Moments(d, jnp.zeros_like(gmm.means), d[..., None, None] * covariance, zero)


def _leaf_sums(gmm: Gmm, moments: Moments, tree: RegressionTree) -> RowStatistics:
    """The share of beta, G_i and k_i that `moments` give, with o measured from the model's centre.

    As in `rows`, k_i is the paper's less row i of G_i: sum gamma (mu_i - o_i) / sigma_i^2  zeta^T.
    """
    centre = model_centre(gmm)

    def of_state(
        gamma: Array, first: Array, second: Array, mu: Array, variances: Array
    ) -> RowStatistics:
        # Each of these is a sum over frames, weighted by gamma, for each Gaussian s.
        _, o, o_o, _ = recentre(Moments(gamma, first, second, jnp.zeros(())), -mu)
        zeta_zeta = jnp.block([[o_o, o[:, :, None]], [o[:, None], gamma[:, None, None]]])
        residual_zeta = jnp.block([second + outer(first, mu), first[:, :, None]])

        g = einsum("si,sjk->ijk", 1 / variances, zeta_zeta)
        k = -einsum("si,sij->ij", 1 / variances, residual_zeta)
        beta = gamma.sum()
        return RowStatistics(count=beta, beta=beta, k=k, g=g, origin=beta * centre)

    items = (*moments[:3], gmm.means - centre[None, None], gmm.variances)
    return sum_classes(of_state, tree.classes, tree.leaves, *items)


def _with_enough_d(of_frames: RowStatistics, of_d: RowStatistics) -> RowStatistics:
    """Both terms added, with D doubled until half of it makes every G_i definite."""
    g_of_frames, g_of_d = jax.lax.stop_gradient((of_frames.g, of_d.g))

    def too_small(scale: Array) -> Array:
        definite = is_positive_definite(g_of_frames + scale / 2 * g_of_d).all()
        return ~definite & (of_d.count > 0) & (scale < 2**_MOST_DOUBLINGS)

    scale = jax.lax.while_loop(too_small, lambda scale: 2 * scale, jnp.ones((), g_of_d.dtype))
    return jax.tree.map(lambda a, b: a + scale * b, of_frames, of_d)

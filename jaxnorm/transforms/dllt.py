"""Feature transforms for each regression class: MLLT and DLLT (Tsakalidis, Doumpiotis and Byrne).

Both take full moments of the features as each state's class has transformed them so far, and
return the increment: the new transforms are `current.then(estimate.transform)`. In that space the
paper's A_r is I and its b_r is 0. As classes live in different spaces, one with few frames backs
off in structure, not to its parent.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxnorm.errors import InputError
from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.gmm.ebw import ebw_constants
from jaxnorm.gmm.statistics import Moments
from jaxnorm.numerics.linalg import is_positive_definite, outer
from jaxnorm.numerics.masking import divide
from jaxnorm.numerics.precision import einsum
from jaxnorm.numerics.scatter import sum_classes
from jaxnorm.transforms.affine import Affine, Estimate
from jaxnorm.transforms.frames import model_centre
from jaxnorm.transforms.mllt import scatter_statistics
from jaxnorm.transforms.rows import RowStatistics, estimate_rows
from jaxnorm.transforms.tree import RegressionTree

_MOST_DOUBLINGS = 10


def class_log_likelihoods(
    gmm: Gmm, transforms: Affine, classes: Int[Array, " states"], x: Float[Array, "frames dims"]
) -> Float[Array, "frames states"]:
    """log q(x_t | s): each state scores its class's features, plus that class's log |det A|."""

    def of_state(state: tuple[Gmm, Array]) -> Array:
        mixture, own = state
        return jax.tree.map(lambda leaf: leaf[None], mixture).log_likelihoods(features[own])[:, 0]

    features = transforms.apply(x)
    return jax.lax.map(of_state, (gmm, classes)).T + transforms.log_det()[classes]


@partial(jax.jit, static_argnames="sweeps")
def estimate_class_mllt(
    gmm: Gmm,
    moments: Moments,
    tree: RegressionTree,
    *,
    prior: Float[ArrayLike, ""] = 0.0,
    min_count: Float[ArrayLike, ""] | None = None,
    sweeps: int = 20,
) -> Estimate:
    """`estimate_mllt` for each leaf. Apply the increment to the means too, with `adapt_means`.

    For the paper's MLLT, in which the Gaussians stay put, call `estimate_dllt` with no denominator.
    """
    _require_full(moments)

    def of_state(count: Array, second: Array, variances: Array) -> RowStatistics:
        return scatter_statistics(count.sum(), einsum("mi,mjk->ijk", 1 / variances, second))

    items = (moments.count, moments.second, gmm.variances)
    stats = sum_classes(of_state, tree.classes, tree.leaves, *items)
    return jax.vmap(partial(estimate_rows, prior=prior, min_count=min_count, sweeps=sweeps))(stats)


@partial(jax.jit, static_argnames=("full_covariance", "sweeps"))
def estimate_dllt(
    gmm: Gmm,
    numerator: Moments,
    denominator: Moments | None,
    tree: RegressionTree,
    *,
    e: ArrayLike = 2.0,
    full_covariance: bool = False,
    prior: Float[ArrayLike, ""] = 0.0,
    min_count: Float[ArrayLike, ""] | None = None,
    sweeps: int = 20,
) -> Estimate:
    """Eqs. 2 and 3: the increment for each leaf, with the Gaussians fixed.

    D is that of `ebw_constants`, raised within a class until every G_i is positive definite. With
    no denominator D is 0, and this is the maximum-likelihood update. `full_covariance` is section
    2.1's heuristic, which puts the numerator's covariances into J_s. Eqs. 4 and 5 are `ebw_update`
    on moments gathered after this step.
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
    _require_full(numerator)
    if denominator is None:
        return _class_statistics(gmm, numerator, tree)
    d = ebw_constants(gmm, numerator, denominator, e)
    net = _class_statistics(gmm, jax.tree.map(jnp.subtract, numerator, denominator), tree)
    own = _class_statistics(gmm, _own_moments(gmm, d, numerator if full_covariance else None), tree)
    stats = jax.lax.map(lambda pair: _with_enough_d(*pair), (net, own))
    count = jax.ops.segment_sum(numerator.count.sum(axis=1), tree.classes, tree.leaves)
    return stats._replace(count=count, origin=outer(count, model_centre(gmm)))


def _own_moments(gmm: Gmm, d: Float[Array, "states components"], data: Moments | None) -> Moments:
    """D_s J_s as moments: `d` frames with each Gaussian's mean, and its covariance or `data`'s."""
    covariance = gmm.variances[..., None] * jnp.eye(gmm.means.shape[-1], dtype=gmm.means.dtype)
    if data is not None:  # one frame of the model's own defines it for a Gaussian with no data
        scatter = data.second - outer(data.first, divide(data.first, data.count[..., None]))
        covariance = (scatter + covariance) / (data.count[..., None, None] + 1)
    zero = jnp.zeros((), d.dtype)
    return Moments(d, jnp.zeros_like(gmm.means), d[..., None, None] * covariance, zero)


def _class_statistics(gmm: Gmm, moments: Moments, tree: RegressionTree) -> RowStatistics:
    centre = model_centre(gmm)

    def of_state(
        count: Array, first: Array, second: Array, offset: Array, variances: Array
    ) -> RowStatistics:
        # With r = x - mu, zeta is [r, 0] + xi, where xi is [mu - centre, 1].
        xi = jnp.pad(offset, ((0, 0), (0, 1)), constant_values=1)
        r_zeta = jnp.pad(second, ((0, 0), (0, 0), (0, 1))) + outer(first, xi)
        zeta = jnp.pad(first, ((0, 0), (0, 1))) + count[:, None] * xi
        zeta_zeta = jnp.pad(r_zeta, ((0, 0), (0, 1), (0, 0))) + outer(xi, zeta)
        k = -jnp.sum(r_zeta / variances[..., None], axis=0)
        g = einsum("mi,mjk->ijk", 1 / variances, zeta_zeta)
        return RowStatistics(count.sum(), count.sum(), k, g, count.sum() * centre)

    items = (*moments[:3], gmm.means - centre, gmm.variances)
    return sum_classes(of_state, tree.classes, tree.leaves, *items)


def _with_enough_d(net: RowStatistics, own: RowStatistics) -> RowStatistics:
    """`net + scale * own`, with `scale` doubled until half of it makes every G_i definite."""
    data, prior = jax.lax.stop_gradient((net.g, own.g))

    def too_small(scale: Array) -> Array:
        definite = is_positive_definite(data + scale / 2 * prior).all()
        return ~definite & (own.count > 0) & (scale < 2**_MOST_DOUBLINGS)

    scale = jax.lax.while_loop(too_small, lambda scale: 2 * scale, jnp.ones((), data.dtype))
    return jax.tree.map(lambda a, b: a + scale * b, net, own)


def _require_full(moments: Moments) -> None:
    if moments.second.ndim == moments.first.ndim:
        raise InputError("feature transforms need full moments; accumulate them with full=True")

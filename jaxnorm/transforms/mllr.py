"""MLLR: affine transforms of a model's means, one for each regression class."""

from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxnorm.errors import InputError
from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.gmm.full import FullGaussians
from jaxnorm.gmm.statistics import Moments
from jaxnorm.numerics.factor import eye_like, solve_positive
from jaxnorm.numerics.linalg import outer, positive_inverse
from jaxnorm.numerics.masking import divide
from jaxnorm.numerics.precision import einsum, matmul
from jaxnorm.numerics.scatter import packed_scatter, sum_classes, unpack
from jaxnorm.transforms.affine import Affine, Estimate
from jaxnorm.transforms.frames import model_centre
from jaxnorm.transforms.rows import RowStatistics, accept_step, check_size, solve_rows, with_one
from jaxnorm.transforms.structure import (
    block_width,
    free_entries,
    requested_status,
    supported_status,
)
from jaxnorm.transforms.tree import RegressionTree

Model = TypeVar("Model", Gmm, FullGaussians)

_MOST_FULL_DIMS = 100  # the exact system has dims^4 entries


@jax.jit
def adapt_means(
    model: Model, transforms: Affine, classes: Int[ArrayLike, " states"] | None = None
) -> Model:
    """The model with each state's means moved by its class's transform, or all by the only one."""
    if classes is not None:
        transforms = transforms.take(classes)
    means = model.means.reshape(len(model.means), -1, model.means.shape[-1])
    return model._replace(means=transforms.apply(means).reshape(model.means.shape))


@partial(jax.jit, static_argnames=("structure", "blocks"))
def estimate_mllr(
    gmm: Gmm,
    moments: Moments,
    tree: RegressionTree | None = None,
    *,
    current: Affine | None = None,
    structure: str = "full",
    blocks: int = 1,
    prior: Float[ArrayLike, ""] = 0.0,
    min_count: Float[ArrayLike, ""] | None = None,
) -> Estimate:
    """For each leaf, the transform that maximizes sum gamma log N(x; A mu + b, sigma^2).

    Each leaf takes the estimate of its nearest ancestor that supports `structure`. If even the root
    does not, the structure backs off as in `estimate_fmllr`, whose options these are. `count` and
    `gain` are those of the node used. Without a tree there is one leaf.

    `moments` are those of `gmm`, or of `gmm` adapted by `current`; either way the result applies to
    `gmm`. Only their counts and first moments are used.
    """
    tree = tree or one_class(len(gmm.means))
    first = moments.first
    if current is not None:
        first += moments.count[..., None] * (
            adapt_means(gmm, current, tree.classes).means - gmm.means
        )
    centre = model_centre(gmm)
    pooled, status, free = choose_nodes(
        gmm.means - centre, moments.count, tree, structure, blocks, min_count
    )
    stats = mean_statistics(gmm, moments.count, first, tree)
    stats = jax.tree.map(
        lambda leaf: einsum("cl,l...->c...", pooled.astype(leaf.dtype), leaf), stats
    )
    return jax.vmap(partial(solve_rows, prior=prior, sweeps=0))(stats, status, free)


@partial(jax.jit, static_argnames=("structure", "blocks"))
def estimate_full_mllr(
    model: FullGaussians,
    moments: Moments,
    tree: RegressionTree | None = None,
    *,
    structure: str = "full",
    blocks: int = 1,
    prior: Float[ArrayLike, ""] = 0.0,
    min_count: Float[ArrayLike, ""] | None = None,
) -> Estimate:
    """`estimate_mllr` for full covariances, from moments about the means of `model`.

    The rows no longer separate, so this solves the whole system in S = [A b] - [I 0]:
    sum_s n_s R_s^-1 S xi_s xi_s^T = sum_s R_s^-1 f_s xi_s^T.
    """
    states, dims = model.means.shape
    if dims > _MOST_FULL_DIMS:
        raise InputError(
            f"exact MLLR for full covariances takes up to {_MOST_FULL_DIMS} dimensions, "
            f"not {dims}; reduce them first, with LDA for example"
        )
    tree = tree or one_class(states)
    centre = model.means.mean(axis=0)
    xi, precisions = with_one(model.means - centre), positive_inverse(model.covariances)
    pulls = einsum("sij,sj->si", precisions, moments.first[:, 0])

    def solve(node: tuple[Array, Array, Array]) -> Estimate:
        pooled, status, free = node
        inside = pooled[tree.classes].astype(xi.dtype)
        counts = inside * moments.count[:, 0]
        upper = precisions[:, *jnp.triu_indices(dims)]
        g = unpack(packed_scatter(counts[:, None] * upper, xi))
        g = unpack(jnp.moveaxis(g, 0, -1)).transpose(2, 0, 3, 1).reshape(free.size, free.size)
        k = einsum("si,sj->ij", inside[:, None] * pulls, xi).ravel()
        sharpened = g * (1 + divide(jnp.asarray(prior, g.dtype), counts.sum()) * eye_like(g))
        system = jnp.where(outer(free.ravel(), free.ravel()), sharpened, eye_like(g))
        step = solve_positive(system, jnp.where(free.ravel(), k, 0))
        gain = jnp.sum(step * (k - matmul(g, step) / 2))
        return accept_step(step.reshape(free.shape), centre, status, counts.sum(), gain)

    offsets = (model.means - centre)[:, None]
    return jax.lax.map(
        solve, choose_nodes(offsets, moments.count, tree, structure, blocks, min_count)
    )


def one_class(states: int) -> RegressionTree:
    return RegressionTree.flat(np.zeros(states, int))


def mean_statistics(
    gmm: Gmm,
    counts: Float[Array, "states components"],
    first: Float[Array, "states components dims"],
    tree: RegressionTree,
) -> RowStatistics:
    """For each leaf, G_i = sum n / sigma_i^2 xi xi^T and k_i = sum f_i / sigma_i^2 xi."""
    dims = first.shape[-1]
    check_size(dims, dims)
    centre = model_centre(gmm)

    def of_state(count: Array, first: Array, xi: Array, precision: Array) -> tuple[Array, ...]:
        k = einsum("mi,mj->ij", first * precision, xi)
        return count.sum(), k, packed_scatter(count[:, None] * precision, xi)

    items = (counts, first, with_one(gmm.means - centre), 1 / gmm.variances)
    count, k, g = sum_classes(of_state, tree.classes, tree.leaves, *items)
    return RowStatistics(count, None, k, unpack(g), outer(count, centre))


def choose_nodes(
    offsets: Float[Array, "states components dims"],
    counts: Float[Array, "states components"],
    tree: RegressionTree,
    structure: str,
    blocks: int,
    min_count: Float[ArrayLike, ""] | None,
) -> tuple[Bool[Array, "leaves leaves"], Int[Array, " leaves"], Bool[Array, "leaves dims dims+1"]]:
    """For each leaf: the leaves that it pools, its status and its free entries.

    `offsets` are the means, less a point near them.
    """
    dims = offsets.shape[-1]
    free = free_entries(dims, block_width(dims, blocks))
    xi, contains = with_one(offsets), jnp.asarray(tree.contains)
    under = contains[:, tree.classes].astype(xi.dtype)
    scatter = einsum("ns,sjk->njk", under, einsum("smj,smk->sjk", counts[..., None] * xi, xi))
    points = matmul(under, jnp.minimum(counts, 1).sum(axis=1))

    def support(scatter: Array, points: Array) -> Array:
        requested = requested_status(structure)
        return supported_status(scatter[-1, -1], scatter[None], free, requested, min_count, points)

    status = jax.vmap(support)(scatter, points)
    nodes = jnp.argmin(jnp.where(contains, status[:, None], len(free)), axis=0)
    return contains[nodes], status[nodes], jnp.asarray(free)[status[nodes]]

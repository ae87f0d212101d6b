"""MLLR: affine transforms of a model's means, one for each regression class."""

from functools import partial
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxnorm.errors import InputError
from jaxnorm.gmm.diagonal import Gmm, model_centre
from jaxnorm.gmm.full import FullGaussians, StateMoments
from jaxnorm.gmm.settings import Count, FrameCount
from jaxnorm.gmm.statistics import Moments
from jaxnorm.numerics.factor import eye_like, solve_positive
from jaxnorm.numerics.linalg import outer, positive_inverse
from jaxnorm.numerics.masking import divide
from jaxnorm.numerics.precision import einsum, matmul
from jaxnorm.numerics.rules import NonNegative
from jaxnorm.numerics.scatter import packed_scatter, sum_classes, unpack
from jaxnorm.numerics.validation import checked
from jaxnorm.transforms.affine import Affine, ByClass, Estimate, Stacked
from jaxnorm.transforms.rows import RowStatistics, accept_step, check_size, solve_rows, with_one
from jaxnorm.transforms.structure import (
    among_varying,
    block_width,
    free_entries,
    requested_status,
    supported_status,
)
from jaxnorm.transforms.tree import Classes, RegressionTree

Model = TypeVar("Model", bound=Gmm | FullGaussians)

_MOST_FULL_DIMS = 100  # the exact system has dims^4 entries


@checked
def adapt_means(model: Model, transforms: Stacked, classes: Classes | None = None) -> Model:
    """Move each mean to A mu + b.

    Args:
        model: a `Gmm` or `FullGaussians`.
        transforms: one for all states, or a stack with one for each class.
        classes: each state's place in that stack.

    Returns:
        The model with the new means.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import Affine, Gmm, adapt_means
        >>> gmm = Gmm(np.ones((1, 1)), np.zeros((1, 1, 2)), np.ones((1, 1, 2)))
        >>> print(adapt_means(gmm, Affine(np.eye(2), np.array([1.0, 2.0]))).means)
        [[[1. 2.]]]
    """
    if classes is not None:
        return _adapt_classes(model, transforms, classes)
    if transforms.matrix.shape[:-2] not in ((), (1,), (len(model.means),)):
        raise InputError(
            f"transforms.matrix has shape {transforms.matrix.shape}, a stack of several; "
            f"give the classes of the {len(model.means)} states"
        )
    return _adapt_states(model, transforms)


@checked
@jax.jit
def _adapt_classes(model: Model, transforms: ByClass, classes: Classes) -> Model:
    return _adapt_states(model, transforms.take(classes))


@jax.jit
def _adapt_states(model: Model, transforms: Affine) -> Model:
    means = model.means.reshape(len(model.means), -1, model.means.shape[-1])
    return cast(Model, model._replace(means=transforms.apply(means).reshape(model.means.shape)))


@checked
@jax.jit
def accumulate_mllr(
    gmm: Gmm,
    moments: Moments,
    tree: RegressionTree | None = None,
    *,
    current: ByClass | None = None,
) -> RowStatistics:
    """The statistics of each leaf's transform, for a learned prior. With xi = [mu, 1],

        G_i = sum_m n_m / sigma_mi^2  xi_m xi_m^T        k_i = sum_m f_mi / sigma_mi^2  xi_m.

    Args:
        gmm: the model that the transforms apply to.
        moments: those of `gmm`, or of `gmm` adapted by `current`. The second ones are not used.
        tree: the classes. Without it there is one leaf.
        current: the transforms, one for each leaf, under which the moments were gathered.

    Returns:
        The statistics, stacked by leaf: `vmap` `estimate_with_prior` over them.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import Gmm, accumulate_mllr, accumulate_moments
        >>> gmm = Gmm(np.ones((1, 1)), np.zeros((1, 1, 2)), np.ones((1, 1, 2)))
        >>> x = np.random.default_rng(0).normal(size=(9000, 2))
        >>> print(accumulate_mllr(gmm, accumulate_moments(gmm, x, None)).count)
        [9000.]
    """
    tree = tree or one_class(len(gmm.means))
    first = moments.first
    if current is not None:
        first += moments.count[..., None] * (
            adapt_means(gmm, current, tree.classes).means - gmm.means
        )
    return mean_statistics(gmm, moments.count, first, tree)


@checked
@partial(jax.jit, static_argnames=("structure", "blocks"))
def estimate_mllr(
    gmm: Gmm,
    moments: Moments,
    tree: RegressionTree | None = None,
    *,
    current: ByClass | None = None,
    structure: str = "full",
    blocks: Count = 1,
    prior: NonNegative = 0.0,
    min_count: FrameCount | None = None,
) -> Estimate:
    """For each leaf, the transform that maximizes sum gamma log N(x; A mu + b, sigma^2).

    Each leaf takes the estimate of its nearest ancestor that supports `structure`. If even the root
    does not, the structure backs off as in `estimate_fmllr`.

    Args:
        gmm: the model that the result applies to.
        moments: those of `gmm`, or of `gmm` adapted by `current`. The second ones are not used.
        tree: the classes. Without it there is one leaf.
        current: the transforms, one for each leaf, under which the moments were gathered.
        structure: "full", "block", "diagonal" or "bias".
        blocks: the number of equal diagonal blocks. Above 1, "full" means "block".
        prior: pulls toward the identity with the weight of this many frames.
        min_count: the frames that `structure` needs; by default 12 for each parameter of a row.

    Returns:
        A transform for each leaf, with the count and gain of the node that it came from.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import Gmm, accumulate_moments, estimate_mllr
        >>> gmm = Gmm(np.ones((1, 1)), np.zeros((1, 1, 2)), np.ones((1, 1, 2)))
        >>> x = np.random.default_rng(0).normal(size=(9000, 2))
        >>> estimate = estimate_mllr(gmm, accumulate_moments(gmm, x + [1, 2], None))
        >>> print(np.round(estimate.transform.bias, 1), estimate.status)  # one mean: only a bias
        [[1. 2.]] [3]
    """
    tree = tree or one_class(len(gmm.means))
    centre = model_centre(gmm)
    pooled, status, free = choose_nodes(
        gmm.means - centre[None, None], moments.count, tree, structure, blocks, min_count
    )
    stats = accumulate_mllr(gmm, moments, tree, current=current)
    stats = jax.tree.map(
        lambda leaf: einsum("cl,l...->c...", pooled.astype(leaf.dtype), leaf), stats
    )
    return jax.vmap(partial(solve_rows, prior=prior, sweeps=0))(stats, status, free)


@checked
@partial(jax.jit, static_argnames=("structure", "blocks"))
def estimate_full_mllr(
    model: FullGaussians,
    moments: StateMoments,
    tree: RegressionTree | None = None,
    *,
    structure: str = "full",
    blocks: Count = 1,
    prior: NonNegative = 0.0,
    min_count: FrameCount | None = None,
) -> Estimate:
    """`estimate_mllr` for full covariances.

    The rows no longer separate, so this solves the whole system in S = [A b] - [I 0]:

        sum_s n_s R_s^-1 S xi_s xi_s^T = sum_s R_s^-1 f_s xi_s^T.

    Args:
        model: the model, of up to 100 dimensions.
        moments: those of `accumulate_full` under `model`.
        tree: the classes. Without it there is one leaf.
        structure: "full", "block", "diagonal" or "bias".
        blocks: the number of equal diagonal blocks. Above 1, "full" means "block".
        prior: pulls toward the identity with the weight of this many frames.
        min_count: the frames that `structure` needs; by default 12 for each parameter of a row.

    Returns:
        A transform for each leaf, with the count and gain of the node that it came from.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import FullGaussians, accumulate_full, estimate_full_mllr
        >>> model = FullGaussians(np.zeros((1, 2)), np.eye(2)[None])
        >>> x = np.random.default_rng(0).normal(size=(9000, 2))
        >>> estimate = estimate_full_mllr(model, accumulate_full(model, x + [1, 2], None))
        >>> print(np.round(estimate.transform.bias, 1))
        [[1. 2.]]
    """
    states, dims = model.means.shape
    if dims > _MOST_FULL_DIMS:
        raise InputError(
            f"exact MLLR for full covariances takes up to {_MOST_FULL_DIMS} dimensions, "
            f"not {dims}; reduce them first, with LDA for example"
        )
    tree = tree or one_class(states)
    centre = model.means.mean(axis=0)
    offsets = model.means - centre[None]
    xi, precisions = with_one(offsets), positive_inverse(model.covariances)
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

    return jax.lax.map(
        solve, choose_nodes(offsets[:, None], moments.count, tree, structure, blocks, min_count)
    )


def one_class(states: int) -> RegressionTree:
    return RegressionTree.flat(np.zeros(states, int))


def mean_statistics(
    gmm: Gmm,
    counts: Float[Array, "states components"],
    first: Float[Array, "states components dims"],
    tree: RegressionTree,
) -> RowStatistics:
    dims = first.shape[-1]
    check_size(dims, dims)
    centre = model_centre(gmm)

    def of_state(count: Array, first: Array, xi: Array, precision: Array) -> tuple[Array, ...]:
        k = einsum("mi,mj->ij", first * precision, xi)
        return count.sum(), k, packed_scatter(count[:, None] * precision, xi)

    items = (counts, first, with_one(gmm.means - centre[None, None]), 1 / gmm.variances)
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
        requested = requested_status(structure, blocks)
        return supported_status(scatter[-1, -1], scatter[None], free, requested, min_count, points)

    status = jax.vmap(support)(scatter, points)
    nodes = jnp.argmin(jnp.where(contains, status[:, None], len(free)), axis=0)
    entries = jax.vmap(among_varying)(jnp.asarray(free)[status[nodes]], scatter[nodes, None])
    return contains[nodes], status[nodes], entries[:, 0]

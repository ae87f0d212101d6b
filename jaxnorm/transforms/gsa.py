"""Covariance adaptation by Gaussian similarity analysis (Wu and Wang): the online step."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxnorm.gmm.full import FullGaussians, StateMoments
from jaxnorm.gmm.settings import FrameCount
from jaxnorm.gmm.statistics import require_full
from jaxnorm.numerics.linalg import has_full_rank, symmetric
from jaxnorm.numerics.masking import divide
from jaxnorm.numerics.precision import einsum, matmul
from jaxnorm.numerics.rules import ANYTHING, FINITE, NonNegative, index_of
from jaxnorm.numerics.validation import checked
from jaxnorm.transforms.tree import RegressionTree


class GsaTree(NamedTuple):
    """What `build_gsa_tree` prepares for `adapt_covariances`.

    Attributes:
        tree: the tree over the states.
        centres: each node's covariance.
        maps: from a node's centre to each state under it.
        slots: the map from node n to state i is `maps[slots[n, i]]`.
    """

    tree: RegressionTree
    centres: Annotated[Float[Array, "nodes dims dims"], FINITE]
    # These are many and a speaker needs few of them, so they are not searched for NaN.
    maps: Annotated[Float[Array, "pairs dims dims"], ANYTHING]
    slots: Annotated[Int[Array, "nodes states"], index_of("pairs")]


class GsaResult(NamedTuple):
    """What `adapt_covariances` found.

    Attributes:
        model: the adapted model.
        nodes: the node that each state took its covariance from, or -1 if it kept its own.
    """

    model: FullGaussians
    nodes: Int[Array, " states"]


@checked
@jax.jit
def adapt_covariances(
    model: FullGaussians,
    moments: StateMoments,
    tree: GsaTree,
    *,
    threshold: FrameCount,
    prior: NonNegative = 0.0,
) -> GsaResult:
    """Section 3.2: R_i = A_(node,i) R_node A_(node,i)^T for every state i.

    R_node is the mean of (x - mu)(x - mu)^T over the speaker's frames of the states under a node,
    and A_(node,i) is the `gaussian_map` from the node's centre to the state's covariance.
    Each state uses its nearest ancestor with enough frames and a covariance of full rank. If even
    the root falls short, the model is kept.

    Args:
        model: the model, with the speaker's adapted means.
        moments: full moments about those means.
        tree: that of `build_gsa_tree`.
        threshold: the frames that a node needs.
        prior: frames of a node's centre that are added to its estimate. The paper has none.

    Returns:
        The adapted model, and the node behind each state.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import FullGaussians, accumulate_full, adapt_covariances, build_gsa_tree
        >>> model = FullGaussians(np.zeros((1, 2)), np.eye(2)[None])
        >>> x = np.random.default_rng(0).normal(size=(9000, 2))
        >>> tree = build_gsa_tree(model.covariances, [100])
        >>> moments = accumulate_full(model, 2 * x, None)
        >>> found = adapt_covariances(model, moments, tree, threshold=50.0)
        >>> print(np.round(np.diag(found.model.covariances[0])))
        [4. 4.]
    """
    require_full("moments", moments)
    classes, contains = tree.tree.classes, jnp.asarray(tree.tree.contains)

    def node_sums(per_state: Array) -> Array:
        per_leaf = jax.ops.segment_sum(per_state[:, 0], classes, tree.tree.leaves)
        return einsum("nl,l...->n...", contains.astype(per_leaf.dtype), per_leaf)

    counts = node_sums(moments.count)
    scatter = node_sums(moments.second) + prior * tree.centres
    estimates = divide(scatter, (counts + prior)[:, None, None])
    usable = contains & ((counts >= threshold) & has_full_rank(estimates))[:, None]
    nodes = jnp.where(usable.any(axis=0), jnp.argmax(usable, axis=0), -1)[classes]

    def carry(state: tuple[Array, Array, Array]) -> Array:
        node, slot, unadapted = state
        a, r_node = tree.maps[slot], estimates[node]
        return jnp.where(node >= 0, symmetric(matmul(matmul(a, r_node), a.T)), unadapted)

    slots = tree.slots[nodes, jnp.arange(len(nodes))]
    covariances = jax.lax.map(carry, (nodes, slots, model.covariances))
    return GsaResult(model._replace(covariances=covariances), nodes)

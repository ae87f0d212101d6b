"""Covariance adaptation by Gaussian similarity analysis (Wu and Wang): the online step."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxnorm.gmm.full import FullGaussians
from jaxnorm.gmm.statistics import Moments
from jaxnorm.numerics.linalg import has_full_rank, symmetric
from jaxnorm.numerics.masking import divide
from jaxnorm.numerics.precision import einsum, matmul
from jaxnorm.transforms.tree import RegressionTree


class GsaTree(NamedTuple):
    """A tree over states, each node's centre, and the map from a node to each state under it.

    The map from node n to state i is `maps[slots[n, i]]`.
    """

    tree: RegressionTree
    centres: Float[Array, "nodes dims dims"]
    maps: Float[Array, "pairs dims dims"]
    slots: Int[Array, "nodes states"]


class GsaResult(NamedTuple):
    """The adapted model, and the node that each state took its covariance from, or -1."""

    model: FullGaussians
    nodes: Int[Array, " states"]


@jax.jit
def adapt_covariances(
    model: FullGaussians,
    moments: Moments,
    tree: GsaTree,
    *,
    threshold: Float[ArrayLike, ""],
    prior: Float[ArrayLike, ""] = 0.0,
) -> GsaResult:
    """Section 3.2: R_i = A_(node,i) R_node A_(node,i)^T for every state i.

    `model` has the speaker's adapted means, and `moments` are full moments about them. Each state
    uses its nearest ancestor with at least `threshold` frames and a covariance of full rank. If
    even the root falls short, the model is kept. `prior`, which the paper does not have, adds that
    many frames of a node's centre to its estimate.
    """
    chex.assert_shape(moments.second, (len(model.means), 1, *model.covariances.shape[1:]))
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
        node, slot, own = state
        carried = matmul(matmul(tree.maps[slot], estimates[node]), tree.maps[slot].T)
        return jnp.where(node >= 0, symmetric(carried), own)

    slots = tree.slots[nodes, jnp.arange(len(nodes))]
    covariances = jax.lax.map(carry, (nodes, slots, model.covariances))
    return GsaResult(model._replace(covariances=covariances), nodes)

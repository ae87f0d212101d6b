"""Shrink a mixture by merging the pairs of Gaussians that lose the least likelihood."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.numerics.masking import divide

# The weight, mean and variance of a Gaussian, or stacks of them.
Gaussians = tuple[Array, Array, Array]

# How much of the choice between a pair a merge saves: all if they lie apart, none if they coincide.
_SEPARATION = 0.4


def merge_cheapest(gmm: Gmm, components: int) -> Gmm:
    """A mixture of one state, with fewer `components` but the same mean and variance."""
    gaussians: Gaussians = gmm.weights[0], gmm.means[0], gmm.variances[0]
    count = len(gmm.weights[0])
    slots = jnp.arange(count)

    def costs_of(slot: Array, gaussians: Gaussians, alive: Array) -> Float[Array, " count"]:
        costs = jax.vmap(_cost, (None, 0))(_take(gaussians, slot), gaussians)
        return jnp.where(alive & (slots != slot), costs, jnp.inf)

    def merge(_: int, state: tuple[Gaussians, Array, Array]) -> tuple[Gaussians, Array, Array]:
        gaussians, alive, costs = state
        kept = jnp.argmin(costs.min(axis=1))
        gone = jnp.argmin(costs[kept])
        both = _merged(_take(gaussians, kept), _take(gaussians, gone))
        gaussians = jax.tree.map(lambda stack, one: stack.at[kept].set(one), gaussians, both)
        alive = alive.at[gone].set(False)
        row = costs_of(kept, gaussians, alive)
        costs = costs.at[kept].set(row).at[:, kept].set(row)
        return gaussians, alive, costs.at[gone].set(jnp.inf).at[:, gone].set(jnp.inf)

    alive = jnp.ones(count, bool)
    costs = jax.lax.map(lambda slot: costs_of(slot, gaussians, alive), slots)
    gaussians, alive, _ = jax.lax.fori_loop(components, count, merge, (gaussians, alive, costs))
    return Gmm(*_take(gaussians, jnp.flatnonzero(alive, size=components)[None]))


def _take(gaussians: Gaussians, slot: Array) -> Gaussians:
    return jax.tree.map(lambda stack: stack[slot], gaussians)


def _merged(a: Gaussians, b: Gaussians) -> Gaussians:
    weight, gap = a[0] + b[0], b[1] - a[1]
    share = divide(b[0], weight)
    variance = (1 - share) * a[2] + share * b[2] + share * (1 - share) * gap * gap
    return weight, a[1] + share * gap, variance


def _cost(a: Gaussians, b: Gaussians) -> Float[Array, ""]:
    """About the fall in log-likelihood per frame: a wider Gaussian, but one choice fewer."""
    weight, _, variance = _merged(a, b)
    widening = a[0] * jnp.log(variance / a[2]).sum() + b[0] * jnp.log(variance / b[2]).sum()
    choice = jax.scipy.special.entr(jnp.stack([a[0], b[0], weight]))
    return widening / 2 - _SEPARATION * (choice[0] + choice[1] - choice[2])

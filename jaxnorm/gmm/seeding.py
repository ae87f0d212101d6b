"""Seeds for a mixture: a sample of the frames, and points spread over it by greedy k-means++."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxnorm.numerics.masking import divide
from jaxnorm.numerics.precision import matmul

Points = Float[Array, "points dims"]
PerPoint = Float[Array, " points"]

_BLOCK = 1024
_FEW = 32  # so many draws are quicker to compare with every point than to search for


class Seeded(NamedTuple):
    """Seeds, and a sample of the points."""

    seeds: Points
    sample: Int[Array, " points"]
    mass: PerPoint  # the share of all the points that each stands for
    nearest: PerPoint  # its squared distance to the nearest seed


def seeded_sample(
    key: PRNGKeyArray, z: Points, mass: PerPoint, *, points: int, seeds: int
) -> Seeded:
    """At most that many `points` of `z`, which lies around zero, and that many `seeds`.

    Half of the seeds come from a plain sample. The sample that is returned favours the points far
    from these, so that a rare cluster is in it, and gives the other half.
    """
    trials, half = 2 + int(math.log(seeds)), seeds // 2
    luck = jax.random.uniform(key, (seeds * trials + points,), z.dtype)
    for_seeds, for_points = luck[points:].reshape(seeds, trials), luck[:points]
    if len(z) <= points:
        found, nearest = _spread(for_seeds, z, mass, None)
        return Seeded(found, jnp.arange(len(z)), mass, nearest)

    plain = z[_draw(for_points[: points // 2], mass)]
    early, _ = _spread(for_seeds[:half], plain, jnp.ones_like(plain[:, 0]), None)
    nearest = _nearest(early, z)
    favour = 1 + divide(nearest, matmul(nearest, mass))
    sample = _draw(for_points, mass * favour)
    mass = 1 / favour[sample]
    late, nearest = _spread(for_seeds[half:], z[sample], mass, nearest[sample])
    return Seeded(jnp.concatenate([early, late]), sample, mass / mass.sum(), nearest)


def _draw(luck: Float[Array, " draws"], mass: PerPoint) -> Int[Array, " draws"]:
    """Indices in proportion to `mass`, one from each equal share of the whole."""
    total = jnp.cumsum(mass)
    shares = (jnp.arange(len(luck), dtype=luck.dtype) + luck) / len(luck)
    method = "compare_all" if len(luck) <= _FEW else "scan"
    return jnp.minimum(jnp.searchsorted(total, shares * total[-1], method=method), len(mass) - 1)


def _spread(
    luck: Float[Array, "seeds trials"], z: Points, mass: PerPoint, nearest: PerPoint | None
) -> tuple[Points, PerPoint]:
    """More seeds, and each point's squared distance to the nearest, given that to those so far.

    Each is the best of a few candidates, drawn in proportion to that distance.
    """
    lengths = jnp.sum(z * z, axis=1)
    if nearest is None:
        nearest = jnp.full_like(lengths, 4 * lengths.max())  # no two points are farther apart

    def add_seed(nearest: Array, luck: Array) -> tuple[Array, Array]:
        candidates = _draw(luck, mass * nearest)
        squares = lengths[candidates, None] + lengths[None] - 2 * matmul(z[candidates], z.T)
        left = jnp.clip(squares, 0, nearest[None])
        best = jnp.argmin(matmul(left, mass))
        return left[best], candidates[best]

    nearest, chosen = jax.lax.scan(add_seed, nearest, luck)
    return z[chosen], nearest


def _nearest(seeds: Points, z: Points) -> PerPoint:
    """Each point's squared distance to the nearest seed, a block of points at a time."""
    lengths = jnp.sum(seeds * seeds, axis=1, keepdims=True)
    blocks = jnp.pad(z, ((0, -len(z) % _BLOCK), (0, 0))).reshape(-1, _BLOCK, z.shape[1])
    least = jax.lax.map(lambda block: jnp.min(lengths - 2 * matmul(seeds, block.T), axis=0), blocks)
    return jnp.maximum(least.ravel()[: len(z)] + jnp.sum(z * z, axis=1), 0)

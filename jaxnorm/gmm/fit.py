"""Fit one mixture to frames: a start from a sample of them, then EM on them all."""

from functools import partial
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxnorm.errors import InputError
from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.gmm.merging import merge_cheapest
from jaxnorm.gmm.passes import at_fixed_point, converged, expected, maximized
from jaxnorm.gmm.seeding import seeded_sample
from jaxnorm.gmm.settings import Count
from jaxnorm.numerics.masking import masked
from jaxnorm.numerics.precision import matmul
from jaxnorm.numerics.rules import POSITIVE, Frames, NonNegative, Weights, at_least
from jaxnorm.numerics.validation import checked

_LEAST_SAMPLE = 2048
_SAMPLE_PER_COMPONENT = 128
_SAMPLE_STEPS = 10
_SMOOTHING = 2.0  # frames of the pooled variance in each Gaussian of the start


@checked
def fit_gmm(
    x: Frames,
    components: Count,
    *,
    weights: Weights | None = None,
    seed: int | Array = 0,
    tolerance: NonNegative = 2e-4,
    max_steps: Annotated[Int[ArrayLike, ""], at_least(1)] = 200,
    min_variance: Annotated[Float[ArrayLike, ""], POSITIVE] = 1e-6,
) -> Gmm:
    """The diagonal mixture that maximizes sum_t log sum_m w_m N(x_t; mu_m, sigma_m^2), locally.

    It starts from twice as many Gaussians, fitted to a sample and merged in pairs, and then runs EM
    with momentum. It compiles once for each shape. Its gradient is that of the optimum, which moves
    with the frames and weights, so it is as accurate as EM has converged.

    Args:
        x: the frames.
        components: the number of Gaussians. Those that the frames have no use for get weight 0.
        weights: a weight for each frame, or a mask.
        seed: that of the start: a whole number or a JAX key.
        tolerance: EM ends when a step raises its auxiliary function by less than this per frame.
        max_steps: or else after this many passes over the frames.
        min_variance: the least variance. In a dimension whose own variance is below 1, but not 0,
            it is a share of that.

    Returns:
        A model of one state.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import fit_gmm
        >>> x = np.random.default_rng(0).normal(size=(9000, 2))
        >>> x[:2700] += 8
        >>> print(np.sort(fit_gmm(x, 2).weights[0]).round(2))
        [0.3 0.7]
    """
    # As a constant, the ones would have XLA compute with them while it compiles.
    mass = np.ones(len(x), np.float32) if weights is None else weights
    if not x.size or not (isinstance(mass, jax.core.Tracer) or np.asarray(mass).any()):
        raise InputError(f"x, of shape {x.shape}, has no frames with weights to fit a mixture to")
    _check_seed(seed)
    return _fit(x, mass, seed, tolerance, max_steps, min_variance, components=int(components))


def _check_seed(seed: int | Array) -> None:
    kind = jax.typeof(seed) if isinstance(seed, int | np.generic | np.ndarray | jax.Array) else None
    is_one = kind and not kind.shape and jnp.issubdtype(kind.dtype, jnp.integer)
    is_key = kind and not kind.shape and jnp.issubdtype(kind.dtype, jax.dtypes.prng_key)
    if not (is_one or is_key or (kind and (kind.shape, kind.dtype) == ((2,), np.uint32))):
        raise InputError(f"seed is {seed!r}; it must be one whole number or one JAX key")


def _key(seed: Array) -> Array:
    """From a whole number, a key, or the raw key of `jax.random.PRNGKey`."""
    if jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        return seed
    return jax.random.wrap_key_data(seed) if seed.ndim else jax.random.key(seed)


@partial(jax.jit, static_argnames="components")
def _fit(
    x: Frames,
    weights: Weights,
    seed: Array,
    tolerance: ArrayLike,
    max_steps: ArrayLike,
    min_variance: ArrayLike,
    *,
    components: int,
) -> Gmm:
    x, weights = masked(x, weights)
    weights = weights / weights.sum()
    # Measured from one of its frames, a constant column is exactly 0.
    origin = x[jnp.argmax(weights)]
    mean = origin + matmul(weights, x - origin[None])
    z = x - mean[None]
    variance = matmul(weights, z * z)
    # A Gaussian narrower than the rounding of its mean would lose its frames.
    rounding = jnp.square(jnp.finfo(x.dtype).eps * mean)
    least = jnp.maximum(min_variance * jnp.minimum(variance, 1), rounding)
    floor = jnp.where(variance > 0, least, min_variance).astype(x.dtype)[None, None]

    data = z, weights, floor
    held, variance = jax.lax.stop_gradient((data, variance))
    start = _start(_key(seed), held[0], held[1], variance, held[2], components)
    gmm = converged(start, *held, jax.lax.stop_gradient(tolerance), max_steps)
    gmm = at_fixed_point(gmm, data, max_steps)
    gmm = gmm._replace(means=gmm.means + mean[None, None])
    return jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(variance).all(), leaf, jnp.nan), gmm)


def _start(
    key: Array, z: Frames, weights: Array, variance: Array, floor: Array, components: int
) -> Gmm:
    """More Gaussians than are wanted, fitted to a sample and then merged."""
    # Halfway to unit variances: a wide dimension may hold the clusters, or just have small units.
    scale = jnp.where(variance > 0, variance, 1)[None] ** 0.25
    points = max(_LEAST_SAMPLE, _SAMPLE_PER_COMPONENT * components)
    count = 2 * components + 2
    seeds, sample, mass, nearest = seeded_sample(
        key, z / scale, weights, points=points, seeds=count
    )
    frames, smoothing = z[sample], _SMOOTHING / jnp.sum(mass > 0)

    def step(_: int, gmm: Gmm) -> Gmm:
        return maximized(gmm, expected(gmm, frames, mass), floor, smoothing)

    spread = jnp.maximum(scale[None] ** 2 * matmul(mass, nearest) / z.shape[1], floor)
    means = (seeds * scale)[None]
    gmm = Gmm(
        jnp.full((1, count), 1 / count, z.dtype), means, jnp.broadcast_to(spread, means.shape)
    )
    return merge_cheapest(jax.lax.fori_loop(0, _SAMPLE_STEPS, step, gmm), components)

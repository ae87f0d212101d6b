"""The precision policy: float32 or wider, and matrix products at full precision.

Accelerators multiply float32 matrices in fewer bits unless asked otherwise, which is too coarse
for second-order statistics. Every product in the package goes through these two functions.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

matmul = partial(jnp.matmul, precision=lax.Precision.HIGHEST)
einsum = partial(jnp.einsum, precision=lax.Precision.HIGHEST)


def as_float(x: ArrayLike) -> Array:
    """`x` as float64 if it is so already, else as float32."""
    x = jnp.asarray(x)
    return x if x.dtype == jnp.float64 else x.astype(jnp.float32)

"""What fitted normalizers have in common."""

import math
from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Shaped

from jaxnorm.numerics.masking import masked
from jaxnorm.numerics.rules import Batch, BatchMask, Frames


class Normalizer(Protocol):
    """An invertible map of frames. Each is a NamedTuple of arrays, and so a pytree.

    Ours also take any axes before the frames, and a mask of the real frames as a second argument.
    """

    def apply(self, x: Frames) -> Frames:
        """The normalized frames."""

    def invert(self, y: Frames) -> Frames:
        """The frames that `apply` takes to `y`."""

    def log_derivative(self, x: Frames) -> Frames:
        """log dy/dx. Its sum over dimensions is the log-determinant of the Jacobian."""


def framewise(function: Callable[[Frames], Frames], x: Batch, mask: BatchMask | None) -> Batch:
    """`function` of all the frames of a batch, with zeros under the mask."""
    shape = jnp.shape(x)
    weights = None if mask is None else jnp.ravel(mask)
    frames, _ = masked(jnp.reshape(x, (math.prod(shape[:-1]), shape[-1])), weights)
    return masked(function(frames), weights)[0].reshape(shape)


@jax.jit
def apply_masked(
    normalizer: Normalizer, x: Frames, mask: Shaped[Array, " frames"] | None
) -> Frames:
    """For weights as well as masks, and for a user's normalizer too."""
    return framewise(normalizer.apply, x, mask)

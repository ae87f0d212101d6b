"""What fitted normalizers have in common."""

from typing import Protocol

import jax
from jaxtyping import Array, Float, Shaped

from jaxnorm.numerics.masking import masked


class Normalizer(Protocol):
    """An invertible map of frames. Each is a NamedTuple of arrays, and so a pytree."""

    def apply(self, x: Float[Array, "frames dims"]) -> Float[Array, "frames dims"]:
        """The normalized frames."""

    def invert(self, y: Float[Array, "frames dims"]) -> Float[Array, "frames dims"]:
        """The frames that `apply` takes to `y`."""

    def log_derivative(self, x: Float[Array, "frames dims"]) -> Float[Array, "frames dims"]:
        """log dy/dx. Its sum over dimensions is the log-determinant of the Jacobian."""


@jax.jit
def apply_masked(
    normalizer: Normalizer, x: Float[Array, "frames dims"], mask: Shaped[Array, " frames"] | None
) -> Float[Array, "frames dims"]:
    """The normalized frames, with zeros under the mask."""
    return masked(normalizer.apply(masked(x, mask)[0]), mask)[0]

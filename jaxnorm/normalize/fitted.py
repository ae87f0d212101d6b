"""What fitted normalizers have in common."""

from typing import Protocol

import jax
from jaxtyping import Array, Shaped

from jaxnorm.numerics.masking import masked
from jaxnorm.numerics.rules import Frames


class Normalizer(Protocol):
    """An invertible map of frames. Each is a NamedTuple of arrays, and so a pytree."""

    def apply(self, x: Frames) -> Frames:
        """The normalized frames."""

    def invert(self, y: Frames) -> Frames:
        """The frames that `apply` takes to `y`."""

    def log_derivative(self, x: Frames) -> Frames:
        """log dy/dx. Its sum over dimensions is the log-determinant of the Jacobian."""


@jax.jit
def apply_masked(
    normalizer: Normalizer, x: Frames, mask: Shaped[Array, " frames"] | None
) -> Frames:
    """The normalized frames, with zeros under the mask."""
    return masked(normalizer.apply(masked(x, mask)[0]), mask)[0]

"""The affine transform, and what an estimator says about one."""

from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Int

from jaxnorm.errors import InputError
from jaxnorm.numerics import factor
from jaxnorm.numerics.precision import as_float, einsum, matmul


class Affine(NamedTuple):
    """y = matrix x + bias. Leading axes stack transforms, such as one per class or speaker."""

    matrix: Float[Array, "*stack outputs inputs"]
    bias: Float[Array, "*stack outputs"]

    @staticmethod
    def identity(dims: int, *, stack: tuple[int, ...] = (), dtype: DTypeLike = float) -> "Affine":
        matrix = jnp.broadcast_to(jnp.eye(dims, dtype=dtype), (*stack, dims, dims))
        return Affine(matrix, jnp.zeros((*stack, dims), dtype))

    def apply(self, x: Float[ArrayLike, "... inputs"]) -> Float[Array, "... outputs"]:
        """Transform the rows of `x`. A stack broadcasts against the axes before the frames."""
        x = as_float(x)
        self._check_inputs(x.shape[-1])
        bias = self.bias if self.bias.ndim == 1 else self.bias[..., None, :]
        return matmul(x, self.matrix.mT) + bias

    def then(self, other: "Affine") -> "Affine":
        """The transform that applies this one first and `other` second."""
        other._check_inputs(self.matrix.shape[-2])
        bias = einsum("...oi,...i->...o", other.matrix, self.bias) + other.bias
        return Affine(matmul(other.matrix, self.matrix), bias)

    def inverse(self) -> "Affine":
        matrix = factor.inverse(self._square("inverse"))
        return Affine(matrix, -einsum("...oi,...i->...o", matrix, self.bias))

    def log_det(self) -> Float[Array, "*stack"]:
        """log |det matrix|, which the transform adds to each frame's log-likelihood."""
        return factor.log_det(self._square("determinant"))

    def take(self, index: Int[ArrayLike, "..."]) -> "Affine":
        """The transforms at `index` of the leading axis."""
        return Affine(jnp.asarray(self.matrix)[index], jnp.asarray(self.bias)[index])

    def _check_inputs(self, dims: int) -> None:
        outputs, inputs = self.matrix.shape[-2:]
        if dims != inputs:
            raise InputError(
                f"a {outputs} x {inputs} transform cannot take {dims}-dimensional features; "
                "give it features with the deltas or splicing that it was estimated on"
            )

    def _square(self, wanted: str) -> Array:
        outputs, inputs = self.matrix.shape[-2:]
        if outputs != inputs:
            raise InputError(f"a {outputs} x {inputs} transform is not square: it has no {wanted}")
        return as_float(self.matrix)


class Status(IntEnum):
    """The structure that was estimated. Each backs off to the next."""

    FULL = 0
    BLOCK = 1
    DIAGONAL = 2
    BIAS = 3
    IDENTITY = 4


class Estimate(NamedTuple):
    """A transform, its `Status`, the frames behind it, and the auxiliary's gain per frame."""

    transform: Affine
    status: Int[Array, "*stack"]
    count: Float[Array, "*stack"]  # type: ignore[assignment]
    gain: Float[Array, "*stack"]

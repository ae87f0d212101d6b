"""The affine transform, and what an estimator says about one."""

from enum import IntEnum
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Int

from jaxnorm.errors import InputError
from jaxnorm.numerics import factor
from jaxnorm.numerics.annotations import Axes
from jaxnorm.numerics.precision import as_float, einsum, matmul
from jaxnorm.numerics.rules import ANYTHING, BatchMask, at_least
from jaxnorm.numerics.validation import checked


class Affine(NamedTuple):
    """y = matrix x + bias. Leading axes stack transforms, such as one per class or speaker.

    Attributes:
        matrix: A, as `[..., outputs, inputs]`.
        bias: b, as `[..., outputs]`.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import Affine
        >>> transform = Affine.from_matrix([[2, 0, 1], [0, 4, 0]])
        >>> print(transform.apply(np.ones((1, 2))))
        [[3. 4.]]
        >>> print(transform.then(transform).to_matrix())
        [[ 4.  0.  3.]
         [ 0. 16.  0.]]
    """

    matrix: Float[Array, "*stack outputs inputs"]
    bias: Float[Array, "*stack outputs"]

    @staticmethod
    @checked
    def identity(
        dims: Annotated[int, at_least(1)], *, stack: tuple[int, ...] = (), dtype: DTypeLike = float
    ) -> "Affine":
        """The transform that changes nothing, or a `stack` of them."""
        matrix = jnp.broadcast_to(jnp.eye(dims, dtype=dtype), (*stack, dims, dims))
        return Affine(matrix, jnp.zeros((*stack, dims), dtype))

    @staticmethod
    @checked
    def from_matrix(
        matrix: Float[ArrayLike, "*stack outputs columns"], *, inputs: int | None = None
    ) -> "Affine":
        """The transform that Kaldi stores as `[A b]`, or as A alone.

        A square matrix is A, and in any other the last column is b. For a projection with no bias,
        such as LDA's, give the `inputs` that it takes.
        """
        matrix = as_float(matrix)
        outputs, columns = matrix.shape[-2:]
        if inputs is None:
            inputs = columns if columns == outputs else columns - 1
        if inputs < 1 or columns not in (inputs, inputs + 1):
            raise InputError(
                f"matrix has shape {matrix.shape}, which is neither A nor [A b] for {inputs} inputs"
            )
        return Affine(matrix[..., :inputs], matrix[..., inputs:].sum(axis=-1))

    @checked
    def to_matrix(self) -> Float[Array, "*stack outputs inputs+1"]:
        """`[A b]`, as Kaldi stores a transform."""
        return jnp.concatenate([self.matrix, self.bias[..., None]], axis=-1)

    @checked
    def apply(
        self,
        x: Annotated[Float[ArrayLike, "*batch _inputs"], ANYTHING],
        mask: BatchMask | None = None,
    ) -> Float[Array, "... outputs"]:
        """Transform the rows of `x`. A stack broadcasts against the axes before the frames.

        Where the mask is false the result is 0, whatever `x` holds.
        """
        x = as_float(x)
        self._check_inputs("x", x.shape[-1], x.shape[:-2])

        def real(frames: Array) -> Array:
            if mask is None:
                return frames
            return jnp.where(jnp.broadcast_to(mask[..., None] != 0, frames.shape), frames, 0)

        y = matmul(real(x), self.matrix.mT)
        bias = self.bias if x.ndim == 1 else self.bias[..., None, :]
        return real(y + jnp.broadcast_to(bias, y.shape))

    @checked
    def then(
        self, other: Annotated["Affine", Axes(stack="*others", outputs="results", inputs="_inputs")]
    ) -> "Affine":
        """The transform that applies this one first and `other` second."""
        other._check_inputs("the other transform", self.matrix.shape[-2], self.matrix.shape[:-2])
        bias = matmul(other.matrix, self.bias[..., None])[..., 0]
        bias += jnp.broadcast_to(other.bias, bias.shape)
        return Affine(matmul(other.matrix, self.matrix), bias)

    @checked
    def inverse(self) -> "Affine":
        """The transform that undoes this one. Under `jit`, that of a singular one is not finite."""
        matrix = self._square("inverse")
        matrix = factor.inverse(jnp.where(jnp.isfinite(matrix), matrix, jnp.nan))
        if not isinstance(matrix, jax.core.Tracer) and not np.isfinite(matrix).all():
            raise InputError("the transform's matrix is singular: it has no inverse")
        return Affine(matrix, -einsum("...oi,...i->...o", matrix, self.bias))

    @checked
    def log_det(self) -> Float[Array, "*stack"]:
        """log |det matrix|, which the transform adds to each frame's log-likelihood."""
        return factor.log_det(self._square("determinant"))

    @checked
    def take(self, index: Int[ArrayLike, "..."]) -> "Affine":
        """The transforms at `index` of the leading axis. Under `jit`, one past the end is NaN."""
        if self.matrix.ndim < 3:
            raise InputError(f"matrix has shape {self.matrix.shape}: there is no stack to index")
        count = len(self.matrix)
        if not isinstance(index, jax.core.Tracer):
            places = np.asarray(index)
            if (outside := places[(places < -count) | (places >= count)]).size:
                raise InputError(f"index {outside[0]} is outside a stack of {count} transforms")
        return Affine(*(as_float(leaf).at[index].get(mode="fill") for leaf in self))

    def _check_inputs(self, source: str, dims: int, stack: tuple[int, ...]) -> None:
        *held, outputs, inputs = self.matrix.shape
        if dims != inputs:
            raise InputError(
                f"a {outputs} x {inputs} matrix cannot take the {dims}-dimensional features of "
                f"{source}; give it features with the deltas or splicing that it was estimated on"
            )
        if any(a != b and 1 not in (a, b) for a, b in zip(held[::-1], stack[::-1], strict=False)):
            raise InputError(
                f"the matrix stacks {tuple(held)} transforms, but {source} has leading axes {stack}"
            )

    def _square(self, wanted: str) -> Array:
        outputs, inputs = self.matrix.shape[-2:]
        if outputs != inputs:
            raise InputError(
                f"a {outputs} x {inputs} transform is not square: its matrix has no {wanted}"
            )
        return as_float(self.matrix)


# For `checked`: transforms of a model's own dimensions.
Single = Annotated[Affine, Axes(stack="", outputs="dims", inputs="dims")]
Stacked = Annotated[Affine, Axes(outputs="dims", inputs="dims")]
ByClass = Annotated[Affine, Axes(stack="leaves", outputs="dims", inputs="dims")]


class Status(IntEnum):
    """The structure that was estimated. Each backs off to the next.

    Attributes:
        FULL: every entry is free.
        BLOCK: equal diagonal blocks, and the bias.
        DIAGONAL: the diagonal and the bias.
        BIAS: the bias alone.
        IDENTITY: nothing could be estimated.
    """

    FULL = 0
    BLOCK = 1
    DIAGONAL = 2
    BIAS = 3
    IDENTITY = 4


class Estimate(NamedTuple):
    """What an estimator found. Leading axes stack classes or speakers.

    Attributes:
        transform: the estimate.
        status: its `Status`.
        count: the weight of the frames behind it.
        gain: the rise of the auxiliary function, per frame.
    """

    transform: Affine
    status: Int[Array, "*stack"]
    count: Float[Array, "*stack"]  # type: ignore[assignment]
    gain: Float[Array, "*stack"]

"""Symmetric matrices: definiteness, inverses, roots and the generalized eigenproblem."""

from typing import Annotated

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxnorm.errors import InputError
from jaxnorm.numerics.factor import Square, cholesky, eigh, eye_like, lower_inverse, svd
from jaxnorm.numerics.masking import divide
from jaxnorm.numerics.precision import as_float, matmul
from jaxnorm.numerics.rules import POSITIVE_DEFINITE
from jaxnorm.numerics.validation import checked

_MOST_DIMS = 2**13

# Leading axes broadcast against those of the other arguments.
Matrices = Float[ArrayLike, "*#batch dims dims"]


def diagonal(matrix: Square) -> Float[Array, "*batch dims"]:
    return jnp.diagonal(matrix, axis1=-2, axis2=-1)


def outer(a: Float[Array, "*batch m"], b: Float[Array, "*batch n"]) -> Float[Array, "*batch m n"]:
    return a[..., :, None] * b[..., None, :]


def symmetric(matrix: Square) -> Square:
    return (matrix + matrix.mT) / 2


def same_float(a: ArrayLike, b: ArrayLike) -> tuple[Array, Array]:
    """Two arrays in one floating dtype."""
    a, b = as_float(a), as_float(b)
    dtype = jnp.result_type(a, b)
    return a.astype(dtype), b.astype(dtype)


def rank_tolerance(matrix: Array) -> float:
    """The eigenvalue of a summed correlation matrix below which rounding may be all there is."""
    return float(jnp.finfo(matrix.dtype).eps) ** (2 / 3)


def is_positive_definite(matrix: Square) -> Bool[Array, "*batch"]:
    return jnp.all(diagonal(cholesky(jax.lax.stop_gradient(matrix))) > 0, axis=-1)


def has_full_rank(scatter: Square) -> Bool[Array, "*batch"]:
    """Whether a scatter matrix is positive definite beyond rounding, whatever its units."""
    return is_positive_definite(scatter * (1 - rank_tolerance(scatter) * eye_like(scatter)))


def whitener(covariance: Square) -> Square:
    """The lower-triangular W with W covariance W^T = I."""
    return lower_inverse(cholesky(covariance))


def positive_inverse(matrix: Square) -> Square:
    """The inverse of a positive definite matrix, and NaN for any other."""
    factor = whitener(matrix)
    return matmul(factor.mT, factor)


@jax.custom_jvp
def polar(matrix: Square) -> Square:
    """The orthogonal matrix nearest to `matrix`: Q in `matrix` = (matrix matrix^T)^(1/2) Q."""
    left, _, right = svd(matrix)
    return matmul(left, right)


@polar.defjvp
def _polar_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The SVD's own rule divides by differences of singular values. This one divides by sums.
    left, values, right = svd(primals[0])
    inner = matmul(matmul(left.mT, tangents[0]), right.mT)
    turn = (inner - inner.mT) / (values[..., :, None] + values[..., None, :])
    return matmul(left, right), matmul(matmul(left, turn), right)


def polar_by_products(matrix: Square, least: Float[Array, ""]) -> Square:
    """`polar` of matrices whose singular values lie between `least` and 1, with no derivative.

    Newton and Schulz's iteration, scaled as by Chen and Chow. Unlike an SVD, it runs well in
    batches and on several threads.
    """

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, least = state
        # A larger scale would send the largest values so near 0 that they lost their digits.
        aim = jnp.maximum(least, 0.1)
        scale = jnp.sqrt(3 / (1 + aim + aim * aim))
        x = 1.5 * scale * x - 0.5 * scale**3 * matmul(x, matmul(x.mT, x))
        return x, 1.5 * scale * least - 0.5 * (scale * least) ** 3

    eps = jnp.finfo(matrix.dtype).eps
    start = matrix, jnp.maximum(least, eps * eps)
    return jax.lax.while_loop(lambda state: state[1] < 1 - 4 * eps, step, start)[0]


@checked
def matrix_root(covariance: Annotated[Matrices, POSITIVE_DEFINITE]) -> Square:
    """The symmetric S with S S = `covariance`, differentiable at repeated eigenvalues.

    Args:
        covariance: `[..., dims, dims]`, positive definite. Only its symmetric part is used.

    Returns:
        The roots, in the same shape. Under `jit`, a matrix that is not positive definite gives NaN.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import matrix_root
        >>> print(matrix_root(np.array([[5.0, 4.0], [4.0, 5.0]])).round(3))
        [[2. 1.]
         [1. 2.]]
    """
    factor = cholesky(as_float(covariance))
    return symmetric(matmul(factor, polar(factor).mT))


@checked
def generalized_eigh(
    a: Matrices, b: Annotated[Matrices, POSITIVE_DEFINITE]
) -> tuple[Float[Array, "*batch dims"], Square]:
    """Solve a v = lambda b v, as `scipy.linalg.eigh(a, b)` does. Leading axes broadcast.

    Vectors that share an eigenvalue are not unique, so their derivative leaves out any turn among
    them. It is finite, and right for whatever depends only on the space that they span.

    Args:
        a: `[..., dims, dims]`. Only its symmetric part is used.
        b: the same, and positive definite. Under `jit`, one that is not gives NaN.

    Returns:
        The eigenvalues in ascending order, and the vectors as the columns of V, with V^T b V = I.
        Each column's largest entry is positive.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import generalized_eigh
        >>> values, vectors = generalized_eigh(np.array([[5.0, 4.0], [4.0, 5.0]]), 4 * np.eye(2))
        >>> print(values.round(3), vectors[:, 1].round(3))
        [0.25 2.25] [0.354 0.354]
    """
    a, b = jnp.broadcast_arrays(*same_float(a, b))
    return _generalized_eigh(symmetric(a), symmetric(b))


@jax.custom_jvp
def _generalized_eigh(a: Square, b: Square) -> tuple[Array, Array]:
    whiten = whitener(b)
    values, vectors = eigh(matmul(matmul(whiten, a), whiten.mT))
    vectors = matmul(whiten.mT, vectors)
    largest = jnp.argmax(jnp.abs(vectors), axis=-2, keepdims=True)
    return values, vectors * jnp.sign(jnp.take_along_axis(vectors, largest, axis=-2))


@_generalized_eigh.defjvp
def _generalized_eigh_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    values, vectors = _generalized_eigh(*primals)
    da, db = (matmul(matmul(vectors.mT, tangent), vectors) for tangent in tangents)
    return (values, vectors), _eigen_changes(values, vectors, da, db)


@jax.custom_jvp
def eigenvectors(a: Square) -> Square:
    """Those of `eigh`, with a derivative that stays finite at repeated eigenvalues."""
    return eigh(a)[1]


@eigenvectors.defjvp
def _eigenvectors_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    values, vectors = eigh(primals[0])
    da = matmul(matmul(vectors.mT, symmetric(tangents[0])), vectors)
    return vectors, _eigen_changes(values, vectors, da, 0 * da)[1]


def _eigen_changes(values: Array, vectors: Array, da: Array, db: Array) -> tuple[Array, Array]:
    """From the changes of both matrices, in the basis of the vectors."""
    change = da - db * values[..., None, :]
    gaps = values[..., None, :] - values[..., :, None]
    rounding = 16 * jnp.finfo(values.dtype).eps * jnp.abs(values).max(axis=-1)[..., None, None]
    tied = jnp.abs(gaps) <= rounding
    mix = jnp.where(tied, -db / 2, divide(change, jnp.where(tied, 0, gaps)))
    return diagonal(change), matmul(vectors, mix)


def check_square(dims: int, what: str) -> None:
    """Refuse features that are too wide for a method which factorizes `dims` x `dims` matrices."""
    if dims > _MOST_DIMS:
        raise InputError(
            f"{what} needs matrices of {dims} x {dims}, and is limited to {_MOST_DIMS} dimensions; "
            "check that the features are [frames, dims], or reduce them first"
        )

"""Symmetric matrices: definiteness, inverses, roots and the generalized eigenproblem."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxnorm.errors import InputError
from jaxnorm.numerics.factor import Square, cholesky, eigh, eye_like, lower_inverse, svd
from jaxnorm.numerics.masking import divide
from jaxnorm.numerics.precision import as_float, matmul


def diagonal(matrix: Square) -> Float[Array, "*batch dims"]:
    return jnp.diagonal(matrix, axis1=-2, axis2=-1)


def outer(a: Float[Array, "*batch m"], b: Float[Array, "*batch n"]) -> Float[Array, "*batch m n"]:
    return a[..., :, None] * b[..., None, :]


def symmetric(matrix: Square) -> Square:
    return (matrix + matrix.mT) / 2


def square_pair(a: ArrayLike, b: ArrayLike) -> tuple[Square, Square]:
    """Two stacks of square matrices of one size, in one floating dtype."""
    a, b = as_float(a), as_float(b)
    if a.ndim < 2 or a.shape[-1] != a.shape[-2] or a.shape[-2:] != b.shape[-2:]:
        raise InputError(f"expected square matrices of one size, got {a.shape} and {b.shape}")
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


def matrix_root(covariance: Square) -> Square:
    """The symmetric root of a positive definite matrix, differentiable at repeated eigenvalues."""
    factor = cholesky(covariance)
    return symmetric(matmul(factor, polar(factor).mT))


def generalized_eigh(a: ArrayLike, b: ArrayLike) -> tuple[Float[Array, "*batch dims"], Square]:
    """Solve a v = lambda b v for symmetric `a` and positive definite `b`.

    As `scipy.linalg.eigh(a, b)`: eigenvalues ascend, and the columns V have V^T b V = I. Each
    column's largest entry is positive. The result is NaN where `b` is not positive definite.

    Vectors that share an eigenvalue are not unique, so their derivative leaves out any turn among
    them. It is finite, and right for whatever depends only on the space that they span.
    """
    a, b = jnp.broadcast_arrays(*square_pair(a, b))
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
    change = da - db * values[..., None, :]
    gaps = values[..., None, :] - values[..., :, None]
    rounding = 16 * jnp.finfo(values.dtype).eps * jnp.abs(values).max(axis=-1)[..., None, None]
    tied = jnp.abs(gaps) <= rounding
    mix = jnp.where(tied, -db / 2, divide(change, jnp.where(tied, 0, gaps)))
    return (values, vectors), (diagonal(change), matmul(vectors, mix))

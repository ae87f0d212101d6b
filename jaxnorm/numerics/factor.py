"""Matrix factorizations that are safe to batch on a CPU. Use these in place of `jnp.linalg`'s.

In jaxlib 0.10 a batched LAPACK call hands its matrices to XLA's thread pool and waits for them on
a thread of that pool. As many such calls as there are cores, from Python threads or from one
program, then wait for ever. A call on a single matrix does not use the pool, so on a CPU these
functions loop over the batch, under `vmap` too. Other devices get the batched call.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from jaxnorm.numerics.precision import matmul

Square = Float[Array, "*batch dims dims"]

Factors = TypeVar("Factors")

_FEW_DIMS = 64


def _one_at_a_time(function: Callable[..., Factors]) -> Callable[..., Factors]:
    """`function` of matrices, over leading axes that they share. It has no derivative rule."""

    def looped(*matrices: Array) -> Factors:
        flat = [matrix.reshape(-1, *matrix.shape[-2:]) for matrix in matrices]
        outputs = jax.lax.map(lambda one: function(*one), flat)
        return jax.tree.map(lambda a: a.reshape(matrices[0].shape[:-2] + a.shape[1:]), outputs)

    @custom_vmap
    def batched(*matrices: Array) -> Factors:
        if matrices[0].ndim == 2:
            return function(*matrices)
        return jax.lax.platform_dependent(*matrices, cpu=looped, default=function)

    @batched.def_vmap
    def _(size: int, mapped: list[bool], *matrices: Array) -> tuple[Factors, object]:
        pairs = zip(matrices, mapped, strict=True)
        outputs = batched(
            *(m if is_mapped else jax.lax.broadcast(m, (size,)) for m, is_mapped in pairs)
        )
        return outputs, jax.tree.map(lambda _: True, outputs)

    return jax.jit(batched)


def _nan_unless_finite(function: Callable[[Array], Factors]) -> Callable[[Array], Factors]:
    """LAPACK's SVD may never return from a matrix that holds infinity."""

    def guarded(matrix: Array) -> Factors:
        finite = jnp.isfinite(matrix).all(axis=(-2, -1))

        def spoil(output: Array) -> Array:
            kept = jnp.expand_dims(finite, range(finite.ndim, output.ndim))
            return jnp.where(kept, output, jnp.nan)

        return jax.tree.map(spoil, function(jnp.where(finite[..., None, None], matrix, 0)))

    return guarded


def eye_like(matrix: Square) -> Square:
    return jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)


# For use under `stop_gradient` or inside a derivative rule.
eigh = _one_at_a_time(lambda matrix: tuple(jnp.linalg.eigh(matrix)))
svd = _one_at_a_time(_nan_unless_finite(lambda matrix: tuple(jnp.linalg.svd(matrix))))

_cholesky = _one_at_a_time(jnp.linalg.cholesky)
_inverse = _one_at_a_time(jnp.linalg.inv)
_log_det = _one_at_a_time(lambda matrix: jnp.linalg.slogdet(matrix)[1])
_lower_solve = _one_at_a_time(lambda lower: solve_triangular(lower, eye_like(lower), lower=True))
_cho_solve = _one_at_a_time(lambda lower, right: cho_solve((lower, True), right))


@jax.custom_jvp
def cholesky(matrix: Square) -> Square:
    """The lower-triangular L with L L^T = `matrix`, or NaN if that is not positive definite."""
    return _cholesky(matrix)


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    lower = cholesky(*primals)
    whiten = lower_inverse(lower)
    change = matmul(matmul(whiten, (tangents[0] + tangents[0].mT) / 2), whiten.mT)
    return lower, matmul(lower, jnp.tril(change) / (1 + eye_like(lower)))


@jax.custom_jvp
def inverse(matrix: Square) -> Square:
    return _inverse(matrix)


@jax.custom_jvp
def lower_inverse(lower: Square) -> Square:
    if lower.shape[-1] > _FEW_DIMS:
        return _lower_solve(lower)
    # However small the matrix, OpenBLAS's solver wakes threads that then spin on XLA's cores.
    return jax.lax.platform_dependent(lower, cpu=_substitute, default=_lower_solve)


def _substitute(lower: Square) -> Square:
    """The inverse by forward substitution, a row at a time."""
    dims = lower.shape[-1]

    def fill(i: Array, result: Array) -> Array:
        known = matmul(lower[..., i, None, :], result)[..., 0, :]
        row = (jnp.broadcast_to(jnp.arange(dims) == i, known.shape) - known) / lower[
            ..., i, i, None
        ]
        return jax.lax.dynamic_update_index_in_dim(result, row, i, -2)

    return jax.lax.fori_loop(0, dims, fill, jnp.zeros_like(lower))


@jax.custom_jvp
def log_det(matrix: Square) -> Float[Array, "*batch"]:
    """log |det matrix|."""
    return _log_det(matrix)


inverse.defjvps(lambda change, result, _: -matmul(matmul(result, change), result))
lower_inverse.defjvps(lambda change, result, _: -matmul(matmul(result, change), result))
log_det.defjvps(lambda change, _, matrix: jnp.sum(inverse(matrix).mT * change, axis=(-2, -1)))


def solve_positive(
    matrix: Square, vector: Float[Array, "*batch dims"]
) -> Float[Array, "*batch dims"]:
    """The x with `matrix` x = `vector`, or NaN if `matrix` is not positive definite."""
    lower = cholesky(jax.lax.stop_gradient(matrix))
    return jax.lax.custom_linear_solve(
        partial(matmul, matrix),
        vector[..., None],
        lambda _, right: _cho_solve(lower, right),
        symmetric=True,
    )[..., 0]

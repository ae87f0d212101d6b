"""The distance and the least-displacement map between two covariances (Wu and Wang).

Both come from Cholesky factors R = L L^T and the rotation Q that brings L_b Q nearest to L_a.
The paper's product R_a^(1/2) R_b R_a^(1/2) squares the condition number, which float32 cannot
afford; L_b^T L_a does not.
"""

from enum import IntEnum

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxnorm.errors import InputError
from jaxnorm.numerics.factor import Square, cholesky, lower_inverse
from jaxnorm.numerics.linalg import diagonal, is_positive_definite, outer, polar, square_pair
from jaxnorm.numerics.precision import matmul

_ASYMMETRY = 1e-4  # as a correlation; above what rounding leaves in a computed covariance


class CovarianceStatus(IntEnum):
    VALID = 0
    NOT_FINITE = 1
    NOT_SYMMETRIC = 2
    NOT_POSITIVE_DEFINITE = 3


_CAUSES = {
    CovarianceStatus.NOT_FINITE: "holds NaN or infinity; check the data it was computed from",
    CovarianceStatus.NOT_SYMMETRIC: "is not symmetric; pass a covariance, not a factor of one",
    CovarianceStatus.NOT_POSITIVE_DEFINITE: (
        "is not positive definite; use more frames or add a small multiple of the identity"
    ),
}


@jax.jit
def covariance_status(covariance: ArrayLike) -> Int[Array, "*batch"]:
    """A `CovarianceStatus` for each matrix: 0 if it is symmetric positive definite."""
    matrix, _ = square_pair(covariance, covariance)
    scale = jnp.sqrt(jnp.abs(diagonal(matrix)))
    faults = [
        ~jnp.isfinite(matrix).all(axis=(-2, -1)),
        (jnp.abs(matrix - matrix.mT) > _ASYMMETRY * outer(scale, scale)).any(axis=(-2, -1)),
        ~is_positive_definite(matrix),
    ]
    return jnp.select(faults, [int(status) for status in _CAUSES]).astype(jnp.int32)


def require_covariance(name: str, covariance: Square) -> Square:
    """`covariance` if valid. Otherwise an error or, while tracing, NaN in that matrix's place."""
    status = covariance_status(jax.lax.stop_gradient(covariance))
    if not isinstance(status, jax.core.Tracer) and np.any(status):
        index = tuple(np.argwhere(np.asarray(status))[0].tolist())
        cause = _CAUSES[CovarianceStatus(int(status[index]))]
        raise InputError(f"{name}{list(index) if index else ''} {cause}")
    return jnp.where(status[..., None, None] == 0, covariance, jnp.nan)


def gaussian_distance(cov_a: ArrayLike, cov_b: ArrayLike) -> Float[Array, "*batch"]:
    """Eq. 14, the squared Bures-Wasserstein distance. Leading axes broadcast.

        trace(R_a + R_b - 2 (R_a^(1/2) R_b R_a^(1/2))^(1/2)) = |L_a - L_b Q|^2

    A matrix that is not symmetric positive definite raises `InputError`. Under `jit` it gives NaN,
    and `covariance_status` gives the cause.
    """
    return _distance(*_checked(cov_a, cov_b))


def gaussian_map(cov_a: ArrayLike, cov_b: ArrayLike) -> Square:
    """The A with A `cov_a` A^T = `cov_b` that moves points least. Leading axes broadcast.

        A = R_a^(-1/2) (R_a^(1/2) R_b R_a^(1/2))^(1/2) R_a^(-1/2) = L_b Q L_a^-1

    This is eq. 13 with its last factor corrected to R_y^(1/2). Invalid matrices are treated as in
    `gaussian_distance`.
    """
    return _map(*_checked(cov_a, cov_b))


def _checked(cov_a: ArrayLike, cov_b: ArrayLike) -> tuple[Square, Square]:
    a, b = square_pair(cov_a, cov_b)
    return require_covariance("cov_a", a), require_covariance("cov_b", b)


def _aligned_factors(cov_a: Square, cov_b: Square) -> tuple[Square, Square]:
    a, b = jnp.broadcast_arrays(cholesky(cov_a), cholesky(cov_b))
    return a, matmul(b, polar(matmul(b.mT, a)))


@jax.jit
def _distance(cov_a: Square, cov_b: Square) -> Array:
    a, b = _aligned_factors(cov_a, cov_b)
    return jnp.square(a - b).sum(axis=(-2, -1))


@jax.jit
def _map(cov_a: Square, cov_b: Square) -> Square:
    a, b = _aligned_factors(cov_a, cov_b)
    return matmul(b, lower_inverse(a))

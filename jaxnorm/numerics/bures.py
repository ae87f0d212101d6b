"""The distance and the least-displacement map between two covariances (Wu and Wang).

Both come from Cholesky factors R = L L^T and the rotation Q that brings L_b Q nearest to L_a.
The paper's product R_a^(1/2) R_b R_a^(1/2) squares the condition number, which float32 cannot
afford; L_b^T L_a does not.
"""

from enum import IntEnum
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxnorm.errors import InputError
from jaxnorm.numerics.factor import Square, cholesky, lower_inverse
from jaxnorm.numerics.linalg import (
    Matrices,
    diagonal,
    is_positive_definite,
    outer,
    polar,
    same_float,
)
from jaxnorm.numerics.precision import as_float, matmul
from jaxnorm.numerics.rules import ANYTHING
from jaxnorm.numerics.validation import checked

_ASYMMETRY = 1e-4  # as a correlation; above what rounding leaves in a computed covariance


class CovarianceStatus(IntEnum):
    """What `covariance_status` finds. Of several faults, it gives the first.

    Attributes:
        VALID: symmetric and positive definite.
        NOT_FINITE: holds NaN or infinity.
        NOT_SYMMETRIC: differs from its transpose by more than 1e-4, as a correlation.
        NOT_POSITIVE_DEFINITE: has no Cholesky factor.
    """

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


@checked
@jax.jit
def covariance_status(covariance: Annotated[Matrices, ANYTHING]) -> Int[Array, "*batch"]:
    """Whether each matrix is a covariance, and if not, why. It works under `jit`.

    Args:
        covariance: `[..., dims, dims]`, with any values.

    Returns:
        A `CovarianceStatus` for each matrix, as an integer: 0 if it is symmetric positive definite.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import CovarianceStatus, covariance_status
        >>> CovarianceStatus(int(covariance_status(np.array([[1.0, 2.0], [2.0, 1.0]])))).name
        'NOT_POSITIVE_DEFINITE'
    """
    matrix = as_float(covariance)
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


@checked
def gaussian_distance(cov_a: Matrices, cov_b: Matrices) -> Float[Array, "*batch"]:
    """Eq. 14, the squared Bures-Wasserstein distance. Leading axes broadcast.

        trace(R_a + R_b - 2 (R_a^(1/2) R_b R_a^(1/2))^(1/2)) = |L_a - L_b Q|^2

    A matrix that is not symmetric positive definite raises `InputError`. Under `jit` it gives NaN,
    and `covariance_status` gives the cause.

    Args:
        cov_a: R_a, `[..., dims, dims]`.
        cov_b: R_b, of the same size.

    Returns:
        The squared distance of each pair.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import gaussian_distance
        >>> # The deviations are (1, 1) and (2, 3), so this is 1^2 + 2^2.
        >>> print(gaussian_distance(np.eye(2), np.diag([4.0, 9.0])).round(3))
        5.0
    """
    return _distance(*_covariances(cov_a, cov_b))


@checked
def gaussian_map(cov_a: Matrices, cov_b: Matrices) -> Square:
    """The A with A `cov_a` A^T = `cov_b` that moves points least. Leading axes broadcast.

        A = R_a^(-1/2) (R_a^(1/2) R_b R_a^(1/2))^(1/2) R_a^(-1/2) = L_b Q L_a^-1

    This is eq. 13 with its last factor corrected to R_y^(1/2). Invalid matrices are treated as in
    `gaussian_distance`.

    Args:
        cov_a: R_a, the covariance to start from, `[..., dims, dims]`.
        cov_b: R_b, the covariance to reach.

    Returns:
        The symmetric matrix A of each pair.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import gaussian_map
        >>> print(gaussian_map(np.eye(2), np.array([[5.0, 4.0], [4.0, 5.0]])).round(3))
        [[2. 1.]
         [1. 2.]]
    """
    return _map(*_covariances(cov_a, cov_b))


def _covariances(cov_a: ArrayLike, cov_b: ArrayLike) -> tuple[Square, Square]:
    a, b = same_float(cov_a, cov_b)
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
    """`gaussian_map` of matrices that are known to be covariances."""
    a, b = _aligned_factors(cov_a, cov_b)
    return matmul(b, lower_inverse(a))

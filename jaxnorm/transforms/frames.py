"""What fMLLR and MLLT need of each frame: sums over its Gaussians, weighted by their precisions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxnorm.gmm.diagonal import Gmm, coefficients, expand, powers, state_means
from jaxnorm.gmm.posteriors import hard_sharing, soft_sharing
from jaxnorm.numerics.precision import einsum

Terms = tuple[Array, Array, Array]


def frame_terms(
    gmm: Gmm, alignment_model: Gmm | None = None, *, soft: bool
) -> Callable[[Array, Array, Array], Terms]:
    """The function from a block of frames to gamma and, for each frame and dimension,

        sum_m gamma_m / sigma_m^2        sum_m gamma_m (mu_m - x) / sigma_m^2.

    Gamma is that of `alignment_model` if there is one, shaped as in `jaxnorm.gmm.posteriors`.
    """
    if soft:
        share, (centre, table) = soft_sharing(alignment_model or gmm), expand(gmm)

        def soft_terms(x: Array, occupancy: Array, weights: Array) -> Terms:
            gamma, _ = share(x, occupancy, weights)
            return _terms(gamma, einsum("smt,smk->tk", gamma, table[..., 1:]), x - centre[None])

        return soft_terms

    means = state_means(gmm)
    table = coefficients(gmm, means[:, None])
    share_twin = None if alignment_model is None else hard_sharing(alignment_model)

    def hard_terms(x: Array, states: Array, weights: Array) -> Terms:
        rows, z = table[states], x - means[states]
        if share_twin:
            gamma, _ = share_twin(x, states, weights)
        else:
            gamma = jax.nn.softmax(einsum("...mk,...k->...m", rows, powers(z))) * weights[..., None]
        return _terms(gamma, einsum("...m,...mk->...k", gamma, rows)[..., 1:], z)

    return hard_terms


def _terms(gamma: Array, mixed: Array, z: Array) -> Terms:
    """`mixed` holds the coefficients of z and z^2, summed with the weights gamma."""
    linear, quadratic = jnp.split(mixed, 2, axis=-1)
    return gamma, -2 * quadratic, linear + 2 * quadratic * z

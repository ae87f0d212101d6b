"""States that are single Gaussians with full covariances."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxnorm.gmm.diagonal import LOG_2PI, Gmm, state_means
from jaxnorm.gmm.labels import SignedWeights, States, labelled
from jaxnorm.gmm.statistics import Moments, require_full, sum_moments
from jaxnorm.numerics.annotations import Axes
from jaxnorm.numerics.bures import require_covariance
from jaxnorm.numerics.factor import eye_like
from jaxnorm.numerics.linalg import diagonal, has_full_rank, outer, symmetric, whitener
from jaxnorm.numerics.masking import divide
from jaxnorm.numerics.precision import as_float, einsum, matmul
from jaxnorm.numerics.rules import ANYTHING, FINITE, Frames, NonNegative, Rule, Values
from jaxnorm.numerics.scatter import pair_products
from jaxnorm.numerics.validation import checked


def _has_variances(covariances: Values) -> Values:
    lowest = np.where(np.eye(covariances.shape[-1], dtype=bool), 0, np.float32(-np.inf))
    return (covariances > np.broadcast_to(lowest, covariances.shape)) & (covariances < np.inf)


_COVARIANCES = Rule(_has_variances, "finite, and above 0 on the diagonal")
# The moments of such states have one component.
StateMoments = Annotated[Moments, Axes(components="1")]


class FullGaussians(NamedTuple):
    """One Gaussian with a full covariance for each state.

    Attributes:
        means: `[states, dims]`.
        covariances: `[states, dims, dims]`, symmetric and positive definite.
    """

    means: Annotated[Float[Array, "states dims"], FINITE]
    covariances: Annotated[Float[Array, "states dims dims"], _COVARIANCES]

    @checked
    def log_likelihoods(self, x: Annotated[Frames, ANYTHING]) -> Float[Array, "frames states"]:
        """log p(x_t | state) for every frame and state. A frame with NaN gets NaN."""
        covariances = require_covariance("covariances", as_float(self.covariances))
        return expand_full(self._replace(covariances=covariances)).log_likelihoods(x)

    @checked
    def diagonal(self) -> Gmm:
        """The states without their correlations. Its moments are about the same means."""
        weights = jnp.ones((len(self.means), 1), self.means.dtype)
        return Gmm(weights, self.means[:, None], diagonal(self.covariances)[:, None])


class ExpandedFull(NamedTuple):
    """`FullGaussians` whose log-densities are linear in the pairs of `[x - centre, 1]`."""

    centre: Float[Array, " dims"]
    coefficients: Float[Array, "states pairs"]

    def log_likelihoods(self, x: Float[Array, "frames dims"]) -> Float[Array, "frames states"]:
        z = jnp.pad(as_float(x) - self.centre[None], ((0, 0), (0, 1)), constant_values=1)
        return matmul(self.coefficients, pair_products(z)).T


@jax.jit
def expand_full(model: FullGaussians) -> ExpandedFull:
    dims = model.means.shape[1]
    centre = jax.lax.stop_gradient(model.means.mean(axis=0))
    whiten = whitener(model.covariances)
    shift = einsum("sij,sj->si", whiten, centre[None] - model.means)
    standardize = jnp.concatenate([whiten, shift[..., None]], axis=-1)
    first, second = np.triu_indices(dims + 1)
    form = matmul(standardize.mT, standardize)[:, first, second]
    quadratic = jnp.where((first == second)[None], -form / 2, -form)
    return ExpandedFull(centre, quadratic.at[:, -1].add(_log_peaks(whiten)))


def _log_peaks(whiten: Float[Array, "states dims dims"]) -> Float[Array, " states"]:
    """Each Gaussian's log-density at its mean."""
    return jnp.sum(jnp.log(diagonal(whiten)) - LOG_2PI / 2, axis=-1)


def merge_components(gmm: Gmm) -> FullGaussians:
    """Each state's mixture as one Gaussian of the same mean and covariance."""
    means = state_means(gmm)
    offsets = gmm.means - means[:, None]
    between = einsum("smi,smj->sij", gmm.weights[..., None] * offsets, offsets)
    within = einsum("sm,smi->si", gmm.weights, gmm.variances)
    within = jnp.where(within > 0, within, 1)  # a state with no weight at all is padding
    return FullGaussians(means, between + within[..., None] * eye_like(between))


@checked
@jax.jit
def accumulate_full(
    model: FullGaussians, x: Frames, states: States, weights: SignedWeights | None = None
) -> Moments:
    """The E step for full covariances.

    Args:
        model: the model.
        x: the frames.
        states: each frame's state, or -1 for none; or `[frames, states]` posteriors; or None if
            there is one state.
        weights: a weight for each frame, or a mask. A negative weight takes a frame away.

    Returns:
        Full moments about the model's means, with one component, and the exact log-likelihood.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import FullGaussians, accumulate_full
        >>> model = FullGaussians(np.zeros((1, 2)), np.eye(2)[None])
        >>> x = np.array([[1.0, 2.0], [3.0, 6.0]])
        >>> print(accumulate_full(model, x, None).second[0, 0])
        [[10. 20.]
         [20. 40.]]
    """
    frames = labelled(x, states, weights, states=len(model.means))
    # With one component in a state, the moments depend on the means alone.
    count, first, second, _ = sum_moments(model.diagonal(), frames, full=True)
    whiten = whitener(model.covariances)
    distance = jnp.sum(matmul(whiten, second[:, 0]) * whiten)
    return Moments(count, first, second, jnp.sum(count[:, 0] * _log_peaks(whiten)) - distance / 2)


@checked
@jax.jit
def em_update_full(
    model: FullGaussians, moments: StateMoments, *, shrinkage: NonNegative = 50.0
) -> FullGaussians:
    """The M step for full covariances.

    Args:
        model: the model under which the moments were gathered.
        moments: those of `accumulate_full`.
        shrinkage: frames of the pooled within-state covariance that are added to each state's own.

    Returns:
        The new model. A state with no frames keeps its parameters, and one whose estimate is
        singular keeps its covariance.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import FullGaussians, accumulate_full, em_update_full
        >>> model = FullGaussians(np.zeros((1, 2)), np.eye(2)[None])
        >>> x = np.random.default_rng(0).normal(size=(9000, 2))
        >>> moments = accumulate_full(model, x @ [[1, 1], [0, 1]], None)
        >>> print(np.round(em_update_full(model, moments).covariances[0], 1))
        [[1. 1.]
         [1. 2.]]
    """
    require_full("moments", moments)
    count, first = moments.count, moments.first[:, 0]
    step = divide(first, count)
    scatter = symmetric(moments.second[:, 0] - outer(first, step))
    pooled = divide(scatter.sum(axis=0, keepdims=True), count.sum())
    covariances = divide(scatter + shrinkage * pooled, count[..., None] + shrinkage)
    usable = (count[:, 0] > 0) & has_full_rank(covariances)
    covariances = jnp.where(usable[:, None, None], covariances, model.covariances)
    return FullGaussians(model.means + step, covariances)

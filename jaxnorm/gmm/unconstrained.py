"""A `Gmm` in parameters that an optimizer may move freely."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxnorm.gmm.diagonal import Gmm, log_weights
from jaxnorm.numerics.precision import as_float
from jaxnorm.numerics.rules import ANYTHING, FINITE, Frames
from jaxnorm.numerics.validation import checked

# A gradient divides by the square of a variance, which must fit in float32.
_MOST_LOG_VARIANCE = 40.0


class UnconstrainedGmm(NamedTuple):
    """A mixture for each state, to train by gradients: any finite parameters are valid.

    Attributes:
        logits: `[states, components]`, whose softmax over components gives the weights.
        means: `[states, components, dims]`.
        log_variances: `[states, components, dims]`. Beyond -40 and 40 they change nothing.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import Gmm, UnconstrainedGmm
        >>> gmm = Gmm(np.array([[0.25, 0.75]]), np.zeros((1, 2, 1)), np.ones((1, 2, 1)))
        >>> free = UnconstrainedGmm.from_gmm(gmm)
        >>> print(free._replace(logits=free.logits + 9).to_gmm().weights.round(2))
        [[0.25 0.75]]
    """

    logits: Annotated[Float[Array, "states components"], FINITE]
    means: Annotated[Float[Array, "states components dims"], FINITE]
    log_variances: Annotated[Float[Array, "states components dims"], FINITE]

    @staticmethod
    @checked
    def from_gmm(gmm: Gmm) -> "UnconstrainedGmm":
        """The same model. An unused component stays unused in training."""
        weights, means, variances = map(as_float, gmm)
        return UnconstrainedGmm(log_weights(weights), means, jnp.log(variances))

    @checked
    def to_gmm(self) -> Gmm:
        """The model that the accumulators, objectives and estimators take."""
        bounded = jnp.clip(self.log_variances, -_MOST_LOG_VARIANCE, _MOST_LOG_VARIANCE)
        return Gmm(jax.nn.softmax(self.logits, axis=-1), as_float(self.means), jnp.exp(bounded))

    @checked
    def log_likelihoods(self, x: Annotated[Frames, ANYTHING]) -> Float[Array, "frames states"]:
        """log p(x_t | state) for every frame and state."""
        return self.to_gmm().log_likelihoods(x)

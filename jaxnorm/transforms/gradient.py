"""The gradient route: the objectives behind the closed forms, and a loop that climbs any of them.

Each is a mean over frames, so one learning rate suits any amount of data. For DLLT and DSAT, pass
`class_log_likelihoods` or the log-likelihoods of `adapt_means` to `mmi_objective`.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from jaxnorm.gmm.diagonal import Gmm, component_posteriors
from jaxnorm.numerics.masking import divide
from jaxnorm.transforms.affine import Affine
from jaxnorm.transforms.frames import labelled
from jaxnorm.transforms.mllr import adapt_means

Parameters = TypeVar("Parameters")
Frames = Float[Array, "frames dims"]
States = Int[Array, " frames"]
Weights = Float[Array, " frames"] | None


def fmllr_objective(
    transform: Affine, gmm: Gmm, x: Frames, states: States, weights: Weights = None
) -> Float[Array, ""]:
    """The mean of log p(A x + b | state) + log |det A|."""
    x, states, weights = labelled(x, states, weights)
    return _mean_log_likelihood(gmm, transform.apply(x), states, weights) + transform.log_det()


def mllt_objective(
    transform: Affine, gmm: Gmm, x: Frames, states: States, weights: Weights = None
) -> Float[Array, ""]:
    """`fmllr_objective` when the means move with the features. The bias has no effect."""
    return fmllr_objective(transform, adapt_means(gmm, transform), x, states, weights)


def mllr_objective(
    transforms: Affine,
    gmm: Gmm,
    x: Frames,
    states: States,
    weights: Weights = None,
    *,
    classes: Int[Array, " states"] | None = None,
) -> Float[Array, ""]:
    """The mean of log p(x | state) under transformed means."""
    return _mean_log_likelihood(adapt_means(gmm, transforms, classes), x, states, weights)


@jax.jit
def _mean_log_likelihood(gmm: Gmm, x: Frames, states: States, weights: Weights) -> Array:
    x, states, weights = labelled(x, states, weights, gmm.means.shape[-1])
    return divide(jnp.sum(weights * component_posteriors(gmm, x, states)[1]), weights.sum())


class _Climb(NamedTuple, Generic[Parameters]):
    parameters: Parameters
    state: optax.OptState
    best: tuple[Float[Array, ""], Parameters]  # the least loss so far, and where it was met


def maximize(
    objective: Callable[..., Float[Array, ""]],
    start: Parameters,
    *data: Any,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 100,
) -> tuple[Parameters, Float[Array, " steps+1"]]:
    """Climb `objective(parameters, *data)` from `start` with an optax optimizer, by default L-BFGS.

    Returns the best parameters met, so that the objective never falls, and the objective at the
    start and after each step.
    """
    solver = optax.with_extra_args_support(optimizer or optax.lbfgs())

    @jax.jit
    def run(start: Parameters, *data: Any) -> tuple[Parameters, Array]:
        def loss(parameters: Parameters) -> Array:
            return -objective(parameters, *data)

        def step(carry: _Climb[Parameters], _: None) -> tuple[_Climb[Parameters], Array]:
            parameters, state, best = carry
            value, slope = jax.value_and_grad(loss)(parameters)
            best = optax.tree.where(value < best[0], (value, parameters), best)
            updates, state = solver.update(
                slope, state, parameters, value=value, grad=slope, value_fn=loss
            )
            return _Climb(optax.apply_updates(parameters, updates), state, best), -value

        worst = jnp.full((), jnp.inf, jax.eval_shape(loss, start).dtype)
        first = _Climb(start, solver.init(start), (worst, start))
        last, values = jax.lax.scan(step, first, length=steps + 1)
        _, best = last.best
        return best, values

    return run(start, *data)

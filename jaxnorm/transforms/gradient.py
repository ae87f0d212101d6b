"""The gradient route: the objectives behind the closed forms, and a loop that climbs any of them.

Each is a mean over frames, so one learning rate suits any amount of data. For DLLT and DSAT, pass
`class_log_likelihoods` or the log-likelihoods of `adapt_means` to `mmi_objective`.
"""

from collections.abc import Callable
from typing import Annotated, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxnorm.errors import InputError
from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.gmm.labels import States, labelled
from jaxnorm.gmm.posteriors import sharing
from jaxnorm.numerics.masking import divide
from jaxnorm.numerics.programs import run_compiled
from jaxnorm.numerics.rules import Frames, Weights, at_least
from jaxnorm.numerics.validation import checked
from jaxnorm.transforms.affine import Affine, Single, Stacked
from jaxnorm.transforms.mllr import adapt_means
from jaxnorm.transforms.tree import Classes

Parameters = TypeVar("Parameters")

_BLOCK = 1024


@checked
def fmllr_objective(
    transform: Single, gmm: Gmm, x: Frames, states: States, weights: Weights | None = None
) -> Float[Array, ""]:
    """The mean of log p(A x + b | state) + log |det A|.

    Args:
        transform: that of the features.
        gmm: the model.
        x: the frames.
        states: each frame's state, or -1 for none; or `[frames, states]` posteriors; or None if
            there is one state.
        weights: a weight for each frame, or a mask.

    Returns:
        The objective per frame.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import Affine, Gmm, fmllr_objective
        >>> gmm = Gmm(np.ones((1, 1)), np.zeros((1, 1, 2)), np.ones((1, 1, 2)))
        >>> x = np.random.default_rng(0).normal(size=(9000, 2))
        >>> none, doubling = (Affine(a * np.eye(2), np.zeros(2)) for a in (1, 2))
        >>> print(*(f"{fmllr_objective(t, gmm, x / 2, None):.1f}" for t in (none, doubling)))
        -2.1 -1.4
    """
    return _mean_log_likelihood(transform, gmm, x, states, weights) + transform.log_det()


@checked
def mllt_objective(
    transform: Single, gmm: Gmm, x: Frames, states: States, weights: Weights | None = None
) -> Float[Array, ""]:
    """The mean of log N(A x; A mu, sigma^2) + log |det A|, for mixtures of such Gaussians.

    Args:
        transform: that of the features and the means, on which its bias has no effect.
        gmm: the model.
        x: the frames.
        states: each frame's state, or -1 for none; or `[frames, states]` posteriors; or None if
            there is one state.
        weights: a weight for each frame, or a mask.

    Returns:
        The objective per frame.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import Affine, Gmm, mllt_objective
        >>> gmm = Gmm(np.ones((1, 1)), np.zeros((1, 1, 2)), np.ones((1, 1, 2)))
        >>> x = np.random.default_rng(0).normal(size=(9000, 2))
        >>> shifts = (Affine(np.eye(2), np.full(2, b)) for b in (0.0, 5.0))
        >>> print(*(f"{mllt_objective(t, gmm, x, None):.1f}" for t in shifts))
        -2.8 -2.8
    """
    return fmllr_objective(transform, adapt_means(gmm, transform), x, states, weights)


@checked
def mllr_objective(
    transforms: Stacked,
    gmm: Gmm,
    x: Frames,
    states: States,
    weights: Weights | None = None,
    *,
    classes: Classes | None = None,
) -> Float[Array, ""]:
    """The mean of log p(x | state) when each mean is A mu + b.

    Args:
        transforms: those of the means: one for all states, or a stack with one for each class.
        gmm: the model.
        x: the frames.
        states: each frame's state, or -1 for none; or `[frames, states]` posteriors; or None if
            there is one state.
        weights: a weight for each frame, or a mask.
        classes: each state's place in the stack of transforms.

    Returns:
        The objective per frame.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import Affine, Gmm, mllr_objective
        >>> gmm = Gmm(np.ones((1, 1)), np.zeros((1, 1, 2)), np.ones((1, 1, 2)))
        >>> x = np.random.default_rng(0).normal(size=(9000, 2))
        >>> shifts = (Affine(np.eye(2), np.full(2, b)) for b in (0.0, 1.0))
        >>> print(*(f"{mllr_objective(t, gmm, x + 1, None):.1f}" for t in shifts))
        -3.8 -2.8
    """
    return _mean_log_likelihood(None, adapt_means(gmm, transforms, classes), x, states, weights)


@jax.jit
def _mean_log_likelihood(
    transform: Affine | None, gmm: Gmm, x: Frames, states: States, weights: Weights | None
) -> Array:
    frames = labelled(x, states, weights, states=len(gmm.weights))
    share = sharing(gmm, soft=frames.soft)

    def of_block(x: Array, labels: Array, weights: Array) -> tuple[Array, Array]:
        y = x if transform is None else transform.apply(x)
        return share(y, labels, weights)[1], weights.sum()

    return divide(*frames.sum(of_block, size=_BLOCK))


class _Climb(NamedTuple, Generic[Parameters]):
    parameters: Parameters
    state: optax.OptState
    best: tuple[Float[Array, ""], Parameters]  # the least loss so far, and where it was met


@checked
def maximize(
    objective: Callable[..., Float[Array, ""]],
    start: Parameters,
    *data: object,
    optimizer: optax.GradientTransformation | None = None,
    steps: Annotated[int, at_least(0)] = 100,
) -> tuple[Parameters, Float[Array, " steps+1"]]:
    """Climb an objective with an optax optimizer. The same problem is compiled only once.

    Args:
        objective: `objective(parameters, *data)` gives one number.
        start: the first parameters, as any pytree of arrays.
        *data: the objective's other arguments.
        optimizer: by default L-BFGS.
        steps: the number of updates.

    Returns:
        The best parameters met, so that the objective never falls, and the objective at the start
        and after each step.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import maximize
        >>> y = np.arange(5.0)
        >>> best, values = maximize(lambda p, y: -((p - y) ** 2).sum(), 0.0, y, steps=5)
        >>> print(f"{best:.1f} {values[0]:.1f} {values.max():.1f}")
        2.0 -30.0 -10.0
    """
    start, data = jax.tree.map(jnp.asarray, (start, data))
    # Here, unlike in the loop, the objective's own checks can see the values of its arguments.
    shape = jax.eval_shape(lambda: objective(start, *data)).shape
    if shape:
        raise InputError(f"the objective must give one number, not an array of shape {shape}")
    solver = optax.with_extra_args_support(optimizer or optax.lbfgs())

    def run(start: Parameters, *data: object) -> tuple[Parameters, Array]:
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

    best, values = run_compiled(run, start, *data)
    if not isinstance(values, jax.core.Tracer) and not np.isfinite(first := np.asarray(values)[0]):
        raise InputError(f"the objective is {first} at start; check start and the data")
    return best, values

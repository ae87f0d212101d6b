"""Check a derivation against automatic differentiation."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxnorm.errors import InputError

Parameters = TypeVar("Parameters")
Scalar = Float[ArrayLike, ""]

# A leaf's gradient is not trusted to be meaningful below this share of the largest leaf's.
_NEGLIGIBLE = 1e-4


class Check(NamedTuple):
    """The largest relative `error`, and the `leaf` of the pytree that has it. True if it passed."""

    error: float
    tolerance: float
    leaf: str

    def __bool__(self) -> bool:
        return self.error <= self.tolerance


def check_gradient(
    objective: Callable[[Any], Scalar],
    parameters: Any,
    gradient: Any,
    *,
    tolerance: float | None = None,
) -> Check:
    """Compare `gradient`, a pytree like `parameters`, with `jax.grad(objective)(parameters)`.

    Each leaf's largest difference is taken relative to its largest entry. If all parameters are
    float64 the objective runs in float64 and `tolerance` defaults to 1e-8; otherwise to 1e-3.

    >>> x = np.array([1.0, 2.0])
    >>> bool(check_gradient(lambda x: (x**3).sum(), x, 3 * x**2))
    True
    """
    _require_alike(parameters, gradient, "the gradient")
    (expected,), default = _gradients(objective, parameters)
    difference = jax.tree.map(lambda a, b: a - np.asarray(b), expected, gradient)
    scale = jax.tree.map(
        lambda a, b: np.maximum(np.abs(a), np.abs(np.asarray(b))), expected, gradient
    )
    return _compare(difference, scale, default if tolerance is None else tolerance)


def check_stationary(
    objective: Callable[[Any], Scalar], before: Any, after: Any, *, tolerance: float | None = None
) -> Check:
    """Test that an update from `before` to `after` reaches a point where the gradient vanishes.

    The error is the gradient at `after` relative to that at `before`, which must not itself be
    stationary. Write constraints into the parameters, such as logits for weights. Precision and
    `tolerance` are as in `check_gradient`.
    """
    _require_alike(before, after, "the updated parameters")
    (start, end), default = _gradients(objective, before, after)
    return _compare(end, start, default if tolerance is None else tolerance)


def _require_alike(parameters: Any, other: Any, name: str) -> None:
    shapes = [jax.tree.map(lambda leaf: str(np.shape(leaf)), tree) for tree in (parameters, other)]
    if shapes[0] != shapes[1]:
        raise InputError(f"{name} must have the parameters' shapes, {shapes[0]}, not {shapes[1]}")


def _gradients(
    objective: Callable[..., Scalar], *points: Parameters
) -> tuple[list[Parameters], float]:
    """The gradient at each point, and the tolerance that suits their precision."""
    points = jax.tree.map(np.asarray, points)
    wide = all(leaf.dtype == np.float64 for leaf in jax.tree.leaves(points))
    with jax.enable_x64(wide or bool(jax.config.read("jax_enable_x64"))):
        gradient = jax.jit(jax.grad(objective))
        return [jax.device_get(gradient(point)) for point in points], 1e-8 if wide else 1e-3


def _compare(difference: Parameters, scale: Parameters, tolerance: float) -> Check:
    def sizes(tree: Parameters) -> np.ndarray:
        return np.array([np.abs(leaf).max(initial=0) for leaf in jax.tree.leaves(tree)], float)

    wrong, scales = sizes(difference), sizes(scale)
    with np.errstate(invalid="ignore", divide="ignore"):
        errors = np.where(wrong == 0, 0, wrong / np.fmax(scales, _NEGLIGIBLE * scales.max()))
    errors[~np.isfinite(wrong + scales)] = np.inf
    path, _ = jax.tree.leaves_with_path(difference)[int(errors.argmax())]
    return Check(float(errors.max()), tolerance, jax.tree_util.keystr(path))

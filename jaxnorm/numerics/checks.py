"""Check a derivation against automatic differentiation."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxnorm.errors import InputError

Parameters = TypeVar("Parameters")
Scalar = Float[ArrayLike, ""]

# A leaf's gradient is not trusted to be meaningful below this share of the largest leaf's.
_NEGLIGIBLE = 1e-4


class Check(NamedTuple):
    """The outcome of a check, which is true if it passed.

    Attributes:
        error: the largest relative error; infinite if a gradient holds NaN or infinity.
        tolerance: the largest error that passes.
        leaf: the path of the pytree's leaf that has that error.
    """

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
    """Compare a gradient of your own with `jax.grad(objective)(parameters)`.

    Each leaf's largest difference is taken relative to its largest entry. If all parameters are
    float64 the objective runs in float64.

    Args:
        objective: a JAX function from the parameters to one number.
        parameters: a pytree of float arrays, the point at which to compare.
        gradient: a pytree of the same shapes.
        tolerance: the largest relative error that passes; by default 1e-8 in float64, else 1e-3.

    Returns:
        A `Check`, which is true if they agree. NaN or infinity in either gradient fails it.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import check_gradient
        >>> x = np.array([1.0, 2.0])
        >>> bool(check_gradient(lambda x: (x**3).sum(), x, 3 * x**2))
        True
        >>> round(check_gradient(lambda x: (x**3).sum(), x, x**2).error, 2)
        0.67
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

    The error is the gradient at `after` relative to that at `before`. Write constraints into the
    parameters, such as logits for weights.

    Args:
        objective: a JAX function from the parameters to one number.
        before: a pytree of float arrays, which must not itself be stationary.
        after: the updated parameters, of the same shapes.
        tolerance: as in `check_gradient`, and so is the precision.

    Returns:
        A `Check`, which is true if the gradient has vanished.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import check_stationary
        >>> x = np.array([1.0, 2.0, 6.0])
        >>> def fit(centre):
        ...     return -((x - centre) ** 2).sum()
        >>> bool(check_stationary(fit, 0.0, x.mean())), bool(check_stationary(fit, 0.0, 2.0))
        (True, False)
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
    types = {leaf.dtype for leaf in jax.tree.leaves(points)}
    if not types or not all(jnp.issubdtype(dtype, jnp.inexact) for dtype in types):
        raise InputError(f"the parameters must be floats, but hold {sorted(map(str, types))}")

    def one_number(parameters: Parameters) -> Scalar:
        value = objective(parameters)
        if isinstance(value, tuple | list) or np.ndim(value):
            shapes = jax.tree.map(np.shape, value)
            raise InputError(f"the objective must return one number, not the shape {shapes}")
        return value

    wide = all(dtype == np.float64 for dtype in types)
    with jax.enable_x64(wide or bool(jax.config.read("jax_enable_x64"))):
        gradient = jax.jit(jax.grad(one_number))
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

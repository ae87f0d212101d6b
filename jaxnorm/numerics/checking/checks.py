"""Check a gradient, an update or an auxiliary function against automatic differentiation."""

import gc
import inspect
import re
from collections.abc import Callable
from functools import wraps
from typing import Any, Literal, NamedTuple, Self, TypeVar, cast, get_args

import jax
import numpy as np

from jaxnorm.errors import InputError, suggest_or_list
from jaxnorm.numerics.checking.landscape import SENSES, Kind, Landscape, survey
from jaxnorm.numerics.checking.objective import Function, Objective, Vector
from jaxnorm.numerics.checking.slips import NEAR, find_extremum, likely_slip

Expected = Literal["extremum", "maximum", "minimum", "any"]
_Checker = TypeVar("_Checker", bound=Callable[..., "Check"])

# A leaf's gradient is not trusted to be meaningful below this share of the largest leaf's.
_NEGLIGIBLE = 1e-4
_FLOAT32_ERROR = 1e-3


class _Outcome(NamedTuple):
    error: float
    tolerance: float
    leaf: str


class Check(_Outcome):
    """The outcome of a check, which is true if it passed. A failed one prints its `report`.

    Attributes:
        error: the largest relative error. It is infinite if a value is NaN or infinite, or if an
            update reaches a stationary point of the wrong kind.
        tolerance: the largest error that passes.
        leaf: the path of the pytree's leaf that has that error.
        report: what went wrong, in words; empty if nothing did.
    """

    report: str = ""

    def __new__(cls, error: float, tolerance: float, leaf: str, *, report: str = "") -> Self:
        check = super().__new__(cls, error, tolerance, leaf)
        check.report = report
        return check

    def __bool__(self) -> bool:
        return self.error <= self.tolerance

    def __repr__(self) -> str:
        return super().__repr__() + "".join(f"\n  {line}" for line in self.report.splitlines())


def _in_full_precision(check: _Checker) -> _Checker:
    """Try a check again if JAX may have given it an earlier program's float32 copy of its data."""
    signature = inspect.signature(check)

    @wraps(check)
    def wrapper(*args: Any, **kwargs: Any) -> Check:
        given = signature.bind(*args, **kwargs).arguments
        point = given.get("parameters", given.get("before"))

        def is_rounded(result: Check) -> bool:
            nearly = not result and result.error < _FLOAT32_ERROR
            return nearly and Objective(given["objective"], point).holds_float32()

        try:
            if not is_rounded(result := check(*args, **kwargs)):
                return result
        except (TypeError, ValueError) as error:
            if not re.search("same dtypes|verifier errors", str(error)):
                raise
        jax.clear_caches()
        gc.collect()
        if is_rounded(result := check(*args, **kwargs)):
            result.report += "\nThe objective's data are float32: try float32 parameters too."
        return result

    return cast(_Checker, wrapper)


@_in_full_precision
def check_gradient(
    objective: Function, parameters: Any, gradient: Any, *, tolerance: float | None = None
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
        >>> print(check_gradient(lambda x: (x**3).sum(), x, x**2).report)
        Entry [1] is 4 in your gradient, but 12 by automatic differentiation.
        Likely slip: a constant factor; it is 0.3333 times (1 / 3 of) the right value.
    """
    _require_alike(parameters, gradient, "the gradient")
    flat = Objective(objective, parameters)
    _, expected = flat.value_and_gradient(flat.vector(parameters))
    # JAX's gradient in a complex entry is the conjugate of those in its two parts.
    given = flat.vector(jax.tree.map(np.conj, gradient))
    sources = "in your gradient", "by automatic differentiation"
    return _compare(flat, given, expected, sources, tolerance)


@_in_full_precision
def check_auxiliary(
    objective: Function,
    auxiliary: Function,
    parameters: Any,
    *,
    up_to_constant: bool = False,
    tolerance: float | None = None,
) -> Check:
    """Test that an auxiliary function touches its objective, and has the same gradient there.

    EM and extended Baum-Welch (EBW) rest on this. Then test the update on the auxiliary function
    with `check_stationary`.

    Args:
        objective: a JAX function from the parameters to one number.
        auxiliary: another, with its posteriors or other constants computed at `parameters`.
        parameters: a pytree of float arrays, the point at which the two should touch.
        up_to_constant: compare only the gradients, for an auxiliary function that leaves out a
            constant such as the entropy of the posteriors.
        tolerance: as in `check_gradient`, and so is the precision.

    Returns:
        A `Check`, which is true if the values and the gradients agree.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxnorm import check_auxiliary
        >>> bool(check_auxiliary(jnp.log, lambda a: jnp.log(2.0) + 1 - 2 / a, 2.0))
        True
        >>> bool(check_auxiliary(jnp.log, lambda a: -2 / a, 2.0))
        False
        >>> bool(check_auxiliary(jnp.log, lambda a: -2 / a, 2.0, up_to_constant=True))
        True
    """
    flat = Objective(objective, parameters)
    point = flat.vector(parameters)
    value, expected = flat.value_and_gradient(point)
    other = Objective(auxiliary, parameters, name="the auxiliary function")
    touching, given = other.value_and_gradient(point)
    sources = "in the auxiliary function's gradient", "in the objective's"
    check = _compare(flat, given, expected, sources, tolerance)
    # Where both are near zero, a relative change of the parameters gives the scale.
    scale = max(abs(value), abs(touching), np.abs(expected * point).sum())
    gap = 0.0 if up_to_constant or value == touching else abs(touching - value) / scale
    gap = float(gap) if np.isfinite(value + touching) else np.inf
    if gap <= check.tolerance:
        return check._replace(error=gap) if gap > check.error else check
    lines = [f"The auxiliary function is {touching:.8g} where the objective is {value:.8g}."]
    lines.append(
        "The gradients agree: if it leaves out a constant on purpose, pass up_to_constant=True."
        if check
        else check.report
    )
    return Check(max(gap, check.error), check.tolerance, check.leaf, report="\n".join(lines))


@_in_full_precision
def check_stationary(
    objective: Function,
    before: Any,
    after: Any,
    *,
    tolerance: float | None = None,
    expect: Expected = "extremum",
) -> Check:
    """Test that an update reaches a maximum no lower than its start, or a minimum no higher.

    The error is the Newton step that is left at `after`, relative to each parameter's own size.
    Saddles and plateaus fail. Directions in which the objective is constant, such as an
    eigenvector's length, are allowed. Write constraints into the parameters, such as logits for
    weights.

    Args:
        objective: a JAX function from the parameters to one number, with two derivatives.
        before: a pytree of float arrays.
        after: the updated parameters, of the same shapes.
        tolerance: as in `check_gradient`, and so is the precision.
        expect: "maximum" or "minimum" to accept only that. "any" accepts any stationary point,
            higher or lower, such as the saddle of a Lagrangian.

    Returns:
        A `Check`, which is true if the update passes, and otherwise says why not.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import check_stationary
        >>> x = np.array([1.0, 2.0, 6.0])
        >>> def fit(centre):
        ...     return -((x - centre) ** 2).sum()
        >>> bool(check_stationary(fit, 0.0, x.mean()))
        True
        >>> print(check_stationary(fit, 0.0, x.sum()).report)
        The update does not reach a stationary point.
        The objective went from -41 to -122, a change of -81.
        The value is 9 in your update, but 3 at a maximum that was found numerically.
        Likely slip: a constant factor; it is 3 times the right value.
    """
    if expect not in (choices := get_args(Expected)):
        raise InputError(f"expect is {expect!r}{suggest_or_list(str(expect), choices)}")
    _require_alike(before, after, "the updated parameters")
    flat = Objective(objective, before, after)
    start, point = flat.vector(before), flat.vector(after)
    tolerance = flat.tolerance if tolerance is None else tolerance
    found = survey(flat, start, point)
    views = [flat]
    if symmetric := _over_symmetric(objective, before, after):
        views.append(Objective(symmetric, before, after))
        if found.kind == "saddle":
            found = found._replace(kind=survey(views[1], start, point).kind)
    worst = int(np.where(np.isfinite(point), found.errors, np.nan).argmax())  # NaN comes first
    error, leaf = float(found.errors[worst]), flat.paths[flat.place(worst)[0]]
    fault = _fault(found, flat.value(start), expect, tolerance)
    if fault is None:
        return Check(error, tolerance, leaf)
    report = "\n".join([fault, *_explained(views, start, point, found, expect)])
    return Check(error if error > tolerance else np.inf, tolerance, leaf, report=report)


def _fault(found: Landscape, before: float, expect: Expected, tolerance: float) -> str | None:
    if np.isnan(found.step).any():
        return "The objective, or one of its first two derivatives, is not finite after the update."
    if not found.errors.max() <= tolerance:
        return "The update does not reach a stationary point."
    if found.kind == "plateau":
        return "The update reaches a plateau: the objective is flat there, but not at its best."
    if expect == "any":
        return None
    if found.kind == "saddle":
        return "The update reaches a saddle point. If that is intended, pass expect='any'."
    if expect not in ("extremum", found.kind):
        return f"The update reaches a {found.kind}, not a {expect}."
    if SENSES[found.kind] * (found.value - before) < -found.rounding:
        worse = "lower" if found.kind == "maximum" else "higher"
        return f"The update reaches a {found.kind} that is {worse} than the start: the wrong root?"
    return None


def _explained(
    views: list[Objective], start: Vector, point: Vector, found: Landscape, expect: Expected
) -> list[str]:
    """The change in the objective, and how the update differs from a right one."""
    flat, before = views[0], views[0].value(start)
    change = found.value - before
    lines = [
        f"The objective went from {before:.8g} to {found.value:.8g}, a change of {change:+.4g}."
    ]
    kinds: list[Kind] = [kind for kind in SENSES if expect in (kind, "extremum")]
    kinds.sort(key=lambda kind: kind != found.kind)
    origins = [start, point] if np.isfinite(found.value) else [start]
    errors, right, source = found.errors, point + found.step, "after a Newton step from there"
    nearly = flat.tolerance < errors.max() < NEAR and found.kind in kinds
    searches = (find_extremum(view, start, origins, kinds) for view in views)
    if not nearly and (extremum := next(filter(None, searches), None)):
        right, source = extremum[0], f"at a {extremum[1]} that was found numerically"
        errors = _relative(flat, point, right)
    elif not flat.tolerance < errors.max() < np.inf:
        return lines
    return lines + _worst_entry(flat, errors, point, right, ("in your update", source), start)


def _over_symmetric(objective: Function, before: Any, after: Any) -> Function | None:
    """The objective with those matrices held symmetric that are so at both points, if any are.

    The likeliest covariance is a maximum among symmetric matrices, and a saddle among all.
    """

    def is_symmetric(*pair: Any) -> bool:
        shape, matrices = np.shape(pair[0]), map(np.asarray, pair)
        square = len(shape) > 1 and shape[-1] == shape[-2] > 1
        return square and all(np.abs(a - a.mT).max() <= 1e-5 * np.abs(a).max() for a in matrices)

    held = jax.tree.map(is_symmetric, before, after)
    if not any(jax.tree.leaves(held)):
        return None
    return lambda p: objective(jax.tree.map(lambda a, h: (a + a.mT) / 2 if h else a, p, held))


def _require_alike(parameters: Any, other: Any, name: str) -> None:
    shapes = [jax.tree.map(lambda leaf: str(np.shape(leaf)), tree) for tree in (parameters, other)]
    if shapes[0] != shapes[1]:
        raise InputError(f"{name} must have the parameters' shapes, {shapes[0]}, not {shapes[1]}")


@np.errstate(all="ignore")
def _relative(flat: Objective, given: Vector, right: Vector) -> Vector:
    """Each difference over the largest entry of its leaf; infinite if either is not finite."""
    finite = np.isfinite(given + right)
    scale = flat.leaf_sizes(np.where(finite, np.maximum(np.abs(given), np.abs(right)), 0))
    scale = np.maximum(scale, _NEGLIGIBLE * scale.max())
    return np.where(finite, np.where(given == right, 0, np.abs(given - right) / scale), np.inf)


def _compare(
    flat: Objective, given: Vector, right: Vector, sources: tuple[str, str], tolerance: float | None
) -> Check:
    errors = _relative(flat, given, right)
    tolerance = flat.tolerance if tolerance is None else tolerance
    lines = [] if errors.max() <= tolerance else _worst_entry(flat, errors, given, right, sources)
    leaf, _ = flat.place(int(errors.argmax()))
    return Check(float(errors.max()), tolerance, flat.paths[leaf], report="\n".join(lines))


def _worst_entry(
    flat: Objective,
    errors: Vector,
    given: Vector,
    right: Vector,
    sources: tuple[str, str],
    start: Vector | None = None,
) -> list[str]:
    worst = int(errors.argmax())
    leaf, index = flat.place(worst)
    name = flat.paths[leaf] + (str(list(index)) if index else "")
    digits = int(np.clip(2 - np.log10(max(errors[worst], 1e-15)), 6, 15))
    yours, theirs = (f"{vector[worst]:.{digits}g}" for vector in (given, right))
    subject = f"Entry {name}" if name else "The value"
    lines = [f"{subject} is {yours} {sources[0]}, but {theirs} {sources[1]}."]
    parts = [flat.leaves(vector)[leaf] for vector in (given, right, start) if vector is not None]
    if slip := likely_slip(*parts):
        lines.append(f"Likely slip: {slip}.")
    return lines

"""Find what a failed derivation should have given, and the slip that would explain it."""

import warnings
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from jaxnorm.numerics.checking.landscape import SENSES, Kind, survey
from jaxnorm.numerics.checking.objective import Objective, Vector

_MOST_STEPS, _MOST_PRODUCTS = 100, 2000
NEAR = 1e-2  # within this share of its scale, one Newton step takes a point to the answer


def likely_slip(
    given: np.ndarray, right: np.ndarray, start: np.ndarray | None = None
) -> str | None:
    """A common mistake that turns `right` into `given`, which are one leaf of the parameters."""
    with np.errstate(all="ignore"):
        # A slip must explain nearly all of the difference, however small that is.
        allowed = min(np.abs(given - right).max() / 20, np.abs(given).max() / 500)
        suspects = _suspects(given, right, start)
        return next((slip for slip, a in suspects if np.abs(a - given).max() <= allowed), None)


def _suspects(
    given: np.ndarray, right: np.ndarray, start: np.ndarray | None
) -> Iterator[tuple[str, np.ndarray]]:
    """Each slip with what it would give, the more specific ones first."""
    yield "the sign is wrong", -right
    if right.ndim > 1 and right.shape[-1] == right.shape[-2]:
        yield "it is transposed", right.mT
        yield "it is transposed, and the sign is wrong", -right.mT
    if start is not None:
        yield "the step from the start has the wrong sign", 2 * start - right
    yield "it is the reciprocal of the right value", 1 / right
    if right.size > 1:  # one number is too easily the square of another
        yield "it is the square of the right value", right**2
        yield "it is the square root of the right value", np.sqrt(right)
    yield "some signs are wrong", np.abs(right) * np.sign(given)
    factor = np.vdot(given, right) / np.vdot(right, right)
    yield f"a constant factor; it is {_times(factor)} the right value", factor * right
    offset = np.mean(given - right)
    yield f"a constant term; {offset:.4g} is added to the right value", right + offset
    if start is not None:
        step = right - start
        factor = np.vdot(given - start, step) / np.vdot(step, step)
        yield (
            f"a constant factor; the step is {_times(factor)} the right one",
            start + factor * step,
        )


def _times(factor: float) -> str:
    return f"{factor:.4g} times" + (f" (1 / {1 / factor:.4g} of)" if 0 < factor < 1 else "")


def find_extremum(
    objective: Objective, start: Vector, origins: list[Vector], kinds: list[Kind]
) -> tuple[Vector, Kind] | None:
    """An extremum that is no worse than `start`, searched for numerically from each origin."""
    for kind in kinds:
        for origin in origins:
            point = _climb(objective, origin, SENSES[kind])
            found = survey(objective, start, point)
            gained = SENSES[kind] * (found.value - objective.value(start)) >= -found.rounding
            if found.kind == kind and found.errors.max() < NEAR and gained:
                return point + found.step, kind
    return None


class _Spent(Exception):
    """The search has had its share of time."""


def _climb(objective: Objective, origin: Vector, sense: int) -> Vector:
    from scipy.optimize import minimize  # slow to import, and only a failed check needs it

    scale = objective.leaf_sizes(origin)
    scale = np.where(scale > 0, scale, 1)
    reached, products = [origin / scale], iter(range(_MOST_PRODUCTS))

    def loss(z: Vector) -> tuple[float, Vector]:
        value, gradient = objective.value_and_gradient(scale * z)
        if not np.isfinite(value + gradient.sum()):
            return np.inf, np.zeros_like(z)
        return -sense * value, -sense * scale * gradient

    def curve(z: Vector, direction: Vector) -> Vector:
        product = -sense * scale * objective.curve(scale * z, scale * direction)
        if next(products, None) is None or not np.isfinite(product).all():
            raise _Spent
        return product

    options = {"maxiter": _MOST_STEPS, "gtol": 1e-30, "initial_trust_radius": 0.3}
    quiet = warnings.catch_warnings(action="ignore")
    with quiet, np.errstate(all="ignore"), suppress(_Spent, ValueError):
        minimize(
            loss,
            reached[0],
            jac=True,
            hessp=curve,
            method="trust-ncg",
            options=options,
            callback=reached.append,
        )
    return scale * reached[-1]

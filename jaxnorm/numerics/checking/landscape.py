"""What an objective looks like around a point: how far the stationary point is, and its kind.

Each parameter is first measured in units that give it a curvature of 1. The eigenvectors of the
Hessian in those units are then either clearly curved, and a Newton step along them is to be
trusted, or they are flat. A flat direction may be a freedom that does no harm, such as an
eigenvector's length, or it may hide a plateau or a saddle, so the objective is tried along it.
"""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxnorm.numerics.checking.objective import Objective, Vector

Kind = Literal["maximum", "minimum", "saddle", "plateau"]
Directions = Float[np.ndarray, "directions parameters"]

SENSES: dict[Kind, int] = {"maximum": 1, "minimum": -1}

_MOST_DENSE = 2048  # parameters whose whole Hessian is formed
_KRYLOV_STEPS, _KRYLOV_ENTRIES, _SAMPLES = 200, 5e7, 16
_FLAT_TRIED = 8
_REACHES = (1e-5, 1e-4, 1e-3, 0.01, 0.1, 0.5)  # as shares of the parameters' scale
_WAY_BACK = (*_REACHES, 0.9, 0.99, 1.0)  # as shares of the way to the start


class Landscape(NamedTuple):
    """The objective around one point.

    Attributes:
        value: the objective there.
        rounding: the least change in it that means anything.
        step: Newton's, to the stationary point.
        errors: that step relative to each parameter's own scale; infinite if it is not known.
        kind: of that stationary point.
    """

    value: float
    rounding: float
    step: Vector
    errors: Vector
    kind: Kind


@np.errstate(all="ignore")
def survey(objective: Objective, start: Vector, point: Vector) -> Landscape:
    """The landscape at `point`, which an update has reached from `start`."""
    before, (value, gradient) = objective.value(start), objective.value_and_gradient(point)
    rounding = 32 * objective.eps * abs(value)
    # One parameter's share of the objective, whatever constant that holds.
    share = max(np.fmin(abs(value), abs(value - before)) / len(point), rounding)
    sizes = objective.leaf_sizes(point)
    unknown = Landscape(
        value, rounding, np.full_like(point, np.nan), np.full_like(point, np.inf), "plateau"
    )
    if not np.isfinite(value + gradient.sum()):
        return unknown
    # Without a least curvature, a parameter that does nothing would be scaled by rounding noise.
    least = np.where(sizes > 0, share / (10 * sizes**2), 0)
    units, basis, hessian = _scaled_hessian(objective, point, gradient, least)
    if not np.isfinite(hessian).all():
        return unknown
    curvatures, rotation = np.linalg.eigh((hessian + hessian.T) / 2)
    axes = rotation.T @ basis
    slopes, directions = axes @ (units * gradient), axes * units

    # A flat direction is given some curvature, or rounding in its slope would make a long step.
    faint, lent = (1e-5, 1e-3) if objective.wide else (1e-2, 1e-1)
    flat = np.abs(curvatures) < faint
    curved = curvatures[~flat]
    sense = -np.sign(curved.sum()) or np.sign(value - before) or 1
    step = -(slopes / np.where(flat, -sense * lent, curvatures)) @ directions
    # A value near zero is measured by the change that the objective would notice, or by what an
    # update from the start can resolve.
    resolved = np.fmin(np.abs(start), units * np.sqrt(abs(before)))
    resolved *= 2 * objective.eps / objective.tolerance
    scale = np.max([np.abs(point), units * np.sqrt(share), resolved], axis=0)
    errors = np.where(step == 0, 0, np.abs(step) / scale)

    kind: Kind = "maximum" if sense > 0 else "minimum"
    if (sense * curved > 0).any():
        kind = "saddle"
    elif flat.any():
        # The way to the stationary point gains something too.
        noise = max(rounding, _jitter(objective, point)) + 4 * abs(gradient @ step)

        def trend(move: Vector, shares: Sequence[float] = _REACHES) -> float:
            """1 if the first clear change along the way is a gain, -1 if a loss, and else 0."""
            for part in shares:
                there = point + part * move
                gain = sense * (objective.value(there) - value)
                # Further out, as where a matrix is nearly singular, rounding may be far larger.
                if not (abs(gain) <= 4 * noise or abs(gain) <= 4 * _jitter(objective, there)):
                    return np.sign(gain)
            return 0

        suspects = directions[flat][np.argsort(-sense * curvatures[flat])[:_FLAT_TRIED]]
        reach = np.where(scale > 0, np.maximum(scale, sizes), 1)
        suspects /= np.abs(suspects / reach).max(axis=1, keepdims=True)
        back = (axes[flat] @ ((start - point) / units)) @ directions[flat]
        onward = -(slopes / curvatures)[flat] @ directions[flat]
        if any(trend(move) > 0 for move in (*suspects, *-suspects)):
            kind = "saddle"
        elif trend(back, _WAY_BACK) > 0 or trend(2 * onward) > 0:
            kind = "plateau"
        elif flat.all() and not trend(2 * (point - start)):
            kind = "plateau"  # nothing is lost by going further
    return Landscape(value, rounding, step, errors, kind)


def _jitter(objective: Objective, point: Vector) -> float:
    """How much rounding moves the objective: far more than its last digit, if terms cancel."""
    nudges = 1 + 4 * objective.eps * np.random.default_rng(0).normal(size=(8, len(point)))
    return 4 * float(np.ptp([objective.value(point * nudge) for nudge in nudges]))


def _scaled_hessian(
    objective: Objective, point: Vector, gradient: Vector, least: Vector
) -> tuple[Vector, Directions, Float[np.ndarray, "directions directions"]]:
    """The unit of each parameter, an orthonormal basis in those units, and the Hessian in it."""

    def units_of(diagonal: Vector) -> Vector:
        diagonal = np.maximum(np.abs(diagonal), least)
        return np.where(diagonal > 0, diagonal, 1) ** -0.5

    if len(point) <= _MOST_DENSE:
        basis = np.eye(len(point))
        hessian = np.array([objective.curve(point, axis) for axis in basis])
        units = units_of(np.diag(hessian))
        return units, basis, hessian * np.outer(units, units)

    random, units = np.random.default_rng(0), np.ones_like(point)
    for _ in range(2):  # the size of each row from random products, then again in those units
        signs = random.choice([-1.0, 1.0], (_SAMPLES, len(point)))
        squares = np.mean([objective.curve(point, units * one) ** 2 for one in signs], axis=0)
        units = units_of(np.sqrt(squares) / units)
    seeds = [units * gradient, signs[0]]
    return units, *_krylov(lambda v: units * objective.curve(point, units * v), seeds)


def _krylov(
    times: Callable[[Vector], Vector], waiting: list[Vector]
) -> tuple[Directions, Float[np.ndarray, "directions directions"]]:
    """A matrix within the span of its powers times some vectors, which holds its extremes."""
    size = len(waiting[0])
    basis = np.zeros((int(np.clip(_KRYLOV_ENTRIES / size, 10, _KRYLOV_STEPS)), size))
    matrix, count = np.zeros((len(basis), len(basis))), 0
    while waiting and count < len(basis):
        new = whole = waiting.pop(0)
        for _ in range(2):  # once is not enough under rounding
            new = new - (basis[:count] @ new) @ basis[:count]
        if np.linalg.norm(new) <= 1e-10 * np.linalg.norm(whole):
            continue
        basis[count] = new / np.linalg.norm(new)
        waiting.append(times(basis[count]))
        matrix[count, : count + 1] = matrix[: count + 1, count] = basis[: count + 1] @ waiting[-1]
        count += 1
    return basis[:count], matrix[:count, :count]

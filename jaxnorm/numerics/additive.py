"""What `+` means for statistics. They are NamedTuples, whose own `+` would concatenate them."""

import operator
from typing import TypeVar

import jax
import numpy as np

from jaxnorm.errors import InputError

Statistics = TypeVar("Statistics")


def add_statistics(statistics: Statistics, other: object) -> Statistics:
    """The sum, field by field. `other` may also be the 0 that `sum` starts from."""
    if isinstance(other, int) and other == 0:
        return statistics
    kind = type(statistics).__name__
    if type(other) is not type(statistics):
        raise InputError(f"cannot add {type(other).__name__} to {kind}; add statistics of one kind")
    ours, theirs = _shapes(statistics), _shapes(other)
    for field, shape in ours.items():
        if shape != theirs[field]:
            raise InputError(
                f"cannot add {kind} whose {field} is {shape} in one and {theirs[field]} in the "
                "other; accumulate both with the same function, model and options"
            )
    return jax.tree.map(operator.add, statistics, other)


def _shapes(statistics: object) -> dict[str, str]:
    fields = statistics._asdict()  # type: ignore[attr-defined]
    return {
        name: "None" if value is None else f"of shape {np.shape(value)}"
        for name, value in fields.items()
    }

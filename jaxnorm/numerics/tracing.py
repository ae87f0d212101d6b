"""What can still be told to a user whose call runs under `jit`, `vmap` or `grad`."""

from collections.abc import Callable, Mapping
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import jax
import numpy as np

from jaxnorm.errors import InputError
from jaxnorm.numerics.annotations import forms_of


def static_settings(function: Callable[..., Any]) -> list[str]:
    """The arguments that decide what is compiled: all but the arrays and continuous settings."""

    def is_static(hint: object) -> bool:
        options = get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)
        kinds = [option for option in options if option is not NoneType]
        return not any(kind in (jax.Array, float) or forms_of(kind) for kind in kinds)

    hints = get_type_hints(function)  # without their rules, which would make an int an array
    return [name for name, hint in hints.items() if name != "return" and is_static(hint)]


def refuse_traced_settings(function: Callable[..., Any], arguments: Mapping[str, Any]) -> None:
    """Name the static settings that have been given traced values, if there are any."""
    for name in static_settings(function):
        if isinstance(arguments.get(name), jax.core.Tracer):
            raise InputError(
                f"{name} is a static setting of {function.__qualname__}: it decides what is "
                "compiled, so vmap cannot map over it and jit cannot trace it. Loop over its "
                f"values in Python, or give jit static_argnames={name!r}"
            ) from None


def known_values(array: Any) -> np.ndarray | None:
    """All the values behind `array`, through any `vmap` and `grad`. Under `jit` there are none."""
    while isinstance(array, jax.core.Tracer):
        array = getattr(array, "val", getattr(array, "primal", None))
    is_value = isinstance(array, jax.Array | np.ndarray | np.number | float | int)
    return np.asarray(array) if is_value and getattr(array, "is_fully_addressable", True) else None

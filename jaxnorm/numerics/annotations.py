"""Find the arrays in an argument, and what its annotation says of each."""

from collections.abc import Iterator
from functools import cache
from types import NoneType, UnionType
from typing import (
    Annotated,
    Any,
    Literal,
    NamedTuple,
    Protocol,
    TypeVar,
    Union,
    get_args,
    get_origin,
    get_type_hints,
)

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import AbstractArray, Int

from jaxnorm.errors import InputError
from jaxnorm.numerics.rules import Rule, Values


class Axes:
    """Other names for the axes of one argument: `Axes(inputs="dims", stack="")`.

    A starred axis may become any number of axes.
    """

    def __init__(self, **names: str) -> None:
        self.names = names

    def rename(self, axes: str) -> str:
        renamed = []
        for axis in axes.split():
            name, plus, extra = axis.lstrip("*#").partition("+")
            renamed.append(self.names[name] + plus + extra if name in self.names else axis)
        return " ".join(renamed)


class ArrayForm(NamedTuple):
    axes: tuple[str, ...]
    whole: bool
    rule: Rule | None

    def fits(self, array: Values) -> bool:
        starred = any(map(is_starred, self.axes))
        rank_fits = array.ndim >= len(self.axes) - 1 if starred else array.ndim == len(self.axes)
        return rank_fits and kind_of(array.dtype) in ("i" if self.whole else "bif")

    def __str__(self) -> str:
        if not self.axes:
            return "one whole number" if self.whole else "one number"
        axes = ("..." if is_starred(axis) else axis.strip("#_") for axis in self.axes)
        return f"[{', '.join(axes)}]" + " integers" * self.whole


class TupleForm(NamedTuple):
    """A NamedTuple of `kind`. A protocol, or None for `self`, stands for whichever is given."""

    kind: type | None
    renames: tuple[Axes, ...]

    def fields_of(self, value: object) -> "dict[str, Forms] | None":
        """The forms of the fields, or None if `value` is of another kind."""
        if self.kind and not _is_protocol(self.kind):
            fields = _fields(self.kind, self.renames)
            return fields if all(hasattr(value, field) for field in fields) else None
        methods = [name for name in vars(self.kind) if name[0] != "_"] if self.kind else []
        if methods and not any(hasattr(value, method) for method in methods):
            return None
        # The axes of a user's own class may have names that mean something else here.
        ours = [kind for kind in type(value).__mro__ if kind.__module__.startswith("jaxnorm.")]
        return _fields(ours[0], self.renames) if ours else {}


# The ways in which an argument may be given. A word, or None, stands for itself.
Form = ArrayForm | TupleForm | str | None
Forms = tuple[Form, ...]


class Found(NamedTuple):
    name: str
    array: Values
    form: ArrayForm


def is_starred(axis: str) -> bool:
    return axis == "..." or "*" in axis[:2]


@cache
def kind_of(dtype: np.dtype) -> str:
    """The letter b, i or f, or a question mark if the values are not real numbers."""
    kinds = {"b": jnp.bool_, "i": jnp.integer, "f": jnp.floating}
    return next((kind for kind, family in kinds.items() if jnp.issubdtype(dtype, family)), "?")


def forms_of(hint: object, renames: tuple[Axes, ...] = (), rule: Rule | None = None) -> Forms:
    """The forms that `hint` allows; none if it says nothing of shapes or values."""
    forms = tuple(dict.fromkeys(_each_form(hint, renames, rule)))
    return forms if any(isinstance(form, ArrayForm | TupleForm) for form in forms) else ()


def _each_form(hint: object, renames: tuple[Axes, ...], rule: Rule | None) -> Iterator[Form]:
    if get_origin(hint) is Annotated:
        inner, *notes = get_args(hint)
        noted_axes = tuple(note for note in notes if isinstance(note, Axes))
        noted_rule = next((note for note in reversed(notes) if isinstance(note, Rule)), None)
        yield from _each_form(inner, noted_axes + renames, rule or noted_rule)
    elif get_origin(hint) in (Union, UnionType) or isinstance(hint, TypeVar):
        for option in _options(hint):
            yield from _each_form(option, renames, rule)
    elif get_origin(hint) is Literal:
        yield from (word for word in get_args(hint) if isinstance(word, str))
    elif hint is NoneType:
        yield None
    elif hint in (int, float) and rule:
        yield ArrayForm((), hint is int, rule)
    elif isinstance(hint, type) and issubclass(hint, AbstractArray):
        axes, below = hint.dim_str, rule.below if rule else None
        for one in renames:
            axes, below = one.rename(axes), below and one.rename(below)
        yield ArrayForm(tuple(axes.split()), hint.dtype is Int, rule and rule._replace(below=below))
    elif isinstance(hint, type) and (hasattr(hint, "_fields") or _is_protocol(hint)):
        yield TupleForm(hint, renames)


def _options(hint: object) -> tuple[object, ...]:
    if not isinstance(hint, TypeVar):
        return get_args(hint)
    return (hint.__bound__,) if hint.__bound__ else hint.__constraints__


def _is_protocol(hint: object) -> bool:
    """One of ours. Others, such as that of a dtype, say nothing of arrays."""
    return Protocol in getattr(hint, "__bases__", ()) and hint.__module__.startswith("jaxnorm.")


@cache
def _fields(kind: type, renames: tuple[Axes, ...]) -> dict[str, Forms]:
    hints = get_type_hints(kind, include_extras=True)
    return {name: forms_of(hints.get(name), renames) for name in getattr(kind, "_fields", ())}


def find_arrays(name: str, value: object, forms: Forms) -> Iterator[Found]:
    """Each array in `value` with the form that it has. It is an error to have none of them."""
    if not forms or (isinstance(value, str | None) and value in forms):
        return
    for form in forms:
        if isinstance(form, TupleForm) and (fields := form.fields_of(value)) is not None:
            for field, field_forms in fields.items():
                yield from find_arrays(f"{name}.{field}", getattr(value, field), field_forms)
            return
    given = f"is {value!r}" if isinstance(value, str | None) else f"is a {type(value).__name__}"
    array_forms = [form for form in forms if isinstance(form, ArrayForm)]
    if array_forms and not isinstance(value, str | None):
        array = as_array(name, value)
        for form in array_forms:
            if form.fits(array):
                yield Found(name, array, form)
                return
        given = f"has shape {array.shape} and type {array.dtype}"
    wanted = " or ".join(dict.fromkeys(map(_describe, forms)))
    raise InputError(f"{name} {given}, but must be {wanted}")


def _describe(form: Form) -> str:
    if isinstance(form, str):
        return repr(form)
    return f"a {form.kind.__name__}" if isinstance(form, TupleForm) and form.kind else str(form)


def as_array(name: str, value: object) -> Any:
    if isinstance(value, np.ndarray | jax.Array):
        return value
    try:
        return np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths; give an array") from None

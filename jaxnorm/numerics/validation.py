"""Check the arguments of a public function against their annotations.

    @checked
    @partial(jax.jit, static_argnames="sweeps")
    def accumulate(
        gmm: Gmm,
        transform: Annotated[Affine, Axes(stack="", outputs="dims", inputs="dims")],
        x: Float[Array, "frames dims"],
        states: Labels | None,
        weights: Weights | None = None,
        *,
        prior: NonNegative = 0.0,
        sweeps: Annotated[int, at_least(1)] = 20,
    ) -> Moments: ...

**Shapes** always raise `InputError`. An axis has one size throughout a call, in the fields of
NamedTuples too, and in `self` of a method. `Axes` renames those of one argument. As in jaxtyping,
`*stack` is any number of axes, `#` lets an axis broadcast, `_name` is free and `dims+1` is one
longer than `dims`. Of a union, the first member with the right rank is taken. `Int` wants integers;
the other types take any real numbers. A bare `Array`, `ArrayLike` or `int` is not checked.

**Values** must be finite, unless `Annotated` gives an argument or a field a rule from `rules`. A
frame whose mask, weight or posteriors are zero, or whose label is -1, may hold anything.

A bad value raises `InputError` where it is known. Under `jit`, `vmap` or `grad` it is not, and a
broken rule then turns every float of the result into NaN. An array without a rule costs nothing
there: its NaN must reach the result or the status by itself, and if it does not, name `FINITE`.

A checked function also runs on a mesh whose axes are explicit: see `meshes`.

Give each checked function a valid call in `tests/calls/`, which `tests/test_bad_input.py` spoils.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import cache, reduce, update_wrapper, wraps
from operator import and_
from types import MethodType
from typing import Any, TypeGuard, TypeVar, cast, get_type_hints

import jax
import jax.numpy as jnp
import numpy as np

from jaxnorm.errors import InputError
from jaxnorm.numerics.annotations import (
    Forms,
    Found,
    TupleForm,
    as_array,
    find_arrays,
    forms_of,
    is_starred,
    kind_of,
)
from jaxnorm.numerics.meshes import call_on_any_mesh
from jaxnorm.numerics.rules import FINITE, Rule, Values
from jaxnorm.numerics.tracing import refuse_traced_settings, static_settings

Function = TypeVar("Function", bound=Callable[..., Any])
# For each axis: its size, or a starred one's shape, and the array that had it first.
Sizes = dict[str, tuple[Any, Found]]

_FINITE_IF_KNOWN = FINITE._replace(traced=False)


def checked(function: Function) -> Function:
    """`function`, refusing arguments that break its annotations. Put it outside `jax.jit`."""
    plain, signature = inspect.unwrap(function), inspect.signature(function)
    defaults = {name: parameter.default for name, parameter in signature.parameters.items()}

    @cache  # on first use, when a method's own class exists
    def parameter_forms() -> dict[str, Forms]:
        hints = get_type_hints(plain, include_extras=True)
        forms = {name: forms_of(hint) for name, hint in hints.items()}
        return {"self": (TupleForm(None, ()),)} | forms

    @wraps(function, updated=())
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        call, forms = signature.bind(*args, **kwargs), parameter_forms()
        arrays: list[Found] = []
        for name, value in call.arguments.items():
            if isinstance(value, list) and forms.get(name):
                value = call.arguments[name] = as_array(name, value)
            shown = type(value).__name__ if name == "self" else name
            arrays += find_arrays(shown, value, forms.get(name, ()))
        verdicts = _check_values(arrays, _check_sizes(arrays), defaults | call.arguments)
        try:
            result = call_on_any_mesh(function, *call.args, **call.kwargs)
        except (TypeError, ValueError) as error:
            if not isinstance(error, InputError):
                refuse_traced_settings(plain, call.arguments)
            raise
        return call_on_any_mesh(_nan_unless, verdicts, result) if verdicts else result

    is_jitted = isinstance(function, jax.stages.Wrapped)
    return cast(Function, _CheckedJit(wrapper) if is_jitted else wrapper)


def checked_like_jit(function: Function) -> Function:
    """`checked` with the methods of `jax.jit`, where a setting may be text, which that refuses."""
    return cast(Function, _CheckedJit(checked(function)))


def unchecked(function: Function) -> Function:
    """The plain function, for the package's own loops under `jit`, whose arguments are sound."""
    return inspect.unwrap(function)


class _CheckedJit:
    """A checked function with the methods of a jitted one, whose traces include the checks.

    As attributes of a plain function they would be copied onto whatever wraps it, such as `vmap`.
    """

    __wrapped__: Any
    __qualname__: str

    def __init__(self, wrapper: Callable[..., Any]) -> None:
        update_wrapper(self, wrapper, updated=())
        # From Python 3.14 on, that no longer copies these.
        self.__annotations__ = inspect.get_annotations(inspect.unwrap(wrapper))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.__wrapped__(*args, **kwargs)

    def __get__(self, instance: Any, owner: type | None = None) -> Callable[..., Any]:
        return self if instance is None else MethodType(self, instance)

    def __reduce__(self) -> str:
        return self.__qualname__

    def trace(self, *args: Any, **kwargs: Any) -> jax.stages.Traced:
        static = static_settings(inspect.unwrap(self))
        return jax.jit(self.__wrapped__, static_argnames=static).trace(*args, **kwargs)

    def lower(self, *args: Any, **kwargs: Any) -> jax.stages.Lowered:
        return self.trace(*args, **kwargs).lower()

    def eval_shape(self, *args: Any, **kwargs: Any) -> Any:
        return self.trace(*args, **kwargs).out_info

    def clear_cache(self) -> None:
        getattr(self.__wrapped__.__wrapped__, "clear_cache", jax.clear_caches)()


def _check_sizes(arrays: Sequence[Found]) -> Sizes:
    sizes: Sizes = {}
    for found in arrays:
        for axis, size in _axis_sizes(found):
            name = axis.lstrip("*#")
            if name == "..." or name.startswith("_") or ("#" in axis and size == 1):
                continue
            if name.isdigit():
                if size != int(name):
                    raise InputError(
                        f"{found.name} has shape {found.array.shape}, but must be {found.form}"
                    )
            elif is_starred(axis):
                _match_leading(sizes, name, size, found, broadcast="#" in axis)
            else:
                name, _, extra = name.partition("+")
                _match(sizes, name, size - int(extra or 0), found)
    return sizes


def _axis_sizes(found: Found) -> list[tuple[str, Any]]:
    """Each axis with its size, or a starred one with the sizes that it stands for."""
    axes, shape = found.form.axes, found.array.shape
    for place, axis in enumerate(axes):
        if is_starred(axis):
            end = len(shape) - (len(axes) - place - 1)
            shape = (*shape[:place], shape[place:end], *shape[end:])
    return list(zip(axes, shape, strict=True))


def _match(sizes: Sizes, axis: str, size: int, found: Found) -> None:
    known, first = sizes.setdefault(axis, (size, found))
    if size != known:
        raise InputError(
            f"{found.name} has {size} {axis.replace('_', ' ')} but {first.name} has {known}: "
            + _both_shapes(found, first)
        )


def _match_leading(
    sizes: Sizes, axis: str, shape: tuple[int, ...], found: Found, *, broadcast: bool
) -> None:
    known, first = sizes.setdefault(f"*{axis}", (shape, found))
    pairs = zip(shape[::-1], known[::-1], strict=False)
    if shape != known and not (broadcast and all(a == b or 1 in (a, b) for a, b in pairs)):
        raise InputError(
            f"{found.name} has the {axis} axes {shape} but {first.name} has {known}: "
            + _both_shapes(found, first)
        )


def _both_shapes(*pair: Found) -> str:
    shapes = (f"{one.name} is {one.form} with shape {one.array.shape}" for one in pair)
    return ", and ".join(dict.fromkeys(shapes))


def _check_values(
    arrays: Sequence[Found], sizes: Sizes, arguments: Mapping[str, Any]
) -> list[jax.Array]:
    """Raise for a known bad value. Returns whether each rule holds that is still being traced."""
    verdicts: list[jax.Array] = []
    for found in arrays:
        kind, rule = kind_of(found.array.dtype), found.form.rule
        if rule is None and kind == "f":
            rule = _FINITE_IF_KNOWN
        if rule is None or rule.holds is None or (kind == "b" and rule.counted):
            continue
        if _is_traced(found.array) and not rule.traced:
            continue
        values = _readable(found.array)
        valid = rule.holds(values)
        limit = _limit(rule, sizes, arguments)
        if limit is not None:
            valid &= values < limit[0]
        if not _is_traced(valid) and not _is_traced(everywhere := valid.all()) and everywhere:
            continue
        for uncounted in _uncounted(found, arrays):
            valid = valid | uncounted
        if _is_traced(verdict := valid.all()):
            verdicts.append(verdict)
        elif not verdict:
            raise InputError(_complaint(found, rule, np.asarray(valid), limit))
    return verdicts


def _is_traced(array: object) -> TypeGuard[jax.Array]:
    return isinstance(array, jax.core.Tracer)


def _readable(array: Values) -> Values:
    """The values that JAX will compute with: in NumPy, unless that would take them off a device."""
    if not isinstance(array, np.ndarray):
        on_host = not _is_traced(array) and array.is_fully_addressable
        return np.asarray(array) if on_host and jax.default_backend() == "cpu" else array
    if array.dtype != np.float64:
        return array
    with np.errstate(over="ignore"):
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def _limit(rule: Rule, sizes: Sizes, arguments: Mapping[str, Any]) -> tuple[int, str] | None:
    """What an index must stay below, and where that comes from."""
    if rule.below in sizes:
        size, first = sizes[rule.below]
        return size, f"{first.name} has {size}"
    if rule.below and isinstance(size := arguments.get(rule.below), int | np.integer):
        return int(size), f"{rule.below} is {size}"
    if rule.at_most:
        return arguments[rule.at_most] + 1, f"{rule.at_most} is {arguments[rule.at_most]}"
    return None


def _uncounted(found: Found, arrays: Sequence[Found]) -> list[Values]:
    """For each mask, weight or label of the call: the entries of `found` that it leaves out."""
    places = []
    for other in arrays:
        counted = other.form.rule.counted if other.form.rule else None
        if counted and other is not found and (axis := other.form.axes[0]) in found.form.axes:
            shape: list[int] = []
            for name, size in _axis_sizes(found):
                own = size if is_starred(name) else (size,)
                shape += own if name == axis else [1] * len(own)
            places.append(~counted(_readable(other.array)).reshape(shape))
    return places


def _complaint(found: Found, rule: Rule, valid: np.ndarray, limit: tuple[int, str] | None) -> str:
    values = np.asarray(found.array)
    worst = np.where(valid, -np.inf, values).argmax() if limit else valid.argmin()
    index = [int(place) for place in np.unravel_index(worst, values.shape)]
    value = values.flat[worst]
    entry = f"{found.name}{index or ''} is {value!s}"
    if limit and value >= limit[0]:
        needs = f", which needs {value + 1} {rule.below}" if rule.below else ""
        return f"{entry}{needs}, but {limit[1]}"
    too_large = np.isfinite(value) and not np.isfinite(_readable(np.asarray(value)))
    return f"{entry}; it must be {rule.wanted}" + " in float32" * bool(too_large)


def _nan_unless(verdicts: Sequence[jax.Array], result: object) -> object:
    """A product, unlike a selection, spoils the gradient too."""
    factor = jnp.where(reduce(and_, verdicts), 1.0, jnp.nan)

    def spoil(leaf: object) -> object:
        return factor * leaf if isinstance(leaf, Values) and kind_of(leaf.dtype) == "f" else leaf

    return jax.tree.map(spoil, result)

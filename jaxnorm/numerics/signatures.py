"""Signatures that `help` can print: types and axes, without the rules that check them.

Only what `inspect.signature` shows is changed. `typing.get_type_hints` still gives everything.
"""

import inspect
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import numpy as np
from numpy.typing import ArrayLike

_ARRAY_LIKE = set(get_args(ArrayLike)) or {ArrayLike}  # a union, or in later NumPy an alias of one
_SPELLED = {NoneType: "None", Ellipsis: "..."}


class _Text(str):
    """An annotation that prints without quotes."""

    __repr__ = str.__str__


def make_readable(public: Any) -> None:
    """Shorten the signature of a function, or those of a class's constructor and methods."""
    functions = [public]
    if isinstance(public, type):
        ours = [base for base in public.__mro__ if base.__module__.startswith("jaxnorm.")]
        functions = [getattr(one, "__func__", one) for base in ours for one in vars(base).values()]
    for function in functions:
        if inspect.isfunction(inspect.unwrap(function)) and inspect.get_annotations(function):
            function.__signature__ = _shortened(inspect.signature(function))


def _shortened(full: inspect.Signature) -> inspect.Signature:
    def shown(hint: object) -> object:
        return hint if hint is full.empty else _Text(_text(hint))

    parameters = [one.replace(annotation=shown(one.annotation)) for one in full.parameters.values()]
    return inspect.Signature(parameters, return_annotation=shown(full.return_annotation))


def _text(hint: Any) -> str:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Annotated:
        return _text(arguments[0])
    if origin in (Union, UnionType):
        return _union(arguments)
    if origin is Literal:
        return f"Literal{list(arguments)}"
    if origin and arguments:
        return _text(origin) + _text(list(arguments))
    if isinstance(hint, list):
        return f"[{', '.join(map(_text, hint))}]"
    if hasattr(hint, "dim_str"):  # jaxtyping's
        kind = hint.dtype.__name__
        return f"{kind}[{hint.dim_str!r}]" if hint.dim_str else kind.lower()
    name = getattr(hint, "__name__", None) or getattr(hint, "__forward_arg__", str(hint))
    return _SPELLED.get(hint, name)


def _union(options: tuple[object, ...]) -> str:
    """Each option once. JAX's arrays and NumPy's print alike, as do all scalars of a kind."""
    if set(options) >= _ARRAY_LIKE:
        options = ("ArrayLike", *(option for option in options if option not in _ARRAY_LIKE))
    texts = (_text(option) for option in options if option is not np.number)
    return " | ".join(dict.fromkeys(texts))

"""Griffe extension: signatures that can be read without the source at hand."""

import ast
import dataclasses
from itertools import chain
from typing import Any

import griffe


class PlainSignatures(griffe.Extension):
    def on_module_node(self, *, node: ast.AST, **_: object) -> None:
        """Quote jaxtyping's axes once more, or Griffe would take "dims" for the name of a type."""
        array_kinds = {
            alias.name
            for line in ast.walk(node)
            if isinstance(line, ast.ImportFrom) and line.module == "jaxtyping"
            for alias in line.names
        }
        annotations = [
            getattr(part, "annotation", None) or getattr(part, "returns", None)
            for part in ast.walk(node)
        ]
        for part in chain.from_iterable(map(ast.walk, filter(None, annotations))):
            match part:
                case ast.Subscript(ast.Name(kind), ast.Tuple([_, ast.Constant() as axes])):
                    if kind in array_kinds:
                        axes.value = repr(axes.value)

    def on_function(self, *, func: griffe.Function, **_: object) -> None:
        for parameter in func.parameters:
            parameter.annotation = _spelled_out(parameter.annotation, func)
            parameter.default = _spelled_out(parameter.default, func)
        func.returns = _spelled_out(func.returns, func)

    def on_attribute(self, *, attr: griffe.Attribute, **_: object) -> None:
        if attr.parent.is_class:
            attr.annotation = _spelled_out(attr.annotation, attr)
            has_default = "class-attribute" in attr.labels  # and is not computed by `__init__`
            attr.value = _spelled_out(attr.value, attr) if has_default else None


def _spelled_out(expression: Any, owner: griffe.Object) -> Any:
    """With our aliases and constants replaced by their values, and `Annotated[T, ...]` by `T`."""
    match expression:
        case griffe.ExprName():
            value = _value_of(expression, owner)
            return expression if value is None else _spelled_out(value, owner)
        case griffe.ExprSubscript(canonical_path="typing.Annotated"):
            return _spelled_out(expression.slice.elements[0], owner)
        case griffe.ExprSubscript():
            return dataclasses.replace(expression, slice=_spelled_out(expression.slice, owner))
        case griffe.ExprBinOp(left=left, right=right):
            left, right = _spelled_out(left, owner), _spelled_out(right, owner)
            return dataclasses.replace(expression, left=left, right=right)
        case griffe.ExprTuple(elements=elements) | griffe.ExprList(elements=elements):
            elements = [_spelled_out(element, owner) for element in elements]
            return dataclasses.replace(expression, elements=elements)
    return expression


def _value_of(name: griffe.ExprName, owner: griffe.Object) -> str | griffe.Expr | None:
    """What a module of ours assigns to the name, unless that is a type variable."""
    try:
        target = owner.modules_collection[name.canonical_path]
        is_constant = target.is_attribute and target.parent.is_module
    except (KeyError, griffe.AliasResolutionError):
        return None
    return target.value if is_constant and not str(target.value).startswith("TypeVar(") else None

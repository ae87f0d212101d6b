"""Find a user's own functions, steps, stages and passes in the tables of a recipe."""

import dataclasses
import inspect
import typing
from collections.abc import Mapping
from functools import cache
from typing import Any, ClassVar

import msgspec

from jaxnorm.errors import InputError
from jaxnorm.io.stored.user_code import Code, Imports, UserFunction, code_name
from jaxnorm.recognizer.actions import PASSES, STAGES, Pass, Stage
from jaxnorm.recognizer.fit import Draft
from jaxnorm.recognizer.front.chain import STEPS, Step
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.recognizer.planning.action import Action
from jaxnorm.recognizer.planning.outline import Outline

_METHOD_KEYS = "method", "normalize.method", "neural.method"


class _AddStep(Stage, frozen=True, kw_only=True):
    """The stage that a user's step stands for. A subclass has the step's fields as its own."""

    kind: ClassVar[type[Step]]

    def plan(self, outline: Outline) -> Outline:
        return self.kind.plan(outline).without_model()

    def run(self, fit: Draft, work: Workspace) -> Draft:
        return fit.then(self.kind(**msgspec.structs.asdict(self)))


class Extensions:
    """`stages` and `passes` are the package's own, and all that `resolved` has met."""

    def __init__(self, imports: Imports) -> None:
        self.imports = imports
        self.stages: dict[str, type[Action]] = dict(STAGES)
        self.passes: dict[str, type[Action]] = dict(PASSES)
        self._functions: list[UserFunction] = []
        self._adder = cache(_adder_of)  # a step that comes twice must give one stage

    def resolved(self, node: Any, key: str = "") -> Any:
        """A copy of the tables, with each action under its tag and each function named.

        `key` is that of `node` or, within a list, of the list.
        """
        if isinstance(node, Action | Step):
            node = {"do": type(node), **_settings(node)}
        if isinstance(node, Mapping):
            in_action = key in ("stages", "iterate", "adapt") and "do" in node
            return {
                name: self._tag(value, key)
                if in_action and name == "do"
                else self.resolved(value, str(name))
                for name, value in node.items()
            }
        if type(node) in (list, tuple):
            return type(node)(self.resolved(item, key) for item in node)
        if isinstance(node, str) and ":" in node and key in _METHOD_KEYS:
            return self._function(self.imports.find(node), node)
        if callable(node) and not isinstance(node, type):
            return self._function(node, code_name(node))
        return node

    def _function(self, function: Code, name: str) -> UserFunction:
        """One wrapper for each function. Lambdas and others that share a name get numbers."""
        for known in self._functions:
            if known.function is function:
                return known
        alike = sum(known.name.partition(" ")[0] == name for known in self._functions)
        self._functions.append(UserFunction(function, f"{name} ({alike + 1})" if alike else name))
        return self._functions[-1]

    def _tag(self, given: object, key: str) -> object:
        kind = self.imports.find(given) if isinstance(given, str) and ":" in given else given
        if not callable(kind):
            return given
        base, known = (Pass, self.passes) if key == "adapt" else (Stage, self.stages)
        name = code_name(kind)
        if isinstance(kind, type) and issubclass(kind, Step) and base is Stage:
            kind = self._adder(kind)
        if not isinstance(kind, type) or not issubclass(kind, base):
            wanted = "Pass" if base is Pass else "Stage or jaxnorm.Step"
            raise InputError(f"{key}: {name} is not a subclass of jaxnorm.{wanted}")
        if kind.run is base.run:
            raise InputError(f"{key}: {name} must define run(self, fit, work)")
        if known.setdefault(kind.tag(), kind) is not kind:
            raise InputError(f"{key}: {name} is named {kind.tag()!r}, as another is; rename it")
        return kind.tag()


def _settings(given: Action | Step) -> dict[str, object]:
    if isinstance(given, Action):
        return msgspec.structs.asdict(given)
    return {field.name: getattr(given, field.name) for field in _step_fields(type(given))}


def _step_fields(step: type[Step]) -> list[dataclasses.Field[object]]:
    named = isinstance(getattr(step, "name", None), str)
    if not (named and dataclasses.is_dataclass(step)) or inspect.isabstract(step):
        raise InputError(f"{code_name(step)} must be a dataclass with a `name` and an `apply`")
    return [field for field in dataclasses.fields(step) if field.init]


def _adder_of(step: type[Step]) -> type[Stage]:
    def default(field: dataclasses.Field[object]) -> object:
        if field.default_factory is not dataclasses.MISSING:
            return msgspec.field(default_factory=field.default_factory)
        return msgspec.NODEFAULT if field.default is dataclasses.MISSING else field.default

    fields, types = _step_fields(step), typing.get_type_hints(step)
    if step.name in STEPS:
        raise InputError(f"{code_name(step)} is named {step.name!r}, as another is; rename it")
    adder = msgspec.defstruct(
        step.__name__,
        [(field.name, types[field.name], default(field)) for field in fields],
        bases=(_AddStep,),
        module=step.__module__,  # which marks it as the user's
        namespace={"kind": step},
        tag=step.name,
        kw_only=True,
    )
    return typing.cast(type[Stage], adder)

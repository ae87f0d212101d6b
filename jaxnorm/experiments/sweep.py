"""Expand a recipe's systems, conditions and sweeps into what has to be trained and tested."""

import math
from collections.abc import Container, Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple, TypeVar, cast

import msgspec

from jaxnorm.errors import InputError, suggest
from jaxnorm.experiments.recipe import (
    Condition,
    Neural,
    Real,
    Recipe,
    Seed,
    Sweep,
    SystemRecipe,
    explain,
)
from jaxnorm.experiments.table import Json, as_json
from jaxnorm.features.config import FeatureConfig
from jaxnorm.recognizer.actions import PASSES, STAGES, Pass, Stage, check_order
from jaxnorm.recognizer.front.speech import Scope
from jaxnorm.recognizer.planning.action import Action
from jaxnorm.recognizer.planning.settings import Few, NonNegative, Positive
from jaxnorm.search.posteriors import Criterion

T = TypeVar("T", bound=msgspec.Struct)

# Settings of the test alone. Copies of each speaker take them, under the `vmap` over speakers.
PER_SPEAKER: dict[str, object] = {
    "seconds": Positive,
    "prior": NonNegative,
    "steps": Few,
    "arma": Few,
    "threshold": NonNegative,
    "snr": Real,
    "seed": Seed,
}
# Settings of the search alone. Their values share log-likelihoods, under a `vmap` in the search.
WEIGHTS: dict[str, object] = {"lm_weight": Positive, "word_penalty": Real}
MOST_POINTS = 100_000


class Line(NamedTuple):
    """Everything that training depends on, besides the data."""

    features: FeatureConfig
    training: tuple[Condition, ...]
    stages: tuple[Stage, ...]

    def first(self, count: int) -> "Line":
        return self._replace(stages=self.stages[:count])

    def then(self, *stages: Stage) -> "Line":
        return self._replace(stages=self.stages + stages)


class Variant(NamedTuple):
    """A system under one choice of the settings that need training or compiling again."""

    system: SystemRecipe
    values: Json
    start: Line
    iterate: Stage | None
    adapt: tuple[Pass, ...] | None
    sweep: Sweep
    neural: Neural | None = None

    def line(self, iteration: int) -> Line:
        repeated = (self.iterate,) * iteration if self.iterate else ()
        return self.start.then(*repeated)

    @property
    def scope(self) -> Scope:
        """That of a system of HMMs. A recipe allows "none" only for a neural one."""
        return cast(Scope, self.system.adapt_to)

    @property
    def criterion(self) -> Criterion:
        return self.iterate.criterion if self.iterate else Criterion()


class Point(NamedTuple):
    """A condition with one value of each setting. It is tested on the `keys`, or on all."""

    condition: Condition
    values: Json
    keys: Sequence[str] | None = None


def grid(sweep: Sweep, keys: Container[str]) -> list[Json]:
    """Every combination of the values of those `keys` that the sweep has."""
    swept = {key: values for key, values in sweep.items() if key in keys}
    return [dict(zip(swept, values, strict=True)) for values in product(*swept.values())]


def points(shares: Mapping[Condition, Sequence[str]], sweep: Sweep) -> list[Point]:
    every = product(grid(sweep, PER_SPEAKER), shares.items())
    return [Point(condition, values, keys) for values, (condition, keys) in every]


def variants(recipe: Recipe) -> list[Variant]:
    """The tested systems, each once for every combination of the structural settings it has."""
    lines: dict[str, Line] = {}
    found, used, tables = [], set(WEIGHTS), _tables(recipe)
    for system in recipe.systems:
        training = recipe.training[system.training] if system.training else ()
        start = lines.get(system.base or "", Line(system.features or recipe.features, training, ()))
        start = start.then(*system.stages)
        sweep = recipe.sweep if system.sweep is None else system.sweep
        plain = Variant(system, {}, start, system.iterate, system.adapt, sweep, system.neural)
        lines[system.name] = plain.line(system.iterations)
        _check(sweep, tables)
        if not system.test:
            continue
        try:
            if not system.neural:
                check_order(lines[system.name].stages, system.adapt or ())
        except InputError as error:
            raise InputError(f"system {system.name!r}, {error}") from None
        actions = dict(_actions(plain))
        owners = {"neural"} if system.neural else {"features", *actions}
        keys = [key for key in sweep if key.rpartition(".")[0] in owners]
        used.update(keys, *(action.overridable for action in actions.values()))
        found += [_varied(plain, values) for values in grid(sweep, keys)]
    if any(condition.noise for condition in recipe.conditions):
        used.update(("snr", "seed"))
    swept = (key for variant in found for key in variant.sweep)
    if idle := [key for key in swept if key not in used]:
        raise InputError(f"sweep: {idle[0]!r} changes nothing, as no system or condition uses it")
    return found


def _actions(variant: Variant) -> Iterator[tuple[str, Action]]:
    yield from ((stage.name, stage) for stage in variant.line(1).stages)
    yield from ((f"adapt.{step.name}", step) for step in variant.adapt or ())


def _tables(recipe: Recipe) -> dict[str, type[msgspec.Struct]]:
    """What a sweep's keys may start with, the user's own stages and passes included."""
    stages, passes = dict(STAGES), dict(PASSES)
    for system in recipe.systems:
        stages |= {stage.name: type(stage) for stage in system.all_stages}
        passes |= {action.name: type(action) for action in system.adapt or ()}
    adapting = {f"adapt.{name}": kind for name, kind in passes.items()}
    return {"features": FeatureConfig, "neural": Neural, **stages, **adapting}


def _check(sweep: Sweep, tables: Mapping[str, type[msgspec.Struct]]) -> None:
    valid = PER_SPEAKER | WEIGHTS
    valid |= {
        f"{name}.{key}": Any for name, kind in tables.items() for key in kind.__struct_fields__
    }
    if math.prod(map(len, sweep.values())) > MOST_POINTS:
        raise InputError(f"sweep: more than {MOST_POINTS:,} combinations; list fewer values")
    for key, values in sweep.items():
        if key not in valid:
            raise InputError(f"sweep: unknown key {key!r}{suggest(key, valid)}")
        try:
            msgspec.convert(values, list[valid[key]])  # type: ignore[valid-type]
        except msgspec.ValidationError as error:
            raise InputError(f"sweep.{key}{explain(error)}") from None
        if any(values.count(value) > 1 for value in values):
            raise InputError(f"sweep.{key}: a value is listed twice")


def _varied(plain: Variant, values: Json) -> Variant:
    def changed(name: str, table: T) -> T:
        parts = {key: key.rpartition(".") for key in values}
        changes = {field: values[key] for key, (owner, _, field) in parts.items() if owner == name}
        if not changes:
            return table
        try:
            return msgspec.convert(msgspec.structs.asdict(table) | changes, type(table))
        except msgspec.ValidationError as error:
            raise InputError(f"sweep: {name}.{explain(error)}") from None

    features, training, stages = plain.start
    return plain._replace(
        values=as_json(values),
        start=Line(
            changed("features", features), training, tuple(changed(s.name, s) for s in stages)
        ),
        iterate=plain.iterate and changed(plain.iterate.name, plain.iterate),
        adapt=plain.adapt and tuple(changed(f"adapt.{step.name}", step) for step in plain.adapt),
        neural=plain.neural and changed("neural", plain.neural),
    )

"""Write out a recipe's shorthands: systems of other recipes, and lists of noise levels.

This works on the tables as TOML gives them. What is malformed in any other way is passed on, so
that the recipe's own checks name it.
"""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import msgspec

from jaxnorm.errors import InputError, suggest_or_list
from jaxnorm.experiments.table import Json
from jaxnorm.recognizer.planning.settings import Few, Settings

# Given a recipe's name and the folder that it is relative to: its file, and its tables.
Reader = Callable[[str, Path], tuple[Path, Json]]


class Reference(Settings, frozen=True):
    """A system of another recipe. `set` changes keys of its stages, each named as STAGE.KEY."""

    recipe: str
    system: str
    set: dict[str, Any] = {}


def with_levels(tables: Json) -> Json:
    """A condition with a list as its `snr` stands for one condition at each level."""
    found = dict(tables)
    if "conditions" in tables:
        found["conditions"] = _each_level(tables["conditions"])
    if isinstance(training := tables.get("training"), Mapping):
        found["training"] = {name: _each_level(heard) for name, heard in training.items()}
    return found


def _each_level(conditions: Any) -> Any:
    if not isinstance(conditions, list | tuple):
        return conditions
    found = []
    for condition in conditions:
        levels = condition.get("snr") if isinstance(condition, Mapping) else None
        if isinstance(levels, list | tuple) and levels:
            found += [{**condition, "snr": level} for level in levels]
        else:
            found.append(condition)
    return found


def with_borrowed(tables: Json, folder: Path, read: Reader, within: tuple[Path, ...] = ()) -> Json:
    """Each reference to another recipe's system is replaced by the stages that it stands for.

    `within` lists the files whose references have led here.
    """
    systems, training = tables.get("systems"), tables.get("training", {})
    if not isinstance(systems, list | tuple) or not isinstance(training, Mapping):
        return tables
    borrower = _Borrower(folder, read, within, dict(training))
    found = {**tables, "systems": list(map(borrower.system, systems))}
    return found | {"training": borrower.training} if borrower.training else found


class _Borrower:
    """`training` gains the lists of conditions that borrowed systems are trained under."""

    def __init__(
        self, folder: Path, read: Reader, within: tuple[Path, ...], training: Json
    ) -> None:
        self.folder, self.read, self.within, self.training = folder, read, within, training

    def system(self, system: Any) -> Any:
        if not isinstance(system, Mapping):
            return system
        stages = system.get("stages", [])
        if not isinstance(stages, list | tuple):
            return system
        try:
            written_out = [stage for entry in stages for stage in self._stages(entry)]
            if not isinstance(system.get("base"), Mapping):
                return {**system, "stages": written_out} if stages else system
            if "features" in system or "training" in system:
                raise InputError("a system with a base takes its features and training from there")
            start = self._base(_reference(system["base"]))
        except InputError as error:
            raise InputError(f"system {system.get('name')!r}: {error}") from None
        rest = {key: value for key, value in system.items() if key != "base"}
        return rest | start | {"stages": start["stages"] + written_out}

    def _stages(self, entry: Any) -> list[Any]:
        """A stage or, for a reference, the stages that that system adds to its base."""
        if not isinstance(entry, Mapping) or "do" in entry or "recipe" not in entry:
            return [entry]
        reference = _reference(entry)
        _, lineage = self._lineage(reference)
        return _changed(_added_stages(lineage[-1]), reference)

    def _base(self, reference: Reference) -> Json:
        """The keys of a system with no base that is trained as the named one is."""
        tables, lineage = self._lineage(reference)
        stages = [stage for system in lineage for stage in _added_stages(system)]
        start: Json = {"stages": _changed(stages, reference)}
        if features := lineage[0].get("features", tables.get("features")):
            start["features"] = features
        if name := lineage[0].get("training"):
            heard = tables["training"][name]
            if self.training.setdefault(name, heard) != heard:
                raise InputError(f"{reference.recipe} has another training {name!r}; rename one")
            start["training"] = name
        return start

    def _lineage(self, reference: Reference) -> tuple[Json, list[Json]]:
        """The other recipe, and the named system after all its bases."""
        path, tables = self.read(reference.recipe, self.folder)
        if path.resolve() in self.within:
            raise InputError(f"{path} builds on itself")
        try:
            within = *self.within, path.resolve()
            tables = with_borrowed(tables, path.parent, self.read, within)
            outline = msgspec.convert(tables, _Outline)
        except (InputError, msgspec.ValidationError) as error:
            raise InputError(f"{path}: {error}") from None
        lineages: dict[str, list[Json]] = {}
        for system, keys in zip(outline.systems, tables["systems"], strict=True):
            if system.base is not None and system.base not in lineages:
                raise InputError(f"{path}: no earlier system is named {system.base!r}")
            if system.training is not None and system.training not in outline.training:
                raise InputError(f"{path}: no training is named {system.training!r}")
            lineages[system.name] = [*lineages.get(system.base or "", []), keys]
        if reference.system not in lineages:
            remedy = suggest_or_list(reference.system, lineages)
            raise InputError(f"{path} has no system {reference.system!r}{remedy}")
        return tables, lineages[reference.system]


class _SystemOutline(msgspec.Struct):
    name: str
    base: str | None = None
    training: str | None = None
    stages: list[dict[str, Any]] = []
    iterate: dict[str, Any] | None = None
    iterations: Few = 0


class _Outline(msgspec.Struct):
    """What must be well-formed in a recipe that is borrowed from."""

    systems: list[_SystemOutline]
    training: dict[str, Any] = {}


def _reference(table: Mapping[str, Any]) -> Reference:
    try:
        return msgspec.convert(table, Reference)
    except msgspec.ValidationError as error:
        raise InputError(f"a system of another recipe needs recipe and system: {error}") from None


def _added_stages(system: Json) -> list[Json]:
    repeated = [system["iterate"]] * system.get("iterations", 0) if "iterate" in system else []
    return [*system.get("stages", ()), *repeated]


def _changed(stages: list[Json], reference: Reference) -> list[Json]:
    for name, value in dotted(reference.set):
        kind, _, key = name.rpartition(".")
        if not any(stage.get("do") == kind for stage in stages):
            raise InputError(f"set: {name!r} names no stage of {reference.system!r} as STAGE.KEY")
        stages = [stage | {key: value} if stage.get("do") == kind else stage for stage in stages]
    return stages


def dotted(table: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """TOML reads the key `mmi.e` as a table within a table. Python may give arrays as lists."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from ((f"{key}.{inner}", values) for inner, values in dotted(value))
        else:
            yield key, value.tolist() if hasattr(value, "tolist") else value

"""The keys of a recipe, and reading one from TOML."""

import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from functools import reduce
from operator import or_
from pathlib import Path
from typing import Annotated, Any, Literal, cast

import msgspec

from jaxnorm.corpus.noise import Level, check_kinds
from jaxnorm.errors import InputError, some, suggest, suggest_or_list
from jaxnorm.experiments.expansion import dotted, with_borrowed, with_levels
from jaxnorm.experiments.extensions import Extensions
from jaxnorm.features.config import FeatureConfig
from jaxnorm.io.files.limits import MAX_RATE, MIN_RATE
from jaxnorm.io.files.streams import PathLike, exists
from jaxnorm.io.files.text import read_text
from jaxnorm.io.stored.user_code import Imports
from jaxnorm.neural.calibration import COPIES, SECONDS, Calibration
from jaxnorm.neural.pretrained import Precision
from jaxnorm.neural.recognition import AdaptTo
from jaxnorm.recognizer.actions import PASSES, STAGES, Pass, Stage
from jaxnorm.recognizer.planning.action import Action
from jaxnorm.recognizer.planning.settings import Few, NonNegative, Positive, Settings, Share
from jaxnorm.search.beam import Beams
from jaxnorm.search.decoder import SearchSettings
from jaxnorm.transforms.layer import EPOCHS

Name = Annotated[str, msgspec.Meta(min_length=1, max_length=100)]
Real = Annotated[float, msgspec.Meta(ge=-100, le=1000)]
Beam = Annotated[float, msgspec.Meta(gt=0, le=200)]
Speed = Annotated[float, msgspec.Meta(ge=0.5, le=2)]
Fraction = Annotated[float, msgspec.Meta(ge=0, le=1)]
Seed = Annotated[int, msgspec.Meta(ge=0, le=2**31)]
Sweep = dict[str, Annotated[list[Any], msgspec.Meta(min_length=1)]]
Deal = Literal["utterances", "speakers"]
Kinds = Mapping[str, type[Action]]

CLEAN = "clean"
_SEARCH = SearchSettings()


class Condition(Settings, frozen=True):
    """Noise and a channel. Test conditions that share one of their `groups` are also pooled.

    `recording` names a file among the corpus's noises, which takes the place of `noise` if it is
    there. `noise_part` is the part of each recording that is drawn on, as two fractions.
    """

    name: Name | None = None
    noise: str | None = None
    noise_files: tuple[str, ...] = ()
    snr: Real = 10.0
    channel: str | None = None
    groups: tuple[Name, ...] = ()
    level: Level = "whole"
    recording: Name | None = None
    noise_part: tuple[Fraction, Fraction] = (0.0, 1.0)

    def __post_init__(self) -> None:
        check_kinds(self.noise, self.channel)
        if (self.noise == "recorded") != bool(self.noise_files):
            raise InputError('give both noise = "recorded" and noise_files, or neither')
        if self.recording and not self.noise:
            raise InputError("recording needs a noise that stands in where a corpus lacks it")
        if self.noise_part != (0, 1) and not self.noise_files:
            raise InputError("noise_part needs noise_files")
        if self.noise_part[0] >= self.noise_part[1]:
            raise InputError(f"noise_part is {list(self.noise_part)}; it must end after it starts")
        if self.name == CLEAN and (self.noise or self.channel):
            raise InputError(f"the name {CLEAN!r} is kept for the unaltered audio")

    @property
    def label(self) -> str:
        parts = self.noise and f"{self.recording or self.noise} {self.snr:g} dB", self.channel
        return self.name or ", ".join(filter(None, parts)) or CLEAN


_LM_WEIGHTS, _PENALTIES = (7, 11, 16, 24), (0, 2)
_FINE_LM_WEIGHTS, _FINE_PENALTIES = (7, 9, 11, 13, 16, 18, 20, 22, 24, 27), (0, 1, 2)


class Decoding(Settings, frozen=True):
    """The grid that held-out speakers choose from, their share of all, and how to search."""

    lm_weights: Annotated[tuple[Positive, ...], msgspec.Meta(min_length=1)] = _LM_WEIGHTS
    word_penalties: Annotated[tuple[Real, ...], msgspec.Meta(min_length=1)] = _PENALTIES
    held_out: Share = 0.12
    refit: Literal["auto", "none", "all"] = "auto"
    word_ends: Annotated[int, msgspec.Meta(ge=2, le=1024)] = _SEARCH.beams.word_ends
    beam: Beam = _SEARCH.beams.beam
    lattice_beam: Beam = _SEARCH.beams.lattice_beam
    stride: Annotated[int, msgspec.Meta(ge=1, le=3)] = _SEARCH.beams.stride
    active: Annotated[int, msgspec.Meta(ge=16, le=2**17)] = _SEARCH.beams.active
    exact_arcs: Annotated[int, msgspec.Meta(ge=0, le=10_000_000)] = _SEARCH.exact_arcs
    reuse_lattices: bool = _SEARCH.reuse_lattices
    lexical_weights: bool | None = None
    shared: bool = False

    @property
    def search(self) -> SearchSettings:
        beams = Beams(self.word_ends, self.beam, self.lattice_beam, self.stride, self.active)
        return SearchSettings(beams, self.exact_arcs, self.reuse_lattices)

    def refined(self) -> "Decoding":
        """With finer steps in the default lists, which cost little where lattices are searched."""
        weights = _FINE_LM_WEIGHTS if self.lm_weights == _LM_WEIGHTS else self.lm_weights
        penalties = _FINE_PENALTIES if self.word_penalties == _PENALTIES else self.word_penalties
        return msgspec.structs.replace(self, lm_weights=weights, word_penalties=penalties)


class Neural(Settings, frozen=True):
    """A pretrained `model` to calibrate on the training audio, or a calibrated `system`'s file."""

    model: str | None = None
    system: str | None = None
    layer: str | None = None
    method: Any = "mvn"  # a name or a `UserFunction`, a union that msgspec cannot take
    seconds: Positive = float(SECONDS)  # as a given value is, or the two would be cached apart
    copies: Few = COPIES
    noise_files: tuple[str, ...] = ()
    precision: Precision = "auto"
    epochs: Few = EPOCHS

    def __post_init__(self) -> None:
        if not (self.model or self.system):
            raise InputError("give a model to calibrate, or the file of a calibrated system")
        self.calibration().check()
        if self.system and (given := _given(self, ("layer", *Calibration._fields))):
            raise InputError(f"{self.system} is calibrated already, so it takes no {given[0]}")

    def calibration(self, seed: int = 0) -> Calibration:
        return Calibration(self.method, self.seconds, self.copies, self.noise_files, seed)


def _given(table: Settings, keys: Iterable[str]) -> list[str]:
    """Those of the keys that do not have their default."""
    fields = (field for field in msgspec.structs.fields(table) if field.name in keys)
    return [field.name for field in fields if getattr(table, field.name) != field.default]


# The keys of a system that say how its HMMs are trained and adapted.
_OF_HMMS = (
    *("base", "features", "training", "stages", "iterate", "iterations", "each_iteration"),
    *("stop_early", "adapt", "supervised", "likelihood"),
)


class SystemRecipe(Settings, frozen=True):
    name: Name
    base: Name | None = None
    features: FeatureConfig | None = None
    training: Name | None = None
    stages: tuple[Stage, ...] = ()
    iterate: Stage | None = None
    iterations: Few = 0
    each_iteration: bool = False
    adapt: tuple[Pass, ...] | None = None
    adapt_to: AdaptTo = "speaker"
    supervised: Few = 0
    likelihood: bool = False
    baseline: Name | None = None
    test: bool = True
    sweep: Sweep | None = None
    stop_early: bool = True
    neural: Neural | None = None

    def __post_init__(self) -> None:
        if self.neural and (given := _given(self, _OF_HMMS)):
            raise InputError(f"a neural system takes no {given[0]}")
        if self.adapt_to == "none" and not self.neural:
            raise InputError('adapt_to = "none" is for a neural system; give adapt = [] instead')
        if bool(self.iterate) != bool(self.iterations):
            raise InputError("give both iterate and iterations, or neither")
        if self.base and (self.features or self.training):
            raise InputError("a system with a base takes its features and training from there")
        if self.supervised and self.adapt_to != "speaker":
            raise InputError('supervised learns from other utterances, so adapt_to is "speaker"')
        if self.supervised == 1:
            raise InputError(
                "supervised counts the parts that are scored in turn, so it is at least 2"
            )

    @property
    def all_stages(self) -> tuple[Stage, ...]:
        return (*self.stages, self.iterate) if self.iterate else self.stages


class Claim(Settings, frozen=True):
    """That the WER of `system` less that of `baseline` is below `margin`, under one condition.

    `paper` has the WER of the baseline and of the system where the claim was first made.
    """

    claim: Annotated[str, msgspec.Meta(min_length=1, max_length=200)]
    system: Name
    baseline: Name
    condition: Name | None = None
    sweep: dict[str, Any] = {}
    margin: Real = 0.0
    paper: tuple[Positive, NonNegative] | None = None
    exploratory: bool = False

    def check(self, systems: list[str], conditions: list[str]) -> None:
        for name in self.system, self.baseline:
            _known(name, systems, f"claim {self.claim!r}: no tested system")
        if self.system == self.baseline:
            raise InputError(f"claim {self.claim!r} compares {self.system!r} with itself")
        _known(self.condition, conditions, f"claim {self.claim!r}: no condition or group")
        if self.condition is None and len(conditions) > 1:
            raise InputError(f"claim {self.claim!r} needs a condition: {some(conditions)}")


class Recipe(Settings, frozen=True):
    systems: tuple[SystemRecipe, ...]
    title: str = ""
    seed: Seed = 0
    folds: Few = 0
    whole_words: bool = False
    score_tags: bool = False
    cross_word: bool | None = None
    speeds: Annotated[tuple[Speed, ...], msgspec.Meta(max_length=16)] | None = None
    input: Literal["audio", "features"] | None = None
    features: FeatureConfig = FeatureConfig()
    decoding: Decoding = Decoding()
    training: dict[str, Annotated[tuple[Condition, ...], msgspec.Meta(min_length=1)]] = {}
    conditions: Annotated[tuple[Condition, ...], msgspec.Meta(min_length=1)] = (Condition(),)
    sweep: Sweep = {}
    claims: tuple[Claim, ...] = ()
    deal: Deal = "utterances"
    most_utterances: Annotated[int, msgspec.Meta(ge=1)] | None = None
    sample_rate: Annotated[int, msgspec.Meta(ge=MIN_RATE, le=MAX_RATE)] | None = None
    pool: bool = False
    seeds: Annotated[int, msgspec.Meta(ge=1, le=100)] = 1
    spread: Annotated[float, msgspec.Meta(ge=0, le=100)] = 0.0

    def __post_init__(self) -> None:
        if self.pool and not self.folds:
            raise InputError("pool leaves no test set, so it needs folds")
        if self.spread and self.seeds > 1:
            raise InputError("several seeds measure the spread of training; give seeds or spread")
        if self.folds == 1:
            raise InputError("folds must be 0, to score the test set, or at least 2")
        labels = [condition.label for condition in self.conditions]
        groups = {group for condition in self.conditions for group in condition.groups}
        _unique("condition", [*labels, *groups])
        _unique("system", [system.name for system in self.systems])
        tested = [system.name for system in self.systems if system.test]
        if not tested:
            raise InputError("every system has test = false, so there is nothing to score")
        for index, system in enumerate(self.systems):
            earlier = [other.name for other in self.systems[:index] if not other.neural]
            _known(system.base, earlier, f"system {system.name!r}: no earlier system")
            _known(system.baseline, tested, f"system {system.name!r}: no tested system")
            _known(system.training, list(self.training), f"system {system.name!r}: no training")
        _unique("claim", [claim.claim for claim in self.claims])
        for claim in self.claims:
            claim.check(tested, [*labels, *sorted(groups)])

    def baseline_of(self, system: SystemRecipe) -> str:
        return system.baseline or next(other.name for other in self.systems if other.test)


def _unique(what: str, names: list[str]) -> None:
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two of the {what}s are named {twice[0]!r}")


def _known(name: str | None, valid: list[str], complaint: str) -> None:
    if name is not None and name not in valid:
        raise InputError(f"{complaint} is named {name!r}{suggest(name, valid)}")


def shipped_recipes() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def read_recipe(source: PathLike) -> dict[str, Any]:
    """The tables of a TOML file or of a shipped recipe, with what it borrows written out."""
    path, tables = _read(str(source), Path())
    try:
        return with_borrowed(tables, path.parent, _read, (path.resolve(),))
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _read(source: str, folder: Path) -> tuple[Path, dict[str, Any]]:
    """A file relative to `folder`, or a shipped recipe. The files that it names lie beside it."""
    shipped = shipped_recipes()
    path = folder / source if (folder / source).is_file() else shipped.get(source)
    if path is None:
        remedy = suggest(source, shipped) or f"; the shipped ones are {', '.join(shipped)}"
        raise InputError(f"{source}: no such file or shipped recipe{remedy}")
    try:
        tables = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    for table in _tables(tables):
        if isinstance(files := table.get("noise_files"), list):
            table["noise_files"] = [
                str(path.parent / f) if isinstance(f, str) else f for f in files
            ]
        if isinstance(neural := table.get("neural"), dict):
            for key in "model", "system":
                if isinstance(name := neural.get(key), str) and exists(path.parent / name):
                    neural[key] = str(path.parent / name)
    return path, tables


def _tables(node: object) -> Iterator[dict[str, Any]]:
    if isinstance(node, dict):
        yield node
    if isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from _tables(child)


def parse_recipe(tables: Mapping[str, Any], where: str, *, allow_imports: bool = False) -> Recipe:
    """`where` names the recipe. If it is a file, modules may lie beside it."""
    folders = [Path(where).parent] if Path(where).is_file() else []
    extensions = Extensions(Imports(allow_imports, folders))
    try:
        tables = extensions.resolved(with_levels(with_borrowed(dict(tables), Path(), _read)))
    except InputError as error:
        raise InputError(f"{where}: {error}") from error.__cause__
    for table in _tables(tables):
        if isinstance(table.get("sweep"), dict):
            table["sweep"] = dict(dotted(table["sweep"]))
    kinds = extensions.stages, extensions.passes
    try:
        return msgspec.convert(tables, _open_recipe(*(by_tag.values() for by_tag in kinds)))
    except msgspec.ValidationError as error:
        raise InputError(f"{where}: {explain(error, *kinds)}") from None


def _open_recipe(stages: Iterable[type[Action]], passes: Iterable[type[Action]]) -> type[Recipe]:
    """`Recipe`, with these as its kinds of stages and passes."""
    stage: Any = reduce(or_, stages)
    one_pass: Any = reduce(or_, passes)
    actions = [
        ("stages", tuple[stage, ...], ()),
        ("iterate", stage | None, None),
        ("adapt", tuple[one_pass, ...] | None, None),
    ]
    system: Any = msgspec.defstruct("SystemRecipe", actions, bases=(SystemRecipe,))
    systems = Annotated[tuple[system, ...], msgspec.Meta(min_length=1)]
    return cast(type[Recipe], msgspec.defstruct("Recipe", [("systems", systems)], bases=(Recipe,)))


def explain(error: msgspec.ValidationError, stages: Kinds = STAGES, passes: Kinds = PASSES) -> str:
    """The error in a recipe's terms, with the nearest valid name for a misspelt one."""
    message, _, place = str(error).partition(" - at `$")
    place = place.strip(".`")
    if key := re.fullmatch("Object contains unknown field `(.*)`", message):
        tables: list[type[msgspec.Struct]] = [*stages.values(), *passes.values()]
        tables += Recipe, SystemRecipe, Claim, Condition, Decoding, FeatureConfig, Neural
        valid = {name for table in tables for name in table.__struct_fields__} - {key[1]}
        message = f"unknown key {key[1]!r}{suggest(key[1], valid)}"
    elif place.endswith(".do") and (tag := re.fullmatch("Invalid value '(.*)'", message)):
        tags = passes if ".adapt[" in place else stages
        message = f"unknown action {tag[1]!r}{suggest_or_list(tag[1], tags)}"
    return f"{place}: {message}" if place else message

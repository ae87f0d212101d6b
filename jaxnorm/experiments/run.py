"""Run a recipe from end to end."""

import platform
import time
from collections.abc import Callable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import msgspec

from jaxnorm.corpus.loading import Corpus, load_corpus
from jaxnorm.corpus.synthesis import synthetic_corpus
from jaxnorm.errors import InputError
from jaxnorm.experiments.cache import Cache
from jaxnorm.experiments.conditions import Noises
from jaxnorm.experiments.describe import describe_system
from jaxnorm.experiments.experiment import Experiment
from jaxnorm.experiments.lines import Bench
from jaxnorm.experiments.outputs import write_outputs
from jaxnorm.experiments.recipe import Recipe, parse_recipe, read_recipe
from jaxnorm.experiments.rows import make_rows
from jaxnorm.experiments.splits import Part, splits
from jaxnorm.experiments.sweep import variants
from jaxnorm.experiments.table import Json, point_label
from jaxnorm.io.directories import file_name
from jaxnorm.io.streams import PathLike
from jaxnorm.recognizer.storage import save

FORMAT = 1


def run_recipe(
    recipe: PathLike | Mapping[str, Any],
    *,
    data: PathLike | None = None,
    out: PathLike | None = None,
    cache: PathLike | None = None,
    overrides: Mapping[str, Any] | None = None,
    allow_commands: bool = False,
    progress: Callable[[str], None] | None = None,
) -> Json:
    """Train and test a recipe's systems, and return what results.json holds.

    Args:
        recipe: a TOML file, the name of a shipped recipe, or the same tables as a dict.
        data: an AN4 checkout, or a folder with train/ and test/. By default, a synthetic corpus.
        out: the folder for results, the report and the trained systems. Without it, none is saved.
        cache: the folder for finished stages; by default `cache/` in `out`.
        overrides: top-level keys to replace, such as `{"sweep": {"seconds": [2, 5, 10]}}`.
        allow_commands: run the commands in wav.scp files.
        progress: is called with a line of text at each step.
    """
    started, tell = time.monotonic(), progress or (lambda _: None)
    tables, where = (
        (recipe, "recipe") if isinstance(recipe, Mapping) else (read_recipe(recipe), str(recipe))
    )
    config = parse_recipe({**tables, **(overrides or {})}, where)
    try:
        planned = variants(config)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    corpus = (
        synthetic_corpus() if data is None else load_corpus(data, allow_commands=allow_commands)
    )
    noises = Noises(corpus)
    noises.digest([*config.conditions, *(c for own in config.training.values() for c in own)])
    folder = Path(out) if out is not None and jax.process_index() == 0 else None
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
    if cache is None and out is not None:
        cache = Path(out) / "cache"
    bench = Bench(config, corpus, noises, Cache(None if cache is None else Path(cache)), tell)
    entries, systems = [], []
    for fold, split in enumerate(splits(corpus, config)):
        experiment = Experiment(bench, planned, split)
        for variant in planned:
            name = " ".join(filter(None, (variant.system.name, point_label(variant.values))))
            tell(name + (f", fold {fold + 1} of {config.folds}" if config.folds else ""))
            try:
                outcome = experiment.run(variant)
            except InputError as error:
                raise InputError(f"system {name!r}: {error}") from None
            entries += outcome.entries
            if fold == 0:
                systems.append({"name": name} | describe_system(outcome, split, config, noises))
            if folder and not config.folds:
                save(folder / "systems" / f"{file_name(name)}.safetensors", outcome.system)
    results = {
        "format": FORMAT,
        "rows": make_rows(entries),
        "recipe": Path(where).stem,
        "systems": systems,
        **_record(config, corpus),
        "seconds": round(time.monotonic() - started, 1),
    }
    if folder:
        write_outputs(folder, results, entries)
    return results


def _record(config: Recipe, corpus: Corpus) -> Json:
    sets = {name: Part(getattr(corpus, name)) for name in ("train", "dev", "test")}
    packages = {name: version(name) for name in ("jaxnorm", "jax", "jaxlib", "numpy")}
    return {
        "corpus": {
            "name": corpus.name,
            "synthetic": corpus.synthetic,
            "sample_rate": corpus.sample_rate,
            **{
                k: {"speakers": len(v.speakers), "utterances": len(v.utterances)}
                for k, v in sets.items()
            },
        },
        "config": msgspec.json.decode(msgspec.json.encode(config)),
        "seed": config.seed,
        "versions": packages | {"python": platform.python_version()},
        "device": {
            "platform": jax.default_backend(),
            "kind": jax.local_devices()[0].device_kind,
            "devices": jax.device_count(),
            "processes": jax.process_count(),
        },
    }

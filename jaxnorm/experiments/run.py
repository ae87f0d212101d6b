"""Run a recipe from end to end."""

import platform
import time
from collections.abc import Callable, Mapping, Sequence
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
from jaxnorm.experiments.log import run_log
from jaxnorm.experiments.outputs import write_outputs
from jaxnorm.experiments.recipe import Recipe, parse_recipe, read_recipe
from jaxnorm.experiments.rows import Entry, make_rows
from jaxnorm.experiments.splits import Part, splits
from jaxnorm.experiments.sweep import Variant, variants
from jaxnorm.experiments.table import Json, point_label
from jaxnorm.io.directories import file_name
from jaxnorm.io.streams import PathLike
from jaxnorm.progress import task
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
        out: the folder for results, the report, the systems and run.log. Without it, none is saved.
        cache: the folder for finished stages; by default `cache/` in `out`.
        overrides: top-level keys to replace, such as `{"sweep": {"seconds": [2, 5, 10]}}`.
        allow_commands: run the commands in wav.scp files.
        progress: is called with a line of text at each step.
    """
    started = time.monotonic()
    tables, where = (
        (recipe, "recipe") if isinstance(recipe, Mapping) else (read_recipe(recipe), str(recipe))
    )
    config = parse_recipe({**tables, **(overrides or {})}, where)
    try:
        planned = variants(config)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    folder = Path(out) if out is not None and jax.process_index() == 0 else None
    if cache is None and out is not None:
        cache = Path(out) / "cache"
    with run_log(folder, f"{where} on {data or 'synthetic speech'}") as log:

        def tell(line: str) -> None:
            log(line)
            if progress:
                progress(line)

        with task("reading the corpus", None):
            corpus = _corpus(data, allow_commands)
            noises = Noises(corpus)
            training = [condition for own in config.training.values() for condition in own]
            noises.digest([*config.conditions, *training])
        bench = Bench(config, corpus, noises, Cache(None if cache is None else Path(cache)), tell)
        entries, systems = _run_systems(bench, planned, folder)
        with task("summing up", None):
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


def _corpus(data: PathLike | None, allow_commands: bool) -> Corpus:
    return synthetic_corpus() if data is None else load_corpus(data, allow_commands=allow_commands)


def _run_systems(
    bench: Bench, planned: Sequence[Variant], folder: Path | None
) -> tuple[list[Entry], list[Json]]:
    """The entries of every system on every fold, and a description of each system."""
    config = bench.recipe
    folds = splits(bench.corpus, config)
    entries: list[Entry] = []
    systems: list[Json] = []
    with task("run", len(folds) * len(planned)) as advance:
        for fold, split in enumerate(folds):
            experiment = Experiment(bench, planned, split)
            of_folds = f", fold {fold + 1} of {config.folds}" if config.folds else ""
            for number, variant in enumerate(planned, 1):
                name = " ".join(filter(None, (variant.system.name, point_label(variant.values))))
                bench.tell(name + of_folds)
                try:
                    with task(f"system {number} of {len(planned)}{of_folds}", None):
                        outcome = experiment.run(variant)
                except InputError as error:
                    raise InputError(f"system {name!r}: {error}") from None
                entries += outcome.entries
                if fold == 0:
                    described = describe_system(outcome, split, config, bench.noises)
                    systems.append({"name": name} | described)
                if folder and not config.folds:
                    save(folder / "systems" / f"{file_name(name)}.safetensors", outcome.system)
                advance()
    return entries, systems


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

"""Train the `sat` system on a corpus repeated to several sizes, and print memory and time.

python scripts/memory.py CORPUS HOURS HOURS... [--brief] [--most-gaussians N]
"""

import argparse
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import count, pairwise
from math import inf
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from jaxnorm.cli.process import tune_process

# The same stages and sizes with fewer passes over the data, which need no less memory.
_BRIEF = {
    "monophones": {"alignments": 2},
    "triphones": {"alignments": 0},
    "mllt": {"iterations": 1},
    "sat": {"iterations": 1},
}


class Cost(NamedTuple):
    frames: int
    gaussians: int
    peak_bytes: int
    seconds: float
    cpu_seconds: float


def adjusted(stage: dict[str, Any], brief: bool, most_gaussians: int | None) -> dict[str, Any]:
    if most_gaussians and stage["do"] in ("triphones", "train"):
        stage = stage | {"most_gaussians": min(stage.get("most_gaussians", inf), most_gaussians)}
    return stage | _BRIEF.get(stage["do"], {}) if brief else stage


def train(path: Path, hours: float, brief: bool, most_gaussians: int | None) -> Cost:
    """Each repeat of a speaker is a new one."""
    tune_process()
    from jaxnorm.corpus.loading import load_corpus
    from jaxnorm.corpus.screening import seconds_of
    from jaxnorm.experiments.cache import Cache
    from jaxnorm.experiments.conditions import Noises
    from jaxnorm.experiments.lines import Bench, Trainer
    from jaxnorm.experiments.recipe import parse_recipe, read_recipe
    from jaxnorm.experiments.splits import Part
    from jaxnorm.experiments.sweep import variants

    warnings.simplefilter("ignore")
    tables = read_recipe("sat")
    for system in tables["systems"]:
        system["stages"] = [adjusted(stage, brief, most_gaussians) for stage in system["stages"]]
    corpus, recipe = load_corpus(path), parse_recipe(tables, "sat")
    repeats = (
        replace(one, key=f"{n}-{one.key}", speaker=f"{n}-{one.speaker}", source=replace(one.source))
        for n in count()
        for one in corpus.train
    )
    utterances, left, started = [], 3600 * hours, time.monotonic()
    while left > 0:
        utterances.append(next(repeats))
        left -= seconds_of(utterances[-1])
    with TemporaryDirectory() as folder:
        bench = Bench(recipe, corpus, Noises(corpus), Cache(Path(folder)), lambda _: None)
        fit = Trainer(bench, Part(utterances)).fit(variants(recipe)[-1].line(0))
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gaussians = int((fit.density.weights > 0).sum())
    return Cost(len(fit.units), gaussians, peak, time.monotonic() - started, time.process_time())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("corpus", type=Path)
    parser.add_argument("hours", type=float, nargs="+")
    parser.add_argument("--brief", action="store_true", help="with fewer passes in each stage")
    parser.add_argument("--most-gaussians", type=int, help="to give all sizes the same model size")
    args, costs = parser.parse_args(), []
    for hours in args.hours:
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            cost = fresh.submit(train, args.corpus, hours, args.brief, args.most_gaussians).result()
        print(
            f"{hours:g} hours: {cost.frames:,} frames, {cost.gaussians:,} Gaussians, "
            f"{cost.peak_bytes / 1e9:.2f} GB, {cost.seconds:.0f} s, {cost.cpu_seconds:.0f} CPU s",
            flush=True,
        )
        costs.append(cost)
    for small, large in pairwise(costs):
        each = (large.peak_bytes - small.peak_bytes) / (large.frames - small.frames)
        print(
            f"{large.frames / small.frames:.1f} times the frames: {each:.0f} bytes a frame, "
            f"{large.cpu_seconds / small.cpu_seconds:.1f} times the CPU seconds"
        )


if __name__ == "__main__":
    main()

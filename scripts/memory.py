"""Train the `sat` system on a corpus repeated to several sizes, and print the memory that it takes.

python scripts/memory.py CORPUS HOURS HOURS... [--brief]
"""

import argparse
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import count, pairwise
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

from jaxnorm.cli.process import tune_process

# The same stages and sizes with fewer passes over the data, which need no less memory.
_BRIEF = {
    "monophones": {"alignments": 2},
    "triphones": {"alignments": 0},
    "mllt": {"iterations": 1},
    "sat": {"iterations": 1},
}


def train(path: Path, hours: float, brief: bool) -> tuple[int, int, float]:
    """The frames, the peak bytes and the seconds. Each repeat of a speaker is a new one."""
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
    for system in tables["systems"] if brief else ():
        system["stages"] = [stage | _BRIEF.get(stage["do"], {}) for stage in system["stages"]]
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
    return len(fit.units), peak, time.monotonic() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("corpus", type=Path)
    parser.add_argument("hours", type=float, nargs="+")
    parser.add_argument("--brief", action="store_true", help="with fewer passes in each stage")
    args, sizes = parser.parse_args(), []
    for hours in args.hours:
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            frames, peak, seconds = fresh.submit(train, args.corpus, hours, args.brief).result()
        print(
            f"{hours:g} hours: {frames:,} frames, {peak / 1e9:.2f} GB, {seconds:.0f} s", flush=True
        )
        sizes.append((frames, peak))
    for (fewer, less), (frames, peak) in pairwise(sizes):
        print(f"{(peak - less) / (frames - fewer):.0f} bytes a frame")


if __name__ == "__main__":
    main()

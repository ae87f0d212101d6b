"""Count a system's errors when each utterance is adapted to itself, its past or its whole speaker.

python scripts/short_speech.py SYSTEM CORPUS [--set dev]
"""

import argparse
import time
from dataclasses import replace
from pathlib import Path

import kaldialign

import jaxnorm
from jaxnorm.cli.process import tune_process


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("system", type=Path, help="one that was trained with a sat stage")
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--set", default="test", choices=("dev", "test"))
    args = parser.parse_args()
    tune_process()

    system, corpus = jaxnorm.load(args.system), jaxnorm.read_corpus(args.corpus)
    tables = corpus[args.set]
    audio, references = dict(tables["audio"]), tables["text"]
    words = sum(len(line.split()) for line in references.values())
    unadapted = replace(system.first_pass, search=system.search, weights=system.weights)
    for name, own, scope in [
        ("the first pass, each utterance alone", unadapted, "utterance"),
        ("each utterance alone", system, "utterance"),
        ("each with its speaker's past", system, "past"),
        ("whole speakers", system, "speaker"),
    ]:
        started = time.monotonic()
        found = jaxnorm.transcribe(
            own, audio, rate=corpus["rate"], speakers=tables["speakers"], adapt_to=scope
        )
        errors = sum(
            kaldialign.edit_distance(references[one.key].split(), one.text.split())["total"]
            for one in found
        )
        seconds = time.monotonic() - started
        print(f"{name}: {errors} errors in {words} words, {errors / words:.2%} ({seconds:.0f} s)")


if __name__ == "__main__":
    main()
